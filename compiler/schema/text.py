"""Text and numbers as people save and type them."""

import ast
import codecs
import math
import numbers
import operator
import re
from collections.abc import Callable
from pathlib import Path

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
#: Arithmetic must be shorter than this many characters, so that it cannot nest deeply.
_LONGEST_NUMBER = 200
#: UTF-16 without a byte-order mark is recognised by the zeros among this many first bytes.
_SNIFFED_BYTES = 400
#: Text is told from binary data by this many first bytes.
_JUDGED_BYTES = 4096
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    """A file's content, or an InputError if it is missing, unreadable or too large."""
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > max_bytes else file.read(max_bytes + 1)
            if max(len(data), path.stat().st_size) > max_bytes:
                mebibytes = max_bytes / limits.MEBIBYTE
                raise InputError(f"{path} is larger than the limit of {mebibytes:g} MiB")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"cannot read {str(path)!r}: {error}") from None
    return data


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if it is either. With no byte-order mark, Latin text in UTF-16 has a zero
    in every second byte, and next to none in the others."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SNIFFED_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if even + odd > len(head) // 4 and min(even, odd) <= len(head) // 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def is_binary(data: bytes) -> bool:
    """Zeros alone do not make it so, since exports of a fixed width pad their text with them."""
    head = data[:_JUDGED_BYTES].rstrip(b"\x1a\0")
    if 0 not in head or _wide_encoding(head):
        return False
    return head[0] == 0 or bool(_CONTROL.search(head)) or not re.search(b"[\r\n]", head)


def decode(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ending.

    Keys and numbers are ASCII, so which code page it was affects only comments and labels.
    """
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{name} looks like {encoding} but is damaged") from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a\0")
    if "\0" in text and (encoding or is_binary(data)):
        raise InputError(f"{name} is not a text file")
    text = text.replace("\0", " ")
    text = re.sub("[\ufeff\u200b]", "", text).replace("\u2212", "-")
    return re.sub("\r*\n|\r", "\n", re.sub("[\xa0\u202f]", " ", text))


def normal_name(name: str) -> str:
    """A key or choice without its letter case, stray spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def parse_number(value: object) -> float:
    """A finite number, or arithmetic on numbers and pi written as text. Nothing is executed."""
    try:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            number = float(value)
        elif isinstance(value, str) and len(value) < _LONGEST_NUMBER:
            text = value.strip().lower().replace("π", "pi").replace("^", "**")
            text = re.sub(r"(?<=[\d.])\s*pi", "*pi", text)
            number = _evaluate(ast.parse(text, mode="eval").body)
        else:
            number = math.nan
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        number = math.nan
    if not math.isfinite(number):
        comma = isinstance(value, str) and "," in value
        hint = "with a decimal point, not a comma" if comma else 'such as 0.5 or "pi/2"'
        raise InputError(f"expected a finite number {hint}, got {value!r:.80}")
    return number


def _evaluate(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(value) | float(value)) if not isinstance(value, bool):
            return float(value)
        case ast.Name(id="pi"):
            return math.pi
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
    raise ValueError("not arithmetic")
