"""Commands that drive a device: run and resume."""

import os
import sys
import time
from functools import cache
from pathlib import Path

import click

import metroloop
from metroloop.cli.options import (
    folder_argument,
    insecure_option,
    json_option,
    keys_option,
    listen_option,
    path,
    problem_options,
    read_problem,
    scheduler_option,
    strict_option,
)
from metroloop.cli.terminal import finish, working
from metroloop.compiler import limits

#: The exit status for a result that should not be used.
EXIT_DOUBTFUL = 3

out_option = click.option(
    "--out", type=path, metavar="DIR", help="The run folder. Default: a new one in runs/."
)
_workers_option = click.option(
    "--workers", type=int, metavar="N", help="Local processes for the targets of a chip."
)


def new_folder(file: Path) -> Path:
    return Path("runs", f"{file.stem}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}")


def progress_line(progress: "metroloop.Progress", problem: "metroloop.Problem") -> str:
    """The round and the estimate so far."""
    end = f"/{progress.total_rounds}" if progress.total_rounds < limits.ROUNDS else ""
    if progress.pending > 1 or not progress.rounds:
        state = f"round {progress.rounds + 1}{end}: {progress.pending} job(s) out"
    else:
        state = f"round {progress.rounds}{end}, {progress.uses} uses"
    if progress.targets:
        return f"{state}; {progress.finished_targets} of {progress.targets} targets are done"
    theta = problem.model.parameters.in_words(progress.estimate, progress.uncertainty)
    return f"{state}  θ = {theta}"


def summarise(
    result: "metroloop.RunResult", problem: "metroloop.Problem", *, as_json: bool, strict: bool
) -> None:
    from metroloop.reporting.chip.wording import summary_of

    rows = [*summary_of(result, problem), ("Folder", str(result.folder))]
    finish(as_json, result.to_data(), rows)
    if strict and result.doubtful:
        sys.exit(EXIT_DOUBTFUL)


@click.command()
@out_option
@click.option("--plan", type=path, metavar="DIR", help="Follow a plan from `compile --rounds`.")
@listen_option
@keys_option
@insecure_option
@_workers_option
@scheduler_option
@problem_options
@json_option
@strict_option
def run(
    file: Path,
    settings: tuple[str, ...],
    out: Path | None,
    plan: Path | None,
    listen: str | None,
    keys: Path | None,
    insecure: bool,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    strict: bool,
) -> None:
    """Run the adaptive loop. Without --listen, the file's device is started for it."""
    out = out or new_folder(file)
    with working() as show:
        problem = read_problem(file, settings)
        show("starting")
        result = metroloop.run(
            problem,
            out=out,
            plan=plan,
            listen=listen,
            keys=keys,
            insecure=insecure,
            progress=lambda progress: show(progress_line(progress, problem)),
            workers=workers,
            scheduler=scheduler,
        )
    summarise(result, problem, as_json=as_json, strict=strict)


@click.command()
@folder_argument
@click.option("--rounds", type=int, metavar="N", help="Extend the run to N rounds in all.")
@listen_option
@keys_option
@insecure_option
@click.option(
    "--timeout", type=click.FloatRange(0), metavar="S", help="Seconds to wait for a silent device."
)
@json_option
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="run.KEY=VALUE",
    help="After `analyse`: set the circuits, shots or budget of the new rounds. Repeatable.",
)
@_workers_option
@scheduler_option
@strict_option
def resume(
    folder: Path,
    rounds: int | None,
    listen: str | None,
    keys: Path | None,
    insecure: bool,
    timeout: float | None,
    settings: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    strict: bool,
) -> None:
    """Continue a stopped run, or print a finished one's result."""
    from metroloop.controller.record.stored_run import stored_problem
    from metroloop.files.reading import parse_settings

    @cache
    def stored() -> "metroloop.Problem":
        """Looked up once the run goes on, so that `resume` is the first to judge the input."""
        return stored_problem(folder)

    with working() as show:
        result = metroloop.resume(
            folder,
            rounds=rounds,
            listen=listen,
            keys=keys,
            insecure=insecure,
            timeout=timeout,
            changes=parse_settings(settings),
            workers=workers,
            scheduler=scheduler,
            progress=lambda progress: show(progress_line(progress, stored())),
        )
        problem = stored_problem(folder)  # With the rounds and the changes that were just stored.
    summarise(result, problem, as_json=as_json, strict=strict)
