"""What an overview comes to for those who watch a fleet: metrics, and the reasons for an alert."""

from collections.abc import Callable

from proxmesh import __version__
from proxmesh.coordinator.overview import NodeOverview, RunOverview
from proxmesh.feeds.metrics import Metric
from proxmesh.files.wording import listing
from proxmesh.method.status import HOPELESS, Status
from proxmesh.records.text import name_agents

_ALARMING = (*HOPELESS, Status.STALLED)


def block_name(node: NodeOverview) -> str:
    """As `--id` has it."""
    first, last = node["agents"]
    return str(first) if first == last else f"{first}-{last}"


def troubles(overview: RunOverview) -> list[str]:
    """Empty if all is well."""
    found = [f"no word from {name_agents(overview['missing'])}"] if overview["missing"] else []
    if left_out := sorted(set(overview["absent"]).difference(overview["missing"])):
        found.append(f"going on without {name_agents(left_out)}")
    status = overview["solves"][-1]["status"] if overview["solves"] else overview["status"]
    found += [f"the latest solve ended {status}"] if status in _ALARMING else []
    for node in (node for node in overview["nodes"] if node["state"] != "silent"):
        who = name_agents(range(node["agents"][0], node["agents"][1] + 1))
        found += [f"{who}: stale {listing(node['stale'])}"] if node["stale"] else []
        if node["plan"] not in (None, "usable"):
            found.append(f"{who}: " + ("no plan yet" if node["plan"] == "none" else f"the plan is {node['plan']}"))
    return found


def fleet_metrics(overview: RunOverview) -> list[Metric]:
    nodes = overview["nodes"]

    def by_node(name: str, meaning: str, value: Callable[[NodeOverview], float | None]) -> Metric:
        values = (({"node": block_name(node)}, value(node)) for node in nodes)
        return Metric(f"node_{name}", meaning, [(labels, each) for labels, each in values if each is not None])

    def usable(node: NodeOverview) -> bool | None:
        return None if node["plan"] is None else node["plan"] == "usable" and node["state"] != "silent"

    about = [{"node": block_name(node), "version": node["version"], "model": node["model"] or ""} for node in nodes]
    return [
        Metric("build_info", "The version, as a label.", [({"version": __version__}, 1)]),
        Metric("troubles", "How many reasons `proxmesh status --check` would give.", len(troubles(overview))),
        Metric("agents", "The size of the network.", overview["agents"]),
        Metric("missing_agents", "How many agents have no node that answers.", len(overview["missing"])),
        Metric("stale_inputs", "How many inputs are stale.", sum(len(node["stale"]) for node in nodes)),
        Metric("dropped_messages_total", "Malformed or foreign messages.", overview["dropped"]),
        Metric("node_info", "A node's version and model, as labels.", [(labels, 1) for labels in about]),
        by_node("up", "Whether it answers.", lambda node: node["state"] != "silent"),
        by_node("restarts_total", "How often its process was replaced.", lambda node: node["restarts"]),
        by_node("data_age_seconds", "Since its latest input arrived.", lambda node: node["data_age_seconds"]),
        by_node("stale_inputs", "How many of its inputs are stale.", lambda node: len(node["stale"])),
        by_node("plan_usable", "Whether its plan is known to be usable and not expired.", usable),
    ]
