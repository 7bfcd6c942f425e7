"""The `metroloop` command. Exit status: 0 done, 2 bad input, 3 doubtful, 1 any other failure."""

import gc
import io
import logging
import signal
import sys
import threading
from typing import Any

import click

import metroloop
from metroloop.cli import analysis, devices, offline, online, scans
from metroloop.compiler.errors import InputError, MetroloopError, is_out_of_memory, text_of

#: A hint for each option that people expect, from other commands or from the problem file.
_NO_SUCH_OPTION: dict[tuple[str | None, str], str] = {
    (command, f"--{key}"): f"use --set run.{key}=N"
    for command in ("run", "study")
    for key in ("rounds", "shots", "particles", "seed")
}
#: The signals received. Libraries turn a KeyboardInterrupt into errors of their own.
_interrupts: list[int] = []
#: A lost interrupt is sent again after this long, by when the callback has returned.
_REPEAT_SECONDS = 0.05


def _interrupt(number: int, frame: object) -> None:
    _interrupts.append(number)
    raise KeyboardInterrupt


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """An interrupt is lost if it lands in a callback, as it often does while Numba compiles."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(_REPEAT_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
    elif not _interrupts:
        sys.__unraisablehook__(lost)


class _Commands(click.Group):
    """Lists its commands in the order of use, and ends a known failure with no traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.NoSuchOption as error:
            if hint := _NO_SUCH_OPTION.get((ctx.invoked_subcommand, error.option_name)):
                raise click.UsageError(
                    f"there is no {error.option_name}; {hint}", error.ctx
                ) from None
            raise
        except (Exception, KeyboardInterrupt) as error:
            if not (_interrupts or isinstance(error, MetroloopError) or is_out_of_memory(error)):
                raise
            words = "interrupted" if _interrupts else f"error: {text_of(error)}"
            print(words, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) and not _interrupts else 1)


@click.group(
    cls=_Commands,
    commands=[
        *(offline.init, offline.solve, offline.compile),
        *(online.run, online.resume, scans.analyse, devices.device, devices.check, devices.keys),
        *(analysis.study, analysis.compare, analysis.report, analysis.export),
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(metroloop.__version__, message="%(version)s")
def app() -> None:
    """Adaptive quantum metrology with hardware in the loop. Start with `metroloop init su2`."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, _interrupt)
    sys.unraisablehook = _interrupt_again
    log = logging.getLogger("metroloop")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    # Importing makes many objects and no garbage, so looking for any often only costs time.
    gc.set_threshold(50_000)
    try:
        app(prog_name="metroloop")
    finally:
        gc.freeze()
