"""Names and addresses in forms that can only ever be data to a balancer."""

import ipaddress
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

HOST_NAME = r"[A-Za-z0-9_][A-Za-z0-9_-]{0,62}(?:\.[A-Za-z0-9_][A-Za-z0-9_-]{0,62}){0,9}\.?"
_NETWORK = re.compile(
    rf"(?:(?P<scheme>https?)://)?(?:(?P<host>{HOST_NAME})|\[(?P<ipv6>[0-9A-Fa-f:.]+)\])"
    r"(?::(?P<port>[0-9]{1,5}))?(?P<path>/[A-Za-z0-9._~/-]*)?"
)
_SOCKET = re.compile(r"unix:(/[A-Za-z0-9._/-]{1,100})")


@dataclass(frozen=True)
class Address:
    kind: Literal["ipv4", "ipv6", "name", "socket"]
    host: str
    """For a socket, its path."""
    port: int | None = None
    scheme: str | None = None
    path: str = ""

    @property
    def bracketed(self) -> str:
        return f"[{self.host}]" if self.kind == "ipv6" else self.host

    @property
    def port_or_default(self) -> int:
        return self.port or (443 if self.scheme == "https" else 80)

    @property
    def host_and_port(self) -> str:
        return f"{self.bracketed}:{self.port_or_default}"

    @property
    def url(self) -> str:
        port = f":{self.port}" if self.port else ""
        return (
            f"{self.scheme or ('https' if self.port == 443 else 'http')}://{self.bracketed}{port}{self.path}"
        )


def parse_address(text: str) -> Address | None:
    """HOST, HOST:PORT, an http or https URL, or unix:/PATH. Anything else is None."""
    text = text.strip(" ")
    if text.startswith("unix:"):
        return Address("socket", match[1]) if (match := _SOCKET.fullmatch(text)) else None
    match = _NETWORK.fullmatch(text) or _NETWORK.fullmatch(f"[{text}]")
    if not match or (match["path"] and not match["scheme"]) or not 0 < int(match["port"] or 1) < 65_536:
        return None
    host = match["host"] or match["ipv6"]
    kind: Literal["ipv4", "ipv6", "name"]
    try:
        kind = "ipv4" if ipaddress.ip_address(host).version == 4 else "ipv6"
    except ValueError:
        if match["ipv6"] or re.fullmatch(r"[0-9.]+", host):
            return None
        kind = "name"
    return Address(kind, host, int(match["port"] or 0) or None, match["scheme"], match["path"] or "")


def placeholder(position: int, like: Address | None) -> Address:
    """An address reserved for documentation, of the same kind as its neighbours' where that matters."""
    if like and like.kind == "name":
        return Address("name", f"node{position + 1}.invalid")
    if like and like.kind == "ipv6":
        return Address("ipv6", f"2001:db8::{position + 1:x}")
    return Address("ipv4", f"192.0.2.{position % 254 + 1}")


def labels(names: Iterable[str], also_allowed: str = "", longest: int = 110) -> list[str]:
    """Distinct words of letters, digits, hyphens and the like, as near to the names as may be."""
    taken: dict[str, str] = {}
    for position, name in enumerate(names, 1):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        label = re.sub(rf"[^A-Za-z0-9{also_allowed}]+", "-", plain)[:longest].strip("-.") or str(position)
        while label.lower() in taken:
            label += f"-{position}"
        taken[label.lower()] = label
    return list(taken.values())
