"""The commented problem files and the examples that `metroloop init` prints."""

from importlib import import_module
from pathlib import Path

from metroloop.compiler.errors import InputError, expected_names


def template(name: str) -> str:
    """A starter problem, such as "ramsey" or "chip", or an example's file, such as "scan.csv".

    An unknown name's error lists them all.
    """
    wanted = name.strip().lower()
    known = _examples() if "." in wanted else _starters()
    if (path := known.get(wanted) or known.get(wanted.replace("_", "-"))) is None:
        raise InputError(f"unknown problem '{name}'; {expected_names(wanted, known)}")
    return path.read_text(encoding="utf-8")


def _starters() -> dict[str, Path]:
    return {path.stem: path for path in (Path(__file__).parent / "templates").glob("*.toml")}


def _examples() -> dict[str, Path]:
    folder = Path(import_module("metroloop.examples").__path__[0])
    return {path.name: path for path in folder.glob("[a-z]*.*")}
