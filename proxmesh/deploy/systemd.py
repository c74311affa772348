"""systemd units for a coordinator and its nodes."""

from proxmesh.deploy.image import COORDINATOR_PORT, RETRY_STATUS
from proxmesh.deploy.output import Files

_UNIT = """\
{comment}
[Unit]
Description=proxmesh {description}
Wants=network-online.target
After=network-online.target

[Service]
User=proxmesh
{environment}
ExecStart=/opt/proxmesh/bin/proxmesh {role} /etc/proxmesh/problem.toml {address} \\
    --keys /etc/proxmesh/{keys} --out /var/lib/proxmesh/{owner} {flag} $OPTIONS
StateDirectory=proxmesh/{owner}
{restart}
NoNewPrivileges=yes
PrivateTmp=yes
ProtectHome=yes
ProtectSystem=strict

[Install]
WantedBy=multi-user.target
"""
_ONE_RUN = f"""\
# A process that crashed or stalled takes its run up again. Statuses 1 and 2 are verdicts, which would only repeat.
Restart=on-failure
RestartPreventExitStatus=1 2
# Status {RETRY_STATUS} also follows `systemctl stop`, which must not leave the unit failed.
SuccessExitStatus={RETRY_STATUS}
RestartForceExitStatus={RETRY_STATUS}
RestartSec=2"""
_STANDING = """\
# Only `systemctl stop` ends it: a file that was bad at the start may be good the next time.
Restart=always
# After `systemctl stop` the status is that of the last solve, and a verdict is no failure of the unit.
SuccessExitStatus=1
RestartSec=5"""
_ROLES = {
    "proxmesh-coordinator.service": {
        "comment": "# docs/deploy.md has the set-up.",
        "role": "coordinator",
        "description": "coordinator",
        "environment": "# The optional file may set another BIND, and any other flags as OPTIONS.\n"
        f"Environment=BIND=0.0.0.0:{COORDINATOR_PORT}\nEnvironmentFile=-/etc/proxmesh/coordinator.env",
        "address": "--bind ${BIND}",
        "keys": "keys/coordinator",
        "owner": "coordinator",
    },
    "proxmesh-node@.service": {
        "comment": "# `systemctl start proxmesh-node@3` runs agent 3, and proxmesh-node@3-5 a range. "
        "docs/deploy.md has the set-up.",
        "role": "node",
        "description": "node for agent %i",
        "environment": "# COORDINATOR=HOST:PORT, and any other flags as OPTIONS.\n"
        "EnvironmentFile=/etc/proxmesh/node.env",
        "address": "--id %i --coordinator ${COORDINATOR}",
        "keys": "keys",
        "owner": "agent-%i",
    },
}


def unit_files(watch: bool) -> Files:
    flag, restart = ("--watch", _STANDING) if watch else (f"--retry-status {RETRY_STATUS}", _ONE_RUN)
    return {name: _UNIT.format(flag=flag, restart=restart, **fields) for name, fields in _ROLES.items()}
