"""A docker-compose.yml with a container for each agent. It suits both Compose v2 and docker-compose 1.29."""

import hashlib
import os
import stat
from pathlib import Path

from proxmesh import examples
from proxmesh.deploy.flags import Flags
from proxmesh.deploy.image import BASE_IMAGE, CONTEXT, COORDINATOR_PORT, HTTP_PORT, NODE_PORT, USER
from proxmesh.deploy.mounts import MOUNT, Mounts
from proxmesh.deploy.output import Files
from proxmesh.deploy.yaml_writer import MERGE, Anchored, Document, literal, to_yaml
from proxmesh.feeds.outlets import TOKEN_VARIABLE
from proxmesh.files.reading import read_text
from proxmesh.files.wording import listing

MOST_AGENTS = 1000
"""A Linux bridge has 1,023 ports."""

_NEIGHBOUR_TABLE_ENTRIES = 1024
"""Linux's default for net.ipv4.neigh.default.gc_thresh3, which counts the ARP entries of all containers together."""
_HOSTS_OWN_ENTRIES = 128

_COMMENT = """\
Written by `proxmesh deploy compose`. Start it with `docker compose up --build`; the results appear in ./results.
From the environment: PROXMESH_BASE_IMAGE, PROXMESH_UID (the containers' user), PROXMESH_PORT (the live page).
Docker makes missing folders as root, so the short step `folders`, with no network, is root as well. It hands the
folders to the containers' user, and lets the owner of this file read and remove the results.
"""

_HAND_OVER_FOLDERS = f"""\
chown --reference=/owner /results
owner=${{PROXMESH_UID:-{USER}}}:$$(stat -c %g /owner)
chown -R $$owner /keys/*
for name in $$(ls /keys); do
  mkdir -p /results/$$name
  chown -R $$owner /results/$$name || true  # A running node's scratch file may vanish meanwhile.
  chmod 2770 /results/$$name
done
"""

_VARIABLES, _PROJECT = ".env", "COMPOSE_PROJECT_NAME"
_DONE = {"condition": "service_completed_successfully"}
_BUILD = Anchored(
    "build",
    {
        "context": f"./{CONTEXT}",
        "dockerfile": "node/Dockerfile",
        "args": {"BASE_IMAGE": f"${{PROXMESH_BASE_IMAGE:-{BASE_IMAGE}}}"},
    },
)
_CONTAINER = Anchored(
    "container",
    {
        "build": _BUILD,
        "user": f"${{PROXMESH_UID:-{USER}}}:{USER}",
        "working_dir": "/",
        "init": True,
        "read_only": True,
        "tmpfs": ["/tmp"],
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "depends_on": {"keys": _DONE},
    },
)
_ASK_HEALTH = f"""\
import http.client as h; c = h.HTTPConnection('127.0.0.1', {HTTP_PORT}); c.request('GET', '/healthz')
raise SystemExit(c.getresponse().status != 200)
"""
_STANDING = Anchored(
    "standing",
    {
        MERGE: _CONTAINER,
        "restart": "unless-stopped",
        "environment": {TOKEN_VARIABLE: f"${{{TOKEN_VARIABLE}:-}}"},
        "healthcheck": {
            "test": ["CMD", "python", "-c", _ASK_HEALTH],
            "interval": "10s",
            "timeout": "10s",
            "retries": 6,
        },
    },
)


def compose_files(mounts: Mounts, out: Path, flags: Flags, dashboard: int | None) -> Files:
    """`dashboard` is the port on the host's loopback."""
    files: Files = {}
    sources = {}
    for path in mounts.files:
        # An installed example would vanish with its environment, so it is copied. A user's files are used in place.
        packaged = path.parent.parent == Path(examples.__file__).parent
        rewritten = mounts.rewritten if path == mounts.problem.path else None
        if rewritten or (packaged and path.parent == mounts.problem.path.parent):
            files[name := f"problem/{path.name}"] = rewritten or path
        else:
            name = Path(os.path.relpath(path.resolve(), out.resolve())).as_posix()
        sources[path] = literal(f"./{name}")

    def service(owner: str, command: list[str], paths: list[Path]) -> Document:
        places = {sources[path]: MOUNT / mounts.inside(path) for path in paths}
        for path in paths:
            if flags.watch and mounts.whole_folder(path, paths):
                places[sources[path].rpartition("/")[0]] = places.pop(sources[path]).parent
        binds = [_read_only(source, literal(target)) for source, target in places.items()]
        volumes = [*binds, f"keys-{owner}:/keys:ro", f"./results/{owner}:/results/{owner}"]
        # With another number of agents, `up` must replace every container, since each reads the keys at its start.
        own = {"labels": {"proxmesh.agents": str(len(mounts.agents))}, "command": list(map(literal, command))}
        return {MERGE: _STANDING if flags.watch else _CONTAINER, **own, "volumes": volumes}

    owners = ["coordinator", *(f"agent-{agent}" for agent in range(len(mounts.agents)))]
    services = _preparation(owners)
    command = ["coordinator", mounts.argument, "--bind", f"0.0.0.0:{COORDINATOR_PORT}", *_own("coordinator")]
    command += flags.of("coordinator")
    command += ["--dashboard", "0.0.0.0:8080", *["--linger"] * (not flags.watch)] if dashboard else []
    coordinator = services["coordinator"] = service("coordinator", command, mounts.coordinator)
    coordinator["build"] = {MERGE: _BUILD, "dockerfile": "coordinator/Dockerfile"}
    if dashboard:
        coordinator["ports"] = [f"127.0.0.1:${{PROXMESH_PORT:-{dashboard}}}:8080"]
    for agent, paths in enumerate(mounts.agents):
        command = ["node", mounts.argument, "--id", str(agent), "--coordinator", f"coordinator:{COORDINATOR_PORT}"]
        command += ["--bind", f"0.0.0.0:{NODE_PORT}", *_own(owner := f"agent-{agent}"), *flags.of("node")]
        services[owner] = service(owner, command, paths)
    document: Document = {
        "x-build": _BUILD,
        "x-container": _CONTAINER,
        **({"x-standing": _STANDING} if flags.watch else {}),
        "services": services,
        "volumes": {f"keys-{owner}": {} for owner in owners},
    }
    return {"docker-compose.yml": to_yaml([document], _COMMENT + "".join(_neighbour_table_notes(mounts))), **files}


