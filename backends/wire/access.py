"""Who may connect: loopback by default, elsewhere CURVE keys with an allow-list."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Any

import zmq
import zmq.auth

from metroloop.compiler.errors import InputError

_CONTROLLER = "controller"
_ALLOWED = "allowed"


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
    return address.replace("tcp://localhost:", "tcp://127.0.0.1:")


def is_local(address: str) -> bool:
    """Whether only this machine can reach a full address."""
    host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return address.startswith("ipc://") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def make_keys(folder: str | os.PathLike[str], *, name: str = "device") -> list[Path]:
    """Add a key pair for a device, and the controller's if there is none. Returns the new files.

    Only the owner can read them. The device's computer needs its own `.key_secret` and
    `controller.key`; the controller admits the keys in `allowed/`.
    """
    folder = Path(folder)
    if not re.fullmatch(r"[\w-]+", name) or name == _CONTROLLER:
        raise InputError(f"a device's name must be a plain word other than '{_CONTROLLER}'")
    if (folder / f"{name}.key_secret").exists() or (folder / _ALLOWED / f"{name}.key").exists():
        raise InputError(f"{folder} already has a key named '{name}'; choose another --name")
    made: list[Path] = []
    mask = os.umask(0o077)
    try:
        (folder / _ALLOWED).mkdir(parents=True, exist_ok=True)
        if not (folder / f"{_CONTROLLER}.key_secret").exists():
            made += map(Path, zmq.auth.create_certificates(folder, _CONTROLLER))
        public, secret = map(Path, zmq.auth.create_certificates(folder, name))
        return [*made, secret, public.replace(folder / _ALLOWED / public.name)]
    except OSError as error:
        raise InputError(f"cannot write keys to {folder}: {error.strerror}") from None
    finally:
        os.umask(mask)


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the key {path} ({error}); see `metroloop keys`") from None
    if len(public) != 40 or (path.suffix == ".key_secret" and len(secret or b"") != 40):
        raise InputError(f"the key {path} is damaged")
    return public, secret


def secure_controller(socket: "zmq.Socket[bytes]", folder: Path) -> Any:
    """Admit only the allowed keys, and return the authenticator to stop afterwards.

    CURVE alone encrypts but admits any client; it is the authenticator that refuses.
    """
    from zmq.auth.thread import ThreadAuthenticator

    public, secret = _load(folder / f"{_CONTROLLER}.key_secret")
    if not [_load(path) for path in (folder / _ALLOWED).glob("*.key")]:
        raise InputError(f"{folder / _ALLOWED} lists no device's key; see `metroloop keys`")
    authenticator = ThreadAuthenticator(socket.context)
    authenticator.start()
    authenticator.configure_curve(domain="*", location=folder / _ALLOWED)
    socket.curve_publickey, socket.curve_secretkey, socket.curve_server = public, secret, True
    return authenticator


def secure_device(socket: "zmq.Socket[bytes]", keys: Path) -> None:
    """`keys` is a device's `.key_secret` file, or a folder that holds one."""
    found = [keys] if keys.is_file() else sorted(keys.glob("*.key_secret"))
    found = [path for path in found if path.stem != _CONTROLLER]
    if len(found) != 1:
        raise InputError(f"{keys} holds {len(found)} device keys; name one .key_secret file")
    socket.curve_publickey, socket.curve_secretkey = _load(found[0])
    socket.curve_serverkey = _load(found[0].with_name(f"{_CONTROLLER}.key"))[0]
