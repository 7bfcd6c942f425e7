"""The messages between controller and device, in msgpack or JSON. They hold only data."""

import json
from typing import Annotated, Any, Literal

import msgpack
from pydantic import BeforeValidator, Field, StrictInt

from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities, Validated
from metroloop.compiler.errors import InputError, expected_names

VERSION = 1
Encoding = Literal["msgpack", "json"]


def _as_list(value: object) -> object:
    """MATLAB and LabVIEW write a list of one as its only entry."""
    return value if isinstance(value, list | tuple) else [value]


_Words = Annotated[str, Field(max_length=10_000)]
_Truth = Annotated[
    tuple[float, ...], BeforeValidator(_as_list), Field(max_length=limits.PARAMETERS)
]


class Hello(Validated):
    version: StrictInt
    capabilities: Capabilities = Capabilities()
    truth: _Truth | None = None


class Result(Validated):
    """`counts` by bit string, or `outcomes` shot by shot."""

    run: _Words
    id: StrictInt
    counts: dict[str, StrictInt] | None = None
    outcomes: Annotated[list[StrictInt | str], BeforeValidator(_as_list)] | None = None
    truth: _Truth | None = None


class Lost(Validated):
    run: _Words
    id: StrictInt
    message: _Words = ""


class Failure(Validated):
    message: _Words


class Bye(Validated):
    pass


Request = Hello | Result | Lost | Failure | Bye
_REQUESTS: dict[str, type[Request]] = {
    "hello": Hello,
    "result": Result,
    "lost": Lost,
    "error": Failure,
    "bye": Bye,
}


def encoding_of(frame: bytes) -> Encoding:
    """No msgpack map starts with an ASCII byte or a byte-order mark."""
    return "json" if frame[:1] < b"\x80" or frame.startswith(b"\xef\xbb\xbf") else "msgpack"


def encode(message: dict[str, Any], encoding: Encoding = "msgpack") -> bytes:
    return json.dumps(message).encode() if encoding == "json" else bytes(msgpack.packb(message))


def decode(frame: bytes, *, max_bytes: int) -> dict[str, Any]:
    """A map with a `type`, or an InputError."""
    if len(frame) > max_bytes:
        raise InputError(f"a message of {len(frame)} bytes is above the limit of {max_bytes}")
    try:
        json_text = encoding_of(frame) == "json"
        message = json.loads(frame.rstrip(b"\0")) if json_text else msgpack.unpackb(frame)
    except (ValueError, RecursionError, msgpack.UnpackException) as error:
        raise InputError(f"the message is neither msgpack nor JSON: {error!r:.200}") from None
    if not isinstance(message, dict) or not all(isinstance(key, str) for key in message):
        raise InputError("a message must be a map with text keys")
    if not isinstance(message.get("type"), str):
        raise InputError("a message needs a 'type'")
    return message


def parse_request(frame: bytes) -> Request:
    """What a device sent, validated."""
    message = decode(frame, max_bytes=limits.MESSAGE_BYTES)
    if (kind := message.pop("type")) not in _REQUESTS:
        raise InputError(f"unknown type {kind!r:.40}; {expected_names(kind[:40], _REQUESTS)}")
    if kind == "hello" and message.get("version") != VERSION:
        raise InputError(
            f"this controller speaks version {VERSION}, not {message.get('version')!r:.40}"
        )
    request = _REQUESTS[kind](**message)
    if isinstance(request, Result) and (request.counts is None) == (request.outcomes is None):
        raise InputError("a result needs either 'counts' or 'outcomes'")
    return request


def printable(words: str) -> str:
    """A peer's text with nothing in it that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in words[:1000])
