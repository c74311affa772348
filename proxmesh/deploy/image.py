"""A build context: the two Dockerfiles and this installation's own code, so that the images match it exactly."""

import hashlib
import json
import re
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import tomli_w

from proxmesh import __version__
from proxmesh.deploy.output import Files
from proxmesh.errors import InputError
from proxmesh.problem.user_model import imports

CONTEXT = "image"
BASE_IMAGE = "python:3.11-slim"
USER = 10001
COORDINATOR_PORT, NODE_PORT, HTTP_PORT = 7000, 7001, 8081
RETRY_STATUS = 75
"""The exit status after which a service manager should start a process again."""

_PACKAGE = Path(__file__).parent.parent
_EXTRAS = ("qp", "live")
"""Every image has these."""
_ORIGIN = "direct_url.json"
_INSTALL = ["pip", "install", "--no-cache-dir", "--root-user-action=ignore"]
_DOCKERFILE = """\
# The {role}'s image holds the program, and no data or keys. From the folder above this one:
#     docker build --file {role}/Dockerfile --tag proxmesh-{role} .
ARG BASE_IMAGE={base}
FROM ${{BASE_IMAGE}}
# The mask leaves new folders open to their group, through which the host's user can remove the results.
ENTRYPOINT ["sh", "-c", "umask 002 && exec proxmesh \\"$@\\"", "proxmesh"]
# The dependencies come first, under an empty package, so that a change of the code does not install them again.
COPY pyproject.toml /src/
RUN mkdir /src/proxmesh && touch /src/README.md && echo '__version__ = "0"' > /src/proxmesh/__init__.py
{dependencies}
COPY README.md /src/
COPY proxmesh /src/proxmesh
{program}
USER {user}:{user}
EXPOSE {port}
"""


def dockerfile(role: str, requirements: Sequence[str] = ()) -> str:
    # Both roles start with the same steps, so they share those layers.
    return _DOCKERFILE.format(
        role=role,
        base=BASE_IMAGE,
        dependencies="\n".join(_install(what) for what in ([f"/src[{','.join(_EXTRAS)}]"], requirements) if what),
        program=_install(["--no-deps", "--force-reinstall", "/src"]),
        user=USER,
        port=NODE_PORT if role == "node" else COORDINATOR_PORT,
    )


def _install(arguments: Sequence[str]) -> str:
    return f"RUN {json.dumps([*_INSTALL, *arguments])}"


def tag(files: Files) -> str:
    """It changes with the build context, so that a cluster never takes an older image that it holds for this one."""
    digest = hashlib.sha256()
    for name, content in files.items():
        digest.update(repr((name, content.read_bytes() if isinstance(content, Path) else content)).encode())
    return f"{__version__}-{digest.hexdigest()[:12]}"


def context(requirements: Sequence[str], coordinator_files: Sequence[Path]) -> Files:
    """The packaged examples stay out: a node must not find another's data in its image."""
    files: Files = {
        "node/Dockerfile": dockerfile("node", requirements),
        "coordinator/Dockerfile": dockerfile("coordinator", _within_our_bounds(_for_workbooks(coordinator_files))),
        "pyproject.toml": _project(),
        "README.md": "The code of the proxmesh that wrote this folder, without its examples.\n",
    }
    for path in sorted(_PACKAGE.rglob("*")):
        parts = path.relative_to(_PACKAGE).parts
        if path.is_file() and "__pycache__" not in parts and not (parts[0] == "examples" and len(parts) > 2):
            files["/".join(("proxmesh", *parts))] = path
    return {f"{CONTEXT}/{name}": content for name, content in files.items()}


def _project() -> str:
    installed = metadata.distribution("proxmesh")
    needs = installed.requires or []
    marked = [re.fullmatch(r"""(.*?)\s*;\s*extra == ['"](\w+)['"]""", need) for need in needs]
    project = {
        "name": "proxmesh",
        "version": __version__,
        "dependencies": [need for need in needs if "extra ==" not in need],
        "optional-dependencies": {
            extra: [each[1] for each in marked if each and each[2] == extra] for extra in _EXTRAS
        },
        "scripts": {script.name: script.value for script in installed.entry_points},
    }
    return tomli_w.dumps(
        {"build-system": {"requires": ["hatchling"], "build-backend": "hatchling.build"}, "project": project}
    )


def _for_workbooks(files: Sequence[Path]) -> list[str]:
    """The packages of the extra `xlsx`, if these files need them."""
    return ["openpyxl", "defusedxml"] if any(path.suffix.lower() in (".xlsx", ".xlsm") for path in files) else []


def model_requirements(model: str, files: Sequence[Path], given: Sequence[str]) -> tuple[list[str], list[str]]:
    """What pip must add for a model or a workbook, and the imports that nothing known provides."""
    for requirement in given:
        if not re.fullmatch(r"[A-Za-z0-9][ -~]*", requirement):
            raise InputError(f"--pip takes a requirement such as 'pandas>=2', not {requirement!r}")
    code = [path for path in files if path.suffix.lower() == ".py"]
    home = code[0].parent if code else Path()
    local = {path.relative_to(home).with_suffix("").parts[0] for path in code if path.is_relative_to(home)}
    names = {name for path in code for name in imports(path)} - sys.stdlib_module_names - {"proxmesh"} - local
    providers = metadata.packages_distributions() if names else {}
    found, unknown = [*given, *_for_workbooks(files), *["casadi"] * (model == "ac-opf")], []
    for name in sorted(names):
        # A package that came from a folder or a URL may share its name with a stranger's on the index.
        indexed = [each for each in providers.get(name, []) if not metadata.distribution(each).read_text(_ORIGIN)]
        found += indexed[:1]
        if not indexed:
            unknown.append(name)
    return _within_our_bounds(found), unknown


def _within_our_bounds(requirements: Sequence[str]) -> list[str]:
    """A package that proxmesh also uses must be a version that it works with."""
    needs = [need.partition(";")[0].strip() for need in metadata.requires("proxmesh") or ()]
    ours = {_package(need): need for need in needs if need.lower() != _package(need)}
    bounded = []
    for requirement in requirements:
        name = _package(requirement)
        if name not in ours or requirement.lower() != name:  # It says more than our own does.
            bounded.append(requirement)
        if name in ours:
            bounded.append(ours[name])
    return list(dict.fromkeys(bounded))


def _package(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower()
