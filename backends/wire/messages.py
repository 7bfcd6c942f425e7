"""The messages between controller and device, in msgpack or JSON. They hold only data."""

import json
from collections.abc import Iterable
from typing import Annotated, Any, Literal, NamedTuple

import msgpack
from pydantic import BeforeValidator, Field, StrictInt

from metroloop.backends.adapter import Outcomes
from metroloop.backends.readings import KINDS, Counts, whole
from metroloop.backends.wire.shapes import mended
from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities, Validated
from metroloop.compiler.errors import InputError, MetroloopError, expected_names

VERSION = 1
Encoding = Literal["msgpack", "json"]


def _as_integer(value: object) -> object:
    """Languages whose numbers are all floats write them so in msgpack."""
    return value if (number := whole(value)) is None else number


_Words = Annotated[str, Field(max_length=10_000)]
_Integer = Annotated[StrictInt, BeforeValidator(_as_integer)]
_Truth = Annotated[tuple[float, ...], Field(max_length=limits.PARAMETERS)]
_READINGS = ("outcomes", *KINDS)
#: Room in a `batch` or a `results` for all but its list.
_HEAD_BYTES = 1024


class Hello(Validated):
    version: _Integer
    capabilities: Capabilities = Capabilities()
    truth: _Truth | None = None


class Result(Validated):
    """One kind of reading, which `Job.read` checks. `time` and `knobs` are the job's as they were
    realised, and `at` is when it was measured."""

    run: _Words
    id: _Integer
    counts: dict[str, Any] | None = None
    outcomes: list[Any] | None = None
    truth: _Truth | None = None
    soft: list[list[list[Any]]] | None = None
    photons: _Integer | None = None
    reference: _Integer | None = None
    time: Annotated[float, Field(ge=0, strict=True)] | None = None
    #: A real signal, or [I, Q].
    signal: float | tuple[float, ...] | None = None
    error: float | None = None
    knobs: dict[str, Annotated[float, Field(strict=True)]] | None = None
    at: Annotated[float, Field(strict=True)] | None = None

    @property
    def reading(self) -> Outcomes:
        """Bits stay as they were written, since only their job tells how to read them."""
        for key, kind in KINDS.items():
            if key != Counts.key and getattr(self, key) not in (None, []):
                return kind.from_data(self.given)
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


class _Envelope(Validated):
    """The keys of a `results`. Its `run` and `truth` hold for the entries that have none."""

    run: _Words
    results: list[Any]
    truth: list[Any] | None = None


class Results(NamedTuple):
    """Answers to any jobs of a run, in any order."""

    run: str
    answers: tuple[Result | Lost, ...]


Request = Hello | Result | Lost | Results | Failure | Bye
_REQUESTS: dict[str, type[Validated]] = {
    "hello": Hello,
    "result": Result,
    "results": _Envelope,
    "lost": Lost,
    "error": Failure,
    "bye": Bye,
}


def encoding_of(frame: bytes) -> Encoding:
    """Told by the first byte: no msgpack map starts with ASCII or with a byte-order mark."""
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
    request: Request = _parsed(kind, message)
    return _unpacked(request) if isinstance(request, _Envelope) else request


def _parsed(kind: str, message: dict[str, Any]) -> Any:
    message = mended(message, _REQUESTS[kind])
    offer = message.get("capabilities")
    if isinstance(offer, dict) and whole(offer.get("qubits")) == 0:
        offer["qubits"] = [0]  # No device has 0 qubits, so this is MATLAB's list of qubit 0.
    if kind == "result":
        given = [message[key] for key in _READINGS if key in message]
        if not given or sum(value not in ([], {}) for value in given) > 1:
            raise InputError(
                "a result needs one of 'counts', 'outcomes', 'soft', 'photons' and 'signal'"
            )
        if message.get("reference") is not None and "photons" not in message:
            raise InputError("a 'reference' is a count of photons, and goes only with 'photons'")
    return _REQUESTS[kind](**message)


