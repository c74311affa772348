"""The options by which other programs reach a process that stays."""

import functools
import os
from pathlib import Path
from typing import Any

import click

from proxmesh.cli.options import Command
from proxmesh.errors import InputError
from proxmesh.feeds.broker import PASSWORD_VARIABLE, Broker
from proxmesh.feeds.outlets import TOKEN_VARIABLE, Feeds
from proxmesh.files.reading import read_text
from proxmesh.wire.address import Address

_SHORTEST_TOKEN, _MOST_SECRET_BYTES = 16, 4096
_USUAL_RECORD, _MOST_RECORDED = 100, 100_000
_FILE: dict[str, Any] = {"type": click.Path(path_type=Path), "metavar": "FILE"}
_OPTIONS = [
    click.option("--watch", is_flag=True, help="Stay up, and solve again when any node's inputs change."),
    click.option("--http", metavar="[HOST:]PORT", help="Take readings and serve /plan, /metrics and /healthz here."),
    click.option("--http-token-file", **_FILE, help=f"What HTTP clients must show. Default: ${TOKEN_VARIABLE}."),
    click.option("--mqtt", metavar="URL", help="Take readings and publish plans under mqtt[s]://[USER@]HOST/TOPIC."),
    click.option("--mqtt-password-file", **_FILE, help=f"The user's password. Default: ${PASSWORD_VARIABLE}."),
    click.option("--mqtt-ca", **_FILE, help="The certificates that vouch for the broker, if not the system's."),
]


def watch_options(command: Command) -> Command:
    """The command gets `watch`, and the rest as `feeds`."""

    @functools.wraps(command)
    def gathered(
        http: str | None,
        http_token_file: Path | None,
        mqtt: str | None,
        mqtt_password_file: Path | None,
        mqtt_ca: Path | None,
        **given: Any,
    ) -> Any:
        _require("--watch", given["watch"], {"--http": http, "--mqtt": mqtt, "--record": given.get("record")})
        _require("--out", given["out"], {"--record": given.get("record")})
        _require("--http", http, {"--http-token-file": http_token_file})
        _require("--mqtt", mqtt, {"--mqtt-password-file": mqtt_password_file, "--mqtt-ca": mqtt_ca})
        token = _secret(http_token_file, TOKEN_VARIABLE) if http else ""
        if token and not (len(token) >= _SHORTEST_TOKEN and token.isascii() and token.isprintable()):
            raise InputError(
                f"the HTTP token must be one line of at least {_SHORTEST_TOKEN} ASCII characters; "
                "`openssl rand -hex 16` makes one"
            )
        broker = None if mqtt is None else Broker.parse(mqtt, _secret(mqtt_password_file, PASSWORD_VARIABLE), mqtt_ca)
        address = None if http is None else Address.parse_served(http, "--http")
        return command(feeds=Feeds(address, token, broker), **given)

    for option in reversed(_OPTIONS):
        gathered = option(gathered)
    return gathered


def record_option(command: Command) -> Command:
    return click.option(
        "--record",
        type=click.IntRange(0, _MOST_RECORDED),
        is_flag=False,
        flag_value=_USUAL_RECORD,
        default=0,
        metavar="[COUNT]",
        help=f"Keep the inputs of the last {_USUAL_RECORD} solves, or of so many, for `proxmesh replay`.",
    )(command)


def _require(option: str, given: object, dependants: dict[str, object]) -> None:
    for name, value in dependants.items():
        if value and not given:
            raise InputError(f"{name} needs {option}")


def _secret(path: Path | None, variable: str) -> str:
    if path is None:
        return os.environ.get(variable, "").strip()
    if not (secret := read_text(path, _MOST_SECRET_BYTES).strip()):
        raise InputError(f"{path} is empty; write the secret into it")
    return secret
