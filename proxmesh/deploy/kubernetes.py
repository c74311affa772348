"""Kubernetes manifests: Jobs for one run or StatefulSets for a standing network, and a headless Service for the names.

All pods of a role share one template, so a pod mounts the sub-folder agent-INDEX of volumes that hold every agent's.
"""

import base64
import tempfile
from dataclasses import dataclass
from pathlib import Path

from proxmesh.deploy.flags import Flags
from proxmesh.deploy.image import COORDINATOR_PORT, HTTP_PORT, NODE_PORT, RETRY_STATUS, USER
from proxmesh.deploy.mounts import MOUNT, Mounts
from proxmesh.deploy.output import Files
from proxmesh.deploy.yaml_writer import Document, literal, to_yaml
from proxmesh.errors import InputError
from proxmesh.feeds.outlets import TOKEN_VARIABLE
from proxmesh.wire.key_files import write_keys

MOST_AGENTS = 3000
"""The nodes' keys must fit in one Secret."""
_SECRET_BYTES = 1_000_000
_MOST_ITEM_BYTES = 500_000
_MOST_PROJECTED_BYTES = 64 * 2**20

_RETRIES = 20
_MISSED_PROBES = 12
"""They come every 10 s. Compiled code in a model may keep the process from answering for a while."""
_JOB_INDEX = "metadata.annotations['batch.kubernetes.io/job-completion-index']"
_POD_INDEX = "metadata.labels['apps.kubernetes.io/pod-index']"

_COMMENT = "Written by `proxmesh deploy kubernetes`. It needs the Secrets in secrets.yaml.\n"
_OF_JOBS = "An evicted, crashed or stalled pod is replaced, and rejoins. Statuses 1 and 2 are verdicts, and stand."


