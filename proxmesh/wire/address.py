"""HOST:PORT as users type it."""

import errno
import ipaddress
import os
import re
import socket
from contextlib import suppress
from typing import NamedTuple

from proxmesh.errors import InputError

_FORM = re.compile(r"(?:tcp://)?(?:\[(?P<six>[^\]]+)\]|(?P<name>[\w.*-]*))(?::(?P<port>[0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int
    """0 leaves the choice to the system."""

    @classmethod
    def parse(cls, text: str, option: str, needs_port: bool = True) -> "Address":
        """`option` names the place of the text, for the error."""
        form = _FORM.fullmatch(text.strip()) if len(text) < 300 else None
        if form and form["name"] and form["name"].isdigit():
            raise InputError(f"{option} {text!r} lacks a host; write HOST:PORT, such as 127.0.0.1:{form['name']}")
        if not form or not (form["six"] or form["name"] or form["port"]) or (form["six"] and not _ip(form["six"])):
            raise InputError(f"{option} must be HOST:PORT, with an IPv6 address in brackets ([::1]:7000), not {text!r}")
        if int(form["port"] or 0) > 65535 or (needs_port and form["port"] is None):
            raise InputError(f"{option} {text!r} needs a port from 1 to 65535, as in HOST:7000")
        host = form["six"] or form["name"]
        return cls("0.0.0.0" if host in ("", "*") else host, int(form["port"] or 0))

    @classmethod
    def parse_served(cls, text: str, option: str) -> "Address":
        """`[HOST:]PORT` of an HTTP server, on loopback unless a host is named. Port 0 takes any free one."""
        match = re.fullmatch(r"(?:(\[[\w:.%]+\]|[\w.*-]*):)?([0-9]{1,5})", text.strip())
        if not match or int(match[2]) > 65535:
            raise InputError(f"{option} takes [HOST:]PORT, such as 8080, 0.0.0.0:8080 or [::1]:8080, not {text!r}")
        host = (match[1] or "127.0.0.1").strip("[]")
        return cls("0.0.0.0" if host == "*" else host, int(match[2]))

    @classmethod
    def parse_remote(cls, text: str, option: str) -> "Address":
        """An address to connect to."""
        address = cls.parse(text, option)
        if address.wildcard or not address.port:
            raise InputError(f"{option} {text!r} is an address to listen on; give the machine's name and its port")
        return address

    def validate(self) -> None:
        """An address that arrived in a message must be one to connect to."""
        if self.parse_remote(str(self), "an address") != self:
            raise ValueError("not an address")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def literal(self) -> bool:
        return _ip(self.host) is not None

    @property
    def loopback(self) -> bool:
        """Judged without a look-up, so that the answer cannot change between the check and the use."""
        ip = _ip(self.host)
        return ip.is_loopback if ip else self.host.lower() == "localhost"

    @property
    def wildcard(self) -> bool:
        ip = _ip(self.host)
        return bool(ip and ip.is_unspecified)

    def resolve(self) -> list["Address"]:
        """The numeric addresses, IPv4 first; none if the name is unknown. May block."""
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return []
        hosts = dict.fromkeys(_scoped(*entry[4]) for entry in sorted(found, key=lambda entry: entry[0]))
        return [Address(host, self.port) for host in hosts]

    def choose(self) -> "Address | None":
        """One numeric address: of several, the first that accepts a connection. May block."""
        found = self.resolve()
        for candidate in found if len(found) > 1 else ():
            with suppress(OSError), socket.create_connection(candidate, timeout=2):
                return candidate
        return found[0] if found else None

    def source(self, ipv6: bool) -> str | None:
        """This machine's address on the route to here, found without sending a packet. May block."""
        for target in (target for target in self.resolve() if ipv6 or ":" not in target.host):
            try:
                with socket.socket(target._family, socket.SOCK_DGRAM) as probe:
                    probe.connect(target._native)
                    return str(probe.getsockname()[0])
            except OSError:
                continue
        return None

    def listen(self) -> socket.socket:
        """A listening TCP socket. Made here rather than by ZeroMQ, which knows no host names and blurs the errors."""
        found = self.resolve()
        if not found:
            raise InputError(f"cannot listen on {self}: the name {self.host!r} is unknown; try 0.0.0.0:{self.port}")
        first = found[0]
        both = first.host == "::" and socket.has_dualstack_ipv6()
        try:
            listening = socket.create_server(first._native, family=first._family, backlog=1024, dualstack_ipv6=both)
        except OSError as error:
            causes = {
                errno.EADDRINUSE: f"port {self.port} is in use; stop what holds it, or choose another port",
                errno.EADDRNOTAVAIL: f"this machine has no such address; listen on 0.0.0.0:{self.port}",
            }
            cause = causes.get(error.errno or 0) or os.strerror(error.errno or errno.EINVAL)
            raise InputError(f"cannot listen on {self}: {cause}") from None
        listening.setblocking(False)
        return listening

    @property
    def _family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    @property
    def _native(self) -> tuple:
        return socket.getaddrinfo(self.host, self.port, flags=socket.AI_NUMERICHOST)[0][4]


def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _scoped(host: object, port: object, flow: int = 0, scope: int = 0) -> str:
    return f"{host}%{scope}" if scope else str(host)


def everywhere() -> str:
    """The host to listen on for all of this machine's addresses."""
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"


def require_protection(protected: bool, addresses: dict[str, Address | None]) -> None:
    """Refuse to leave this machine in the clear by accident. `addresses` goes by option."""
    for option, address in addresses.items():
        if not protected and address and not address.loopback:
            raise InputError(
                f"{option} {address} is not a loopback address, so the link needs keys: make them with `proxmesh keys` "
                "and pass --keys, or pass --insecure on a network that you trust"
            )
