"""The digests by which processes tell whether they mean the same run.

Snapshots hold them, so a problem that uses nothing new must keep the digests that earlier releases gave it.
"""

import hashlib
from dataclasses import fields
from typing import TYPE_CHECKING

from proxmesh.files.packing import to_bytes
from proxmesh.method.layout import Layout
from proxmesh.method.settings import Settings
from proxmesh.protocol.messages import Declarations, Hello, Plan

if TYPE_CHECKING:
    from proxmesh.topology.network import Network

_FIRST_SETTINGS = "alpha accelerate inexact tolerance max_rounds pace stall_timeout metric trace".split()  # noqa: SIM905
"""These always count in a signature. Any other counts only where it differs from its default."""


def digest(*parts: object) -> str:
    return hashlib.sha256(to_bytes(parts)).hexdigest()[:32]


def declared(declarations: Declarations, absent: tuple[int, ...] = ()) -> str:
    """Of operators that were built with these agents absent. Empty if none is, and they are matched by position."""
    if absent:
        return digest(declarations, absent)
    return digest(declarations) if any(each is not None for each in declarations) else ""


def signature(subject: str, network: "Network", settings: Settings) -> str:
    """Of what a problem file and the flags say. `subject` tells two problems on the same network apart."""
    changed = [field.name for field in fields(settings) if getattr(settings, field.name) != field.default]
    chosen = {name: getattr(settings, name) for name in (*_FIRST_SETTINGS, *changed)}
    return digest(subject, network.agents, _edges(network), network.mixing, network.correction, chosen)


def fit(layout: Layout, settings: Settings, names: str) -> str:
    """Of what a saved state depends on. `names` is `declared` of the whole network.

    Limits, tolerance and pace are left out, so that a run can be resumed with others.
    """
    graph = (layout.agents, layout.total, layout.peers, _edges(layout), layout.mixing, layout.correction)
    iteration = (settings.alpha, settings.accelerate, settings.inexact, settings.metric)
    return digest(*graph, *iteration, *([names, layout.declarations, layout.sharing] if names else []))


def state_fits(saved: Hello | Plan, fit: str, signature: str) -> bool:
    """A plan that lacks an agent or a link has no `fit`. State goes to and from it if all the settings are equal."""
    return saved.fit == fit if saved.fit and fit else saved.signature == signature


def _edges(graph: "Network | Layout") -> object:
    return graph.edges.astype(float)
