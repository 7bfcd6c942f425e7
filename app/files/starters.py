"""The commented problem files that `metroloop init` prints."""

from importlib.resources import files

from metroloop.compiler.errors import InputError, expected_names


def template(name: str) -> str:
    """A starter problem, such as "ramsey" or "chip". An unknown name's error lists them all."""
    folder = files(__package__) / "templates"
    known = {entry.name.removesuffix(".toml"): entry for entry in folder.iterdir()}
    if (wanted := name.strip().lower().replace("_", "-")) not in known:
        raise InputError(f"unknown problem '{name}'; {expected_names(wanted, known)}")
    return known[wanted].read_text(encoding="utf-8")
