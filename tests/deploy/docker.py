"""Driving Docker and both generations of Compose."""

import json
import os
import re
import secrets
import shutil
import subprocess
from contextlib import contextmanager

from tests.deploy.stand_in import run
from tests.support import require

_SUITE_WITH_COMPOSE_V2 = "trixie"


def works(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True, check=False).returncode == 0


def require_docker():
    require(os.geteuid() == 0 and shutil.which("apt-get") and works("docker", "info"), "needs root, apt and Docker")


def compose_v2(folder):
    """The command. Where it is not installed, it is unpacked into `folder` from a newer suite of Debian."""
    if works("docker", "compose", "version"):
        return ["docker", "compose"]
    mirror = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()[0]
    keyring = "/usr/share/keyrings/debian-archive-keyring.gpg"
    (folder / "sources.list").write_text(f"deb [signed-by={keyring}] {mirror} {_SUITE_WITH_COMPOSE_V2} main\n")
    (folder / "lists/partial").mkdir(parents=True)
    places = {"Etc::SourceList": "sources.list", "Etc::SourceParts": "none", "State::Lists": "lists", "Cache": "."}
    apt = ["apt-get", *(f"--option=Dir::{key}={folder / name}" for key, name in places.items())]
    run(*apt, "--option=Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false", "update")
    run(*apt, "download", "docker-compose", cwd=folder)
    run("dpkg-deb", "--extract", *folder.glob("*.deb"), folder)
    return [folder / "usr/libexec/docker/cli-plugins/docker-compose"]


class Project:
    def __init__(self, command, folder, variables):
        """A generated folder names its own project."""
        self._command, self._folder = command, folder
        self._environment = {**os.environ, **variables}
        if (folder / ".env").exists():
            self.name = re.search("COMPOSE_PROJECT_NAME=(.*)", (folder / ".env").read_text())[1]
        else:
            self.name = self._environment["COMPOSE_PROJECT_NAME"] = f"proxmeshtest{secrets.token_hex(4)}"

    def __call__(self, *arguments):
        return run(*self._command, *arguments, cwd=self._folder, env=self._environment)

    def containers(self):
        """What `docker inspect` says, by service."""
        found = run("docker", "ps", "--all", "--quiet", "--filter", f"label=com.docker.compose.project={self.name}")
        details = json.loads(run("docker", "inspect", *found.split()))
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in details}


@contextmanager
def project(command, folder, **variables):
    compose = Project(command, folder, variables)
    try:
        yield compose
    except BaseException:
        print(compose("logs", "--no-color", "--tail", "30"))
        raise
    finally:
        compose("down", "--volumes", "--rmi", "local", "--timeout", "1")
