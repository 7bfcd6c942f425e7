"""CURVE keys: making them, keeping them private, and putting them on a socket."""

import getpass
import logging
import os
import re
import subprocess
import sys
from pathlib import Path

import zmq
import zmq.auth

from metroloop.compiler.errors import InputError

_log = logging.getLogger(__name__)
_CONTROLLER = "controller"
_ALLOWED = "allowed"
#: A CURVE key has 32 bytes, which are this many characters in Z85.
_KEY_LENGTH = 40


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
            made += _make_pair(folder, _CONTROLLER)
        public, secret = _make_pair(folder, name)
        return [*made, secret, public.replace(folder / _ALLOWED / public.name)]
    except OSError as error:
        raise InputError(f"cannot write keys to {folder}: {error.strerror}") from None
    finally:
        os.umask(mask)


def _make_pair(folder: Path, name: str) -> list[Path]:
    """The public and the secret file. Windows ignores the umask, so there an access list is set."""
    if sys.platform == "win32":
        _reserve_for_user(folder / f"{name}.key_secret")
    return [Path(path) for path in zmq.auth.create_certificates(folder, name)]


def _reserve_for_user(path: Path) -> None:
    """Restrict the file while it is still empty, so that the secret is never open to others."""
    path.touch()
    # By its full path, since Windows would look in the working directory first.
    icacls = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "icacls.exe")
    try:
        user = "\\".join(filter(None, [os.environ.get("USERDOMAIN"), getpass.getuser()]))
        command = [str(icacls), str(path.absolute()), "/inheritance:r", "/grant:r", f"{user}:F"]
        subprocess.run(command, check=True, capture_output=True)
    except (OSError, ImportError, subprocess.CalledProcessError) as error:
        _log.warning("other users may be able to read %s; restrict it by hand (%s)", path, error)


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the key {path} ({error}); see `metroloop keys`") from None
    lacks_secret = path.suffix == ".key_secret" and len(secret or b"") != _KEY_LENGTH
    if len(public) != _KEY_LENGTH or lacks_secret:
        raise InputError(f"the key {path} is damaged")
    return public, secret


def secure_controller(socket: "zmq.Socket[bytes]", folder: Path) -> set[bytes]:
    """Encrypt the socket, and return the public keys that a `Doorman` is to admit."""
    public, secret = _load(folder / f"{_CONTROLLER}.key_secret")
    if not (allowed := {_load(path)[0] for path in (folder / _ALLOWED).glob("*.key")}):
        raise InputError(f"{folder / _ALLOWED} lists no device's key; see `metroloop keys`")
    socket.curve_publickey, socket.curve_secretkey, socket.curve_server = public, secret, True
    return allowed


def secure_device(socket: "zmq.Socket[bytes]", keys: Path) -> None:
    """`keys` is a device's `.key_secret` file, or a folder that holds one."""
    found = [keys] if keys.is_file() else sorted(keys.glob("*.key_secret"))
    found = [path for path in found if path.stem != _CONTROLLER]
    if len(found) != 1:
        raise InputError(f"{keys} holds {len(found)} device keys; name one .key_secret file")
    socket.curve_publickey, socket.curve_secretkey = _load(found[0])
    socket.curve_serverkey = _load(found[0].with_name(f"{_CONTROLLER}.key"))[0]
