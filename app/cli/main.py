"""The `metroloop` command. Exit status: 0 done, 2 bad input, 1 any other failure."""

import functools
import gc
import io
import logging
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

import metroloop
from metroloop.cli import analysis, offline, online
from metroloop.compiler.errors import InputError, MetroloopError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(metroloop.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Adaptive quantum metrology with hardware in the loop. Start with `metroloop init su2`."""


def _with_plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            command(**options)
        except (MetroloopError, KeyboardInterrupt, MemoryError) as error:
            words = "interrupted" if isinstance(error, KeyboardInterrupt) else f"error: {error}"
            print(words, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None

    return guarded


_COMMANDS: list[Callable[..., None]] = [
    offline.init,
    offline.solve,
    offline.compile,
    online.run,
    online.resume,
    online.device,
    online.check,
    online.keys,
    analysis.study,
    analysis.compare,
    analysis.report,
    analysis.export,
]
for _command in _COMMANDS:
    app.command()(_with_plain_errors(_command))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    log = logging.getLogger("metroloop")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    # Importing makes many objects and no garbage, so looking for any often only costs time.
    gc.set_threshold(50_000)
    try:
        app(prog_name="metroloop")
    finally:
        gc.freeze()
