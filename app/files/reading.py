"""Problem files, and the `--set` values that amend them."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.text import decode, normal_name, read_bytes
from metroloop.controller.problem import Problem

PROBLEM_FORMAT = 1
_TYPOGRAPHY = str.maketrans("“”„‘’", '"""\'\'')


class _FilesAndRuns(Files):
    def posterior_of(self, folder: str) -> bytes:
        from metroloop.controller.record.stored_run import load_run

        return load_run(self.folder / folder).as_prior().content


def load_problem(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file. `changes` maps "section.key" to a value, as `--set` does.

    Raises an InputError that names the key, what was expected, and the nearest name.
    """
    file = Path(path)
    if "\n" in str(file):
        raise InputError("expected the name of a problem file, not its text; write that to a file")
    text = decode(read_bytes(file, max_bytes=limits.PROBLEM_FILE_BYTES), str(file))
    tables = _normalised(_parse(_without_fences(text), str(file)), "")
    if (found := tables.pop("format", PROBLEM_FORMAT)) != PROBLEM_FORMAT:
        raise InputError(f"format: this release reads problem files of format 1, not {found!r}")
    tables = {n: _normalised(t, f"{n}.") if isinstance(t, dict) else t for n, t in tables.items()}
    for name, value in (changes or {}).items():
        _amend(tables, name, value)
    return Problem.from_tables(tables, _FilesAndRuns(file.parent))


def _without_fences(text: str) -> str:
    """A file that was copied from a manual or a chat may keep Markdown's fences around it. Their
    lines are emptied and not removed, so that an error's line number stays true."""
    if not text.lstrip().startswith("```"):
        return text
    return re.sub(r"(?m)^[ \t]*```\w*[ \t]*(?=\r?$)", "", text)


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        fault = error
    try:  # Word processors and mail replace quotation marks.
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except (ValueError, RecursionError):
        pass
    place = re.search(r"\(at line (\d+), column \d+\)$", str(fault))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    shown = "".join(char for char in line.strip()[:120] if char.isprintable())
    hint = ""
    if re.search(r"=\s*[-+]?\d+,\d", shown):
        hint = "\n    write numbers with a decimal point, not a comma"
    elif re.search(r"=[^\"'#]*([a-zπ*/]|[^\d]\.\d)", shown, re.IGNORECASE):
        hint = '\n    words and expressions need quotes, as in kind = "su2" or high = "2*pi"'
    raise InputError(
        f"{name} is not valid TOML: {fault}" + (f"\n    {shown}{hint}" if shown else "")
    )


def _normalised(table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in table.items():
        if (name := normal_name(key)) in result:
            raise InputError(f"{prefix}{name}: given twice, in different spellings")
        result[name] = value
    return result


def _amend(tables: dict[str, Any], name: str, value: Any) -> None:
    """Set the key "section.key", or one inside it, as in "nuisance.t2.high"."""
    section, _, rest = name.partition(".")
    key, *deeper = rest.split(".")
    if not section.strip() or not key.strip():
        raise InputError(f"--set: expected section.key=value, got the key {name!r}")
    parts = [normal_name(section), normal_name(key)] + [part.strip() for part in deeper]
    *path, last = parts
    table = tables
    for part in path:
        if not isinstance(table := table.setdefault(part, {}), dict):
            raise InputError(f"--set {name}: '{part}' is a value, not a table")
    table[next((key for key in table if key.lower() == last.lower()), last)] = value


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """`section.key=value` pairs, each a TOML value or a bare word."""
    changes = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set: expected section.key=value, got {setting!r}")
        changes[name.strip()] = _value(text.strip())
    return changes


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if re.fullmatch(r"\[[^\[\]]*\]", text):
            return [_value(entry.strip()) for entry in text[1:-1].split(",")]
        return {"true": True, "false": False}.get(text.lower(), text)
