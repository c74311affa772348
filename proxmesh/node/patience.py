"""When a node stops waiting for its neighbours."""

from proxmesh.method.reports import Outcome
from proxmesh.method.status import Status
from proxmesh.node.links import Links
from proxmesh.protocol.endings import GRACE_SECONDS, SILENT_SECONDS, STARTUP_SECONDS, ending, stall_seconds
from proxmesh.protocol.messages import Plan
from proxmesh.records.text import name_agents


def stall(links: Links, plan: Plan, since: float) -> Outcome | None:
    """The ending of a solve that began at `since`, if a neighbour has been silent in it for too long."""
    patience = stall_seconds(plan.settings)
    silences = [(links.now - max(since, links.last_heard(peer)), peer) for peer in links.neighbours.values()]
    missing = [(long, peer) for long, peer in silences if long > max(patience, 0 if peer.met else STARTUP_SECONDS)]
    if not missing:
        return None
    agents, (silence, first) = [agent for _, peer in missing for agent in peer.agents], missing[0]
    message = (
        f"nothing came from {name_agents(agents)} (at {first.address}) to {name_agents(plan.layout.agents)} (at "
        f"{links.address}) for {silence:.0f} s, which is past stall_timeout; mend the process or the link, and start "
        "every process again with the same --out to resume"
    )
    return ending(Status.STALLED, "; ".join(filter(None, (message, links.version_clash))))


def parted(links: Links, plan: Plan, common: Outcome, since: float) -> bool:
    """Whether a node that has been leaving `since` then has waited long enough for the neighbours to end too."""
    # An answer is worth the whole grace: a neighbour that has just crashed may come back for it.
    unheard = stall_seconds(plan.settings) if common.solution is not None else SILENT_SECONDS
    gone = all(peer.gone or links.now - peer.heard > unheard for peer in links.neighbours.values())
    return gone or links.now - since > GRACE_SECONDS
