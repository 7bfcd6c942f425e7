"""Commands about many runs or past runs: study, compare, report and export."""

import os
import re
from dataclasses import asdict
from pathlib import Path

import click

import metroloop
from metroloop.cli.options import (
    folder_argument,
    json_option,
    path,
    problem_options,
    read_problem,
    scheduler_option,
)
from metroloop.cli.terminal import finish, working
from metroloop.compiler.errors import InputError

_workers_option = click.option(
    "--workers", type=int, metavar="N", help="Local processes. Default: one for each core."
)
#: Each point solves every strategy, so more than this many is a typing error.
_MOST_SWEEP_POINTS = 10_000
#: A watcher takes only the processor time that the run and its device leave.
_LOWEST_PRIORITY = 19


@click.command()
@click.option("--exact", is_flag=True, help="Enumerate the outcome tree.")
@click.option("--trajectories", type=int, metavar="N", help="Simulate this many runs instead.")
@click.option("--out", type=path, metavar="DIR", help="Keep finished pieces here.")
@_workers_option
@scheduler_option
@problem_options
@json_option
def study(
    file: Path,
    settings: tuple[str, ...],
    exact: bool,
    trajectories: int | None,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Find the mean score after each round."""
    if exact == (trajectories is not None):
        raise InputError("study needs either --exact or --trajectories N")
    with working() as show:
        problem = read_problem(file, settings)
        found = metroloop.study(
            problem,
            trajectories=trajectories,
            out=out,
            workers=workers,
            scheduler=scheduler,
            progress=show,
        )
    from metroloop.reporting.wording import study_table

    headings, cells = study_table(found)
    finish(as_json, asdict(found), [headings, *cells])


def _parse_sweep(text: str) -> tuple[str, list[float]]:
    from metroloop.compiler.schema.text import parse_number

    key, _, span = text.partition("=")
    try:
        low, high, count = map(parse_number, span.split(":"))
        if not (count.is_integer() and 1 <= count <= _MOST_SWEEP_POINTS):
            raise ValueError
    except ValueError:
        raise InputError(
            f"--sweep: expected KEY=LOW:HIGH:N with N from 1 to {_MOST_SWEEP_POINTS}, such as "
            f"channel.damping=0:1:11, got {text!r}"
        ) from None
    steps = [low + (high - low) * n / max(count - 1, 1) for n in range(int(count))]
    return key, [float(f"{step:.15g}") for step in steps]


@click.command()
@click.option(
    "--out", type=path, required=True, metavar="DIR", help="Where to write the table and plot."
)
@click.option("--sweep", metavar="KEY=LOW:HIGH:N", help="Vary a key in N even steps.")
@click.option(
    "--uses",
    type=int,
    metavar="N",
    help="The channel uses. Default: strategy.copies, or 2 if that is 1.",
)
@click.option(
    "--strategies",
    default="fixed,greedy,parallel,sequential,general",
    show_default=True,
    metavar="NAMES",
    help="Which ones to compare.",
)
@_workers_option
@scheduler_option
@problem_options
@json_option
def compare(
    file: Path,
    settings: tuple[str, ...],
    out: Path,
    sweep: str | None,
    uses: int | None,
    strategies: str,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Compare the strategies: ideal, compiled, and under noise."""
    with working() as show:
        problem = read_problem(file, settings)
        steps = _parse_sweep(sweep) if sweep else None
        found = metroloop.compare(
            problem,
            uses=uses,
            sweep=steps,
            strategies=strategies.split(","),
            out=out,
            workers=workers,
            scheduler=scheduler,
            progress=show,
        )
        paths = metroloop.export(found, out=out)
    from metroloop.reporting.comparison.wording import comparison_table, comparison_verdicts

    headings, cells = comparison_table(found)
    after = ["", *comparison_verdicts(found), f"Wrote {', '.join(p.name for p in paths)} to {out}"]
    finish(as_json, asdict(found) | {"paths": paths}, [headings, *cells], after)


@click.command()
@folder_argument
@click.option("--out", type=path, metavar="FILE", help="Default: DIR/report.html.")
@click.option("--watch", is_flag=True, help="Keep the page current until the run is finished.")
@click.option(
    "--target", metavar="QUBITS", help="Of a chip, show only this target: 3, 3,4 or its name."
)
@json_option
def report(folder: Path, out: Path | None, watch: bool, target: str | None, as_json: bool) -> None:
    """Write one self-contained HTML page for a run or a comparison."""
    if watch and hasattr(os, "nice"):
        os.nice(_LOWEST_PRIORITY)
    with working():
        if target is None:
            path = metroloop.report(folder, out=out, watch=watch)
        else:
            path = _report_target(folder, target, out, watch=watch)
    finish(as_json, {"path": path}, [], [f"Wrote {path}"])


def _report_target(folder: Path, text: str, out: Path | None, *, watch: bool) -> Path:
    if watch:
        raise InputError("--target cannot be watched; watch the whole chip")
    run = metroloop.load_run(folder)
    named = [target.target for target in run.result.targets if target.name == text]
    if not (named or re.fullmatch(r"\s*\d{1,5}\s*([,-]\s*\d{1,5}\s*)?", text)):
        raise InputError(
            f"--target: expected a qubit, a pair such as 3,4, or a target's name; got {text!r:.40}"
        )
    qubits = named[0] if named else [int(number) for number in re.findall(r"\d+", text)]
    own = folder / f"report-{'-'.join(map(str, qubits))}.html"
    return metroloop.report(run.of_target(qubits), out=out or own)


@click.command()
@folder_argument
@click.option("--out", type=path, metavar="DIR", help="Default: the run folder.")
@json_option
def export(folder: Path, out: Path | None, as_json: bool) -> None:
    """Write a run's rounds and posterior as CSV and NPZ."""
    with working():
        paths = metroloop.export(folder, out=out)
    finish(as_json, {"paths": paths}, [], [f"Wrote {path}" for path in paths])
