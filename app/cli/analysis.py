"""Commands about many runs or past runs: study, compare, report and export."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import metroloop
from metroloop.cli.terminal import File, Folder, Json, Settings, finish, read_problem, working
from metroloop.compiler.errors import InputError

Workers = Annotated[int | None, typer.Option(help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")]
_MOST_SWEEP_POINTS = 10_000


def study(
    file: File,
    exact: Annotated[bool, typer.Option("--exact", help="Enumerate the outcome tree.")] = False,
    trajectories: Annotated[
        int | None, typer.Option(metavar="N", help="Simulate this many runs instead.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep finished pieces here.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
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
    from metroloop.reporting.wording import precise

    rows = [
        (str(number), precise(score), "exact" if exact else f"{error:.2g}")
        for number, (score, error) in enumerate(zip(found.scores, found.errors, strict=True), 1)
    ]
    finish(as_json, asdict(found), [("round", "score", "error"), *rows])


def _parse_sweep(text: str) -> tuple[str, list[float]]:
    from metroloop.compiler.problem.text import parse_number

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


def compare(
    file: File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the table and plot.")],
    sweep: Annotated[
        str | None, typer.Option(metavar="KEY=LOW:HIGH:N", help="Vary a key in N even steps.")
    ] = None,
    uses: Annotated[
        int | None,
        typer.Option(help="The channel uses. Default: strategy.copies, or 2 if that is 1."),
    ] = None,
    strategies: Annotated[
        str, typer.Option(help="Which ones to compare.")
    ] = "fixed,greedy,parallel,sequential,general",
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Compare the strategies: ideal, compiled, and under the device's noise."""
    with working() as show:
        problem, steps = read_problem(file, settings), _parse_sweep(sweep) if sweep else None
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
    from metroloop.reporting.wording import comparison_table, comparison_verdicts

    headings, cells = comparison_table(found)
    after = ["", *comparison_verdicts(found), f"Wrote {', '.join(p.name for p in paths)} to {out}"]
    finish(as_json, asdict(found) | {"paths": paths}, [headings, *cells], after)


def report(
    folder: Folder,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: DIR/report.html.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page for a run or a comparison."""
    with working():
        path = metroloop.report(folder, out=out)
    finish(as_json, {"path": path}, [], [f"Wrote {path}"])


def export(
    folder: Folder,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: the run folder.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a run's rounds and posterior as CSV and NPZ."""
    with working():
        paths = metroloop.export(folder, out=out)
    finish(as_json, {"paths": paths}, [], [f"Wrote {path}" for path in paths])