@dataclass(frozen=True)
class Manifests:
    """Data goes into Secrets, or with a `claim` into the folder volume/, to be copied to that volume."""

    mounts: Mounts
    flags: Flags
    name: str
    registry: str
    tag: str
    claim: str | None

    @property
    def workloads_file(self) -> str:
        return "statefulsets.yaml" if self.flags.watch else "jobs.yaml"

    def image(self, role: str) -> str:
        return f"{self.registry.rstrip('/')}/{self.name}-{role}:{self.tag}".lstrip("/")

    def files(self) -> Files:
        mounts = self.mounts
        roles = {
            "coordinator": {"coordinator": mounts.coordinator},
            "node": {f"agent-{agent}": paths for agent, paths in enumerate(mounts.agents)},
        }
        keys = _new_keys(len(mounts.agents))
        files: Files = {}
        service = {"clusterIP": "None", "publishNotReadyAddresses": True, "selector": self._labels}
        workloads, secrets = [self._object("v1", "Service", self.name, spec=service)], []
        for role, owners in roles.items():
            contents = {"keys": {path: key for path, key in keys.items() if path.partition("/")[0] in owners}}
            given = {
                f"problem/{owner}/{mounts.inside(path)}": (path == mounts.problem.path and mounts.rewritten) or path
                for owner, paths in owners.items()
                for path in paths
            }
            volumes: list[Document] = [{"name": "scratch", "emptyDir": {}}]
            if self.claim:
                volumes.append({"name": "claim", "persistentVolumeClaim": {"claimName": self.claim}})
                files |= {f"volume/{self.name}/{path}": content for path, content in given.items()}
                # The kubelet would make a missing subPath as root, and NFS and its like ignore fsGroup.
                files |= dict.fromkeys(f"volume/{self.name}/results/{owner}" for owner in owners)
            else:
                volumes.append({"name": "results", "emptyDir": {}})
                contents["files"] = _small(given)
            for kind, by_path in contents.items():
                secret, source = self._secret(f"{self.name}-{role}-{kind}", by_path)
                secrets.append(secret)
                volumes.append({"name": kind, "secret": source})
            workload = self._stateful_set if self.flags.watch else self._job
            workloads.append(workload(role, len(owners), self._template(role, volumes)))
        comment = _COMMENT + ("" if self.flags.watch else _OF_JOBS)
        return {self.workloads_file: to_yaml(workloads, comment), "secrets.yaml": to_yaml(secrets), **files}

    @property
    def _labels(self) -> Document:
        return {"app.kubernetes.io/name": "proxmesh", "app.kubernetes.io/instance": self.name}

    def _object(self, version: str, kind: str, name: str, **fields: object) -> Document:
        return {"apiVersion": version, "kind": kind, "metadata": {"name": name, "labels": self._labels}, **fields}

    def _template(self, role: str, volumes: list[Document]) -> Document:
        pod = {
            "subdomain": self.name,
            "restartPolicy": "Always" if self.flags.watch else "Never",
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "securityContext": {
                "runAsNonRoot": True,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",  # Or each pod's start would walk through the whole claim.
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [self._container(role)],
            "volumes": volumes,
        }
        return {"metadata": {"labels": self._labels_of(role)}, "spec": pod}

    def _labels_of(self, role: str) -> Document:
        return {**self._labels, "app.kubernetes.io/component": role}

    def _stateful_set(self, role: str, pods: int, template: Document) -> Document:
        spec = {
            "serviceName": self.name,
            "replicas": pods,
            "podManagementPolicy": "Parallel",
            "selector": {"matchLabels": self._labels_of(role)},
            "template": template,
        }
        return self._object("apps/v1", "StatefulSet", f"{self.name}-{role}", spec=spec)

    def _job(self, role: str, pods: int, template: Document) -> Document:
        rules = [
            {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
            {"action": "FailIndex", "onExitCodes": {"operator": "In", "values": [1, 2]}},
        ]
        spec = {
            "completionMode": "Indexed",
            "completions": pods,
            "parallelism": pods,
            "backoffLimitPerIndex": _RETRIES,
            "podReplacementPolicy": "Failed",
            "podFailurePolicy": {"rules": rules},
            "template": template,
        }
        return self._object("batch/v1", "Job", f"{self.name}-{role}", spec=spec)

    def _container(self, role: str) -> Document:
        owner = "agent-$(AGENT)" if role == "node" else role
        index = _POD_INDEX if self.flags.watch else _JOB_INDEX
        home, files, results = (f"{self.name}/", "claim", "claim") if self.claim else ("", "files", "results")
        environment: list[Document] = [{"name": "AGENT", "valueFrom": {"fieldRef": {"fieldPath": index}}}]
        ports: list[Document] = [{"containerPort": NODE_PORT if role == "node" else COORDINATOR_PORT}]
        probes: Document = {}
        if self.flags.watch:
            token = {"name": f"{self.name}-http", "key": "token", "optional": True}
            environment.append({"name": TOKEN_VARIABLE, "valueFrom": {"secretKeyRef": token}})
            ports.append({"containerPort": HTTP_PORT, "name": "http"})
            asking = {"httpGet": {"path": "/healthz", "port": "http"}, "timeoutSeconds": 10}
            probes = {"readinessProbe": asking, "livenessProbe": {**asking, "failureThreshold": _MISSED_PROBES}}
        return {
            "name": role,
            "image": self.image(role),
            "imagePullPolicy": "IfNotPresent",
            "args": _arguments(role, self.mounts, self.name, self.flags),
            "env": environment,
            "ports": ports,
            **probes,
            "resources": {"requests": {"cpu": "100m", "memory": "128Mi"}},
            "securityContext": {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [
                {"name": "keys", "mountPath": "/keys", "subPathExpr": owner, "readOnly": True},
                {"name": files, "mountPath": str(MOUNT), "subPathExpr": f"{home}problem/{owner}", "readOnly": True},
                {"name": results, "mountPath": "/out", "subPathExpr": f"{home}results/{owner}"},
                {"name": "scratch", "mountPath": "/tmp"},
            ],
        }

    def _secret(self, name: str, contents: dict[str, bytes]) -> tuple[Document, Document]:
        """A Secret that holds each content once, and the volume source that lays it out by path."""
        entries = {content: f"file-{number}" for number, content in enumerate(dict.fromkeys(contents.values()))}
        data = {entry: base64.b64encode(content).decode() for content, entry in entries.items()}
        items = [{"key": entries[content], "path": path} for path, content in contents.items()]
        source: Document = {"secretName": name, "defaultMode": 0o440, "items": items}
        return self._object("v1", "Secret", name, immutable=True, data=data), source


def _arguments(role: str, mounts: Mounts, name: str, flags: Flags) -> list[str]:
    common = [role, literal(mounts.argument), "--keys", "/keys", "--out", "/out", *map(literal, flags.of(role))]
    common += [] if flags.watch else [f"--retry-status={RETRY_STATUS}"]
    if role == "coordinator":
        return [*common, "--bind", f"0.0.0.0:{COORDINATOR_PORT}", "--json"]
    # An indexed pod's host name is WORKLOAD-INDEX.
    common += ["--coordinator", f"{name}-coordinator-0.{name}:{COORDINATOR_PORT}", "--bind", f"0.0.0.0:{NODE_PORT}"]
    return [*common, "--id", "$(AGENT)", "--advertise", f"{name}-node-$(AGENT).{name}:{NODE_PORT}"]


def _new_keys(agents: int) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        write_keys(Path(folder), agents, keep=False)
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in sorted(Path(folder).glob("*/*"))}


def _small(given: dict[str, str | Path]) -> dict[str, bytes]:
    """The files' contents, if a Secret can hold them, a Job can list them and every pod can afford them."""
    sizes = {each: len(each.encode()) if isinstance(each, str) else each.stat().st_size for each in set(given.values())}
    listed = sum(len(path) + 30 for path in given)
    projected = sum(sizes[each] for each in given.values())
    if sum(sizes.values()) > _SECRET_BYTES or listed > _MOST_ITEM_BYTES or projected > _MOST_PROJECTED_BYTES:
        raise InputError(
            f"the problem's files ({len(sizes):,}, with {sum(sizes.values()):,} bytes) are too many or too large for a "
            "Kubernetes Secret; name a PersistentVolumeClaim for them with --claim"
        )
    try:
        read = {each: each.encode() if isinstance(each, str) else each.read_bytes() for each in sizes}
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    return {path: read[each] for path, each in given.items()}
