"""The messages between controller and device, in msgpack or JSON. They hold only data."""

import json
from typing import Annotated, Any, Literal

import msgpack
from pydantic import BeforeValidator, Field, StrictInt

from metroloop.backends.adapter import Outcomes
from metroloop.backends.readings import KINDS, Counts, whole
from metroloop.backends.wire.shapes import mended
from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities, Validated
from metroloop.compiler.errors import InputError, expected_names

VERSION = 1
Encoding = Literal["msgpack", "json"]


def _as_integer(value: object) -> object:
    """Languages whose numbers are all floats write them so in msgpack."""
    return value if (number := whole(value)) is None else number


_Words = Annotated[str, Field(max_length=10_000)]
_Integer = Annotated[StrictInt, BeforeValidator(_as_integer)]
_Truth = Annotated[tuple[float, ...], Field(max_length=limits.PARAMETERS)]
_READINGS = ("outcomes", *KINDS)


class Hello(Validated):
    version: _Integer
    capabilities: Capabilities = Capabilities()
    truth: _Truth | None = None


class Result(Validated):
    """One kind of reading, which `Job.read` checks. `time` is the job's time as it was realised."""

    run: _Words
    id: _Integer
    counts: dict[str, Any] | None = None
    outcomes: list[Any] | None = None
    truth: _Truth | None = None
    soft: list[list[list[Any]]] | None = None
    photons: _Integer | None = None
    time: Annotated[float, Field(ge=0, strict=True)] | None = None

    @property
    def reading(self) -> Outcomes:
        """Bits stay as they were written, since only their job tells how to read them."""
        for key, kind in KINDS.items():
            if key != Counts.key and getattr(self, key) not in (None, []):
                return kind.from_value(getattr(self, key))
        return self.counts or self.outcomes or {}


class Lost(Validated):
    run: _Words
    id: _Integer
    message: _Words = ""


class Failure(Validated):
    message: _Words = "an error, with no message"
    run: _Words | None = None
    id: _Integer | None = None


class Bye(Validated):
    run: _Words | None = None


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
    message = mended(message, _REQUESTS[kind])
    offer = message.get("capabilities")
    if isinstance(offer, dict) and whole(offer.get("qubits")) == 0:
        offer["qubits"] = [0]  # It is no count, so it is a list of one.
    if kind == "result":
        given = [message[key] for key in _READINGS if key in message]
        if not given or sum(value not in ([], {}) for value in given) > 1:
            raise InputError("a result needs one of 'counts', 'outcomes', 'soft' and 'photons'")
    return _REQUESTS[kind](**message)


def refusal(words: str, *, stopped: bool) -> dict[str, Any]:
    """The controller's `error`. Unless it has `stopped`, it waits for a better message."""
    return {"type": "error", "message": printable(words), "stopped": stopped}


def printable(words: str) -> str:
    """A peer's text with nothing in it that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in words[:1000])