def project_files(out: Path, name: str) -> tuple[Files, list[str]]:
    """What names the project, and so its containers, volumes and images, and any notes on that.

    Compose would use the folder's own name, which deployments share, and version 1.29 takes no name in its main file.
    """
    line = f"{_PROJECT}={name}-{hashlib.sha256(os.fsencode(out.resolve())).hexdigest()[:8]}"
    path = out / _VARIABLES
    if not os.path.lexists(path):
        return {_VARIABLES: f"# Keeps this deployment apart from others on the host.\n{line}\n"}, []
    if path.is_file() and _PROJECT in read_text(path, 2**20):
        return {}, []
    return {}, [f"{path} was kept; add {line} to it, or Compose confuses deployments whose folders share a name"]


def _preparation(owners: list[str]) -> dict[str, Document]:
    """The two steps that run first."""
    all_keys = [f"keys-{owner}:/keys/{owner}" for owner in owners]
    folders: Document = {
        MERGE: _CONTAINER,
        "user": "0:0",
        "cap_add": ["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID"],
        "network_mode": "none",
        "depends_on": [],
        "entrypoint": ["sh", "-ec"],
        "command": [_HAND_OVER_FOLDERS],
        "volumes": [_read_only("./docker-compose.yml", "/owner"), "./results:/results", *all_keys],
    }
    keys: Document = {
        MERGE: _CONTAINER,
        "network_mode": "none",
        "depends_on": {"folders": _DONE},
        "command": ["keys", "/keys", "--agents", str(len(owners) - 1), "--if-missing"],
        "volumes": all_keys,
    }
    return {"folders": folders, "keys": keys}


def _read_only(source: str, target: str) -> Document:
    return {"type": "bind", "read_only": True, "source": source, "target": target}


def _own(owner: str) -> list[str]:
    """--out is spelled as on the host, so that the paths in the summary are true there."""
    return ["--keys", "/keys", "--out", f"results/{owner}"]


def host_notes(mounts: Mounts, watch: bool) -> list[str]:
    """What the Docker host needs before these containers can work."""
    return _access_notes(mounts) + _neighbour_table_notes(mounts) + (_watch_notes(mounts) if watch else [])


def _watch_notes(mounts: Mounts) -> list[str]:
    """A mounted file stays the one that it was when the container started, whatever takes its name on the host."""
    alone = [path.name for paths in mounts.agents for path in paths[1:] if not mounts.whole_folder(path, paths)]
    if not alone:
        return []
    return [
        f"nodes see {listing(list(dict.fromkeys(alone)))} change only if written in place (cp, >), and not if replaced "
        "(mv, many editors); give each agent's files a folder of their own, which is then mounted whole"
    ]


def _neighbour_table_notes(mounts: Mounts) -> list[str]:
    # Both ends of each link, and of each node's connection to the coordinator, hold an entry.
    entries = 2 * (mounts.links + len(mounts.agents))
    if entries + _HOSTS_OWN_ENTRIES <= _NEIGHBOUR_TABLE_ENTRIES:
        return []
    setting = "net.ipv4.neigh.default.gc_thresh"
    return [
        f"these containers need about {entries:,} entries in the kernel's neighbour table, and Linux allows "
        f"{_NEIGHBOUR_TABLE_ENTRIES:,} by default; first run `sysctl -w {setting}2={2 * entries} "
        f"{setting}3={4 * entries}` as root on the Docker host, or nodes will not reach each other"
    ]


def _access_notes(mounts: Mounts) -> list[str]:
    closed = [path.name for path in mounts.files if not path.stat().st_mode & stat.S_IROTH]
    if not closed:
        return []
    return [
        f"the containers' user cannot read {listing(closed)}; use `chmod o+r` (their folder may stay closed), "
        "or set PROXMESH_UID to their owner's number"
    ]