def _unpacked(envelope: _Envelope) -> Results:
    answers = []
    for place, entry in enumerate(envelope.results):
        try:
            answers.append(_entry(entry, envelope))
        except InputError as error:
            raise InputError(f"results[{place}]: {error}") from None
    return Results(envelope.run, tuple(answers))


def _entry(entry: object, envelope: _Envelope) -> Result | Lost:
    """A `result` or a `lost`, which may leave out its `run`, and a `result` its `type` too."""
    if not isinstance(entry, dict) or not all(isinstance(key, str) for key in entry):
        raise InputError(f"expected a map with the job's 'id' and its reading, got {entry!r:.80}")
    if (kind := entry.get("type") or "result") not in ("result", "lost"):
        raise InputError(f"expected the type 'result' or 'lost', got {kind!r:.40}")
    # In MATLAB and LabVIEW every entry of a list has the keys of all, the unused ones empty.
    fields = _REQUESTS[kind].model_fields
    own = {k: v for k, v in entry.items() if k != "type" and (k in fields or v not in (None, []))}
    for key in {"run", "truth"} & fields.keys():
        own[key] = envelope.given.get(key) if own.get(key) in (None, []) else own[key]
    answer: Result | Lost = _parsed(kind, own)
    return answer


def answers_in(request: Request) -> list[Result | Lost]:
    """One for each job that the message answers."""
    if not isinstance(request, Results):
        return [request] if isinstance(request, Result | Lost) else []
    answers: dict[tuple[str, int], Result | Lost] = {}
    for answer in request.answers:
        if answers.setdefault((answer.run, answer.id), answer) != answer:
            raise InputError(f"results: job {answer.id} has two different answers")
    return [*answers.values()]


def sends_batches(circuits: int, device: Capabilities) -> bool:
    """Whether a run with so many jobs a round sends the device `batch` messages, and no `job`."""
    return circuits > 1 and device.max_circuits > 1


def batch_frame(run: str, jobs: Iterable[bytes], encoding: Encoding) -> bytes:
    """A `batch` of these encoded jobs, or of as many of the first as a device accepts."""
    return _listing({"type": "batch", "run": run}, "jobs", jobs, encoding, limits.JOB_BYTES)


def results_frame(run: str, answers: Iterable[bytes]) -> bytes:
    """A `results` of these msgpack answers, or of as many of the first as a controller accepts."""
    head = {"type": "results", "run": run}
    return _listing(head, "results", answers, "msgpack", limits.MESSAGE_BYTES)


def check_size(answer: bytes) -> None:
    """ZeroMQ would drop a much larger message with no word, however often it was sent."""
    if len(answer) > limits.MESSAGE_BYTES - _HEAD_BYTES:
        raise MetroloopError(
            f"these readings take {len(answer)} bytes, above a message's limit of "
            f"{limits.MESSAGE_BYTES}; lower run.shots, or the device's max_shots"
        )


def _listing(
    head: dict[str, Any], key: str, entries: Iterable[bytes], encoding: Encoding, max_bytes: int
) -> bytes:
    """The message `head`, whose last key lists the first entry and those after it that fit."""
    kept: list[bytes] = []
    size = _HEAD_BYTES
    for entry in entries:
        size += len(entry) + len(b",")
        if kept and size > max_bytes:
            break
        kept.append(entry)
    empty = encode(head | {key: []}, encoding)
    if encoding == "json":
        return empty.removesuffix(b"]}") + b",".join(kept) + b"]}"
    opening: bytes = msgpack.Packer().pack_array_header(len(kept))
    return empty.removesuffix(msgpack.packb([])) + opening + b"".join(kept)


def refusal(words: str, *, stopped: bool) -> dict[str, Any]:
    """The controller's `error`. Unless it has `stopped`, it waits for a better message."""
    return {"type": "error", "message": printable(words), "stopped": stopped}


def printable(words: str) -> str:
    """A peer's text with nothing in it that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in words[:1000])
