"""The arguments and options that commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from metroloop.controller.problem import Problem


def path(text: str) -> Path:
    """The type of an option whose forgotten value would otherwise be the next option."""
    if str(text).startswith("--"):
        raise click.BadParameter(f"expected a path, got the option {text}")
    return Path(text)


folder_argument = click.argument("folder", type=Path, metavar="DIR")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."
)
strict_option = click.option(
    "--strict", is_flag=True, help="Exit with 3 if the result, or any target, is doubtful."
)
listen_option = click.option(
    "--listen", metavar="ADDRESS", help="Wait for a device here, such as tcp://127.0.0.1:5555."
)
keys_option = click.option(
    "--keys", type=path, metavar="DIR", help="CURVE keys from `metroloop keys`."
)
insecure_option = click.option(
    "--insecure", is_flag=True, help="Listen beyond this machine with no keys, open to anyone."
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster.")
_set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="SECTION.KEY=VALUE",
    help="Change a key of the problem file. Repeatable.",
)


def problem_options(command: Callable[..., None]) -> Callable[..., None]:
    """FILE and --set, for `read_problem`."""
    return click.argument("file", type=Path)(_set_option(command))


def read_problem(file: Path, settings: tuple[str, ...], *, to_solve: bool = True) -> "Problem":
    from metroloop.files.reading import load_problem, parse_settings

    problem = load_problem(file, parse_settings(settings))
    if to_solve:
        from metroloop.compiler.jit import announce_compilation

        announce_compilation()
    return problem
