"""A stand-in for the official Python base image, for machines that can reach no container registry.

It is Debian's Python with a wheelhouse that its own pip configuration points to, so the real Dockerfiles build on it
unchanged. `python -m tests.deploy.stand_in` makes it and prints its name.
"""

import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.support import ROOT

_PACKAGES = ["base-files", "base-passwd", "coreutils", "dash", "findutils", "libstdc++6", "python3-pip"]
_PIP_CONFIGURATION = "[global]\nno-index = true\nfind-links = /wheels\nbreak-system-packages = true\n"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}")
    return done.stdout


def stand_in():
    """The image's name. It is made anew only when this file or the dependencies change."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheels = project["build-system"]["requires"] + project["project"]["dependencies"]
    wheels += [need for extra in ("qp", "live") for need in project["project"]["optional-dependencies"][extra]]
    digest = hashlib.sha256(Path(__file__).read_bytes() + json.dumps(wheels).encode()).hexdigest()
    name = f"proxmesh-stand-in:{digest[:12]}"
    if not run("docker", "images", "--quiet", name):
        with tempfile.TemporaryDirectory() as folder:
            root = Path(folder, "root")
            _unpack_debian(root, Path(folder, "downloads"))
            _add_wheelhouse(root, wheels)
            run("tar", "-C", root, "-cf", f"{root}.tar", ".")
            run("docker", "import", f"{root}.tar", name)
    return name


def _unpack_debian(root, downloads):
    # With an empty record of what is installed, apt fetches every dependency, from wherever this machine gets them.
    (downloads / "partial").mkdir(parents=True)
    (downloads / "status").touch()
    settings = {"State::status": downloads / "status", "Cache": downloads, "Cache::archives": downloads}
    options = [f"--option=Dir::{key}={value}" for key, value in settings.items()]
    run("apt-get", *options, "install", "--download-only", "--yes", "--no-install-recommends", *_PACKAGES)
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / "usr" / name).mkdir(parents=True)
        (root / name).symlink_to(f"usr/{name}")
    # Running the packages' installation scripts would take minutes, and Python needs none of them.
    script = 'dpkg-deb --fsys-tarfile "$1" | tar -C "$2" -x --keep-directory-symlink'
    for package in sorted(downloads.glob("*.deb")):
        run("sh", "-ec", script, "sh", package, root)
    for name in ("doc", "locale", "man", "perl"):
        shutil.rmtree(root / "usr/share" / name, ignore_errors=True)
    shutil.copy(root / "usr/share/base-passwd/passwd.master", root / "etc/passwd")
    shutil.copy(root / "usr/share/base-passwd/group.master", root / "etc/group")
    (root / "usr/bin/python").symlink_to("python3")
    (root / "usr/local/bin").mkdir(parents=True, exist_ok=True)


def _add_wheelhouse(root, wheels):
    version = (root / "usr/bin/python3").readlink().name.removeprefix("python")
    only = ["--python-version", version, "--only-binary", ":all:"]
    run(sys.executable, "-m", "pip", "download", "--quiet", "--dest", root / "wheels", *only, *wheels)
    (root / "etc/pip.conf").write_text(_PIP_CONFIGURATION)


if __name__ == "__main__":
    print(stand_in())
