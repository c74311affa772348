"""The built-in problems.

Each model's module has `build(agent, agents, **parameters) -> Operator` and `PATHS`, the parameters that are paths.
One that shares something out takes `present`, the agents that take part; None stands for all.
"""

BUILT_IN = {
    "wireless": "proxmesh.models.wireless",
    "regression": "proxmesh.models.regression",
    "dispatch": "proxmesh.models.dispatch",
    "dc-opf": "proxmesh.models.dc_opf",
    "ac-opf": "proxmesh.models.ac_opf",
    "ev-charging": "proxmesh.models.ev_charging",
    "market": "proxmesh.models.market",
}
