"""Addresses as people write them, and the numeric ones that a socket binds or connects to."""

import ipaddress
import re
import socket
from contextlib import suppress

from metroloop.compiler.errors import InputError

#: Programs differ in which of these they take "localhost" for.
_LOOPBACK = ["127.0.0.1", "::1"]


def full_address(address: str) -> str:
    """A ZeroMQ address from itself, from "host:port", or from a bare port on loopback."""
    address = address.strip()
    if address.isdecimal():
        address = f"127.0.0.1:{address}"
    if "://" not in address:
        address = f"tcp://{address}"
    match = re.fullmatch(r"ipc://.+|tcp://[^/;\s]+:(\*|\d{1,5})", address)
    if not match or (match[1] not in (None, "*") and int(match[1]) > 65535):
        raise InputError(f"expected an address such as tcp://127.0.0.1:5555, got {address!r}")
    return address


def _host(address: str) -> str:
    return address.removeprefix("tcp://").rpartition(":")[0].strip("[]")


def with_port_of(address: str, other: str) -> str:
    return f"{address.rpartition(':')[0]}:{other.rpartition(':')[2]}"


def endpoints(address: str) -> list[str]:
    """Every numeric address that a full address stands for, IPv4 first; itself if there is none.

    ZeroMQ binds to no host name, and connects to only one of a name's addresses.
    """
    if address.startswith("ipc://"):
        return [address]
    hosts = [f"[{host}]" if ":" in host else host for host in _resolved(_host(address))]
    return [with_port_of(f"tcp://{host}:", address) for host in hosts] or [address]


def _resolved(host: str) -> list[str]:
    if host.lower() == "localhost":
        return _LOOPBACK
    with suppress(ValueError):
        return [str(ipaddress.ip_address(host))]
    if host == "*" or host in [name for _, name in socket.if_nameindex()]:
        return []
    try:
        found = sorted(socket.getaddrinfo(host, None, type=socket.SOCK_STREAM))
    except (OSError, UnicodeError):
        return []
    # A link-local address means nothing without its interface.
    hosts = [f"{at[0]}%{at[-1]!s}" if at[-1] else str(at[0]) for *_, at in found]
    return list(dict.fromkeys(hosts))


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach it."""
    try:
        return endpoint.startswith("ipc://") or ipaddress.ip_address(_host(endpoint)).is_loopback
    except ValueError:
        return False


def needs_ipv6(endpoint: str) -> bool:
    """The wildcard stands for both families."""
    return ":" in (host := _host(endpoint)) or host == "*"
