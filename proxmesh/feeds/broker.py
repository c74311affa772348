"""The address of `--mqtt`."""

from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from proxmesh.errors import InputError
from proxmesh.wire.address import Address

PASSWORD_VARIABLE = "PROXMESH_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FORM = "mqtt://[USER@]HOST[:PORT]/TOPIC, or mqtts:// for TLS, such as mqtt://localhost:1883/site"


@dataclass(frozen=True)
class Broker:
    address: Address
    topic: str
    """All the process's topics lie under this one."""
    user: str
    tls: bool
    authority: Path | None
    """The certificates that vouch for the broker, if not the system's."""
    password: str = field(repr=False)

    @classmethod
    def parse(cls, url: str, password: str, authority: Path | None) -> "Broker":
        """No message quotes the address, which may hold a password."""
        try:
            parts = urlsplit(url.strip(), allow_fragments=False)
            address = Address(parts.hostname or "", parts.port or _PORTS[parts.scheme])
            address.validate()
            tls, topic = _PORTS[parts.scheme] == _PORTS["mqtts"], unquote(parts.path).strip("/")
        except (ValueError, KeyError, InputError):
            raise InputError(f"--mqtt takes {_FORM}") from None
        if parts.password is not None or parts.query:
            raise InputError(
                f"--mqtt takes no password or query, since other users can read a command line; use "
                f"--mqtt-password-file or {PASSWORD_VARIABLE}"
            )
        if not topic or not topic.isprintable() or {"+", "#"} & set(topic):
            raise InputError(f"--mqtt needs a topic without wildcards after the host: {_FORM}")
        if password and not parts.username:
            raise InputError("--mqtt needs a user for the password, as in mqtt://USER@HOST/TOPIC")
        if authority and not tls:
            raise InputError("--mqtt-ca is for an address that begins with mqtts://")
        return cls(address, topic, unquote(parts.username or ""), tls, authority and authority.absolute(), password)
