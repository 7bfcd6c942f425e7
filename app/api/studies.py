"""Many simulated runs: which strategy is worth it, and how much of it survives on a device."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path

from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.schema.text import normal_name, parse_number
from metroloop.compiler.testers.solve import silent
from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.disk import PathLike, make_folder
from metroloop.controller.studies.comparison import STRATEGIES, Comparison, compare_strategies
from metroloop.controller.studies.ensemble_comparison import compare_ensembles
from metroloop.controller.studies.pieces import PieceRunner
from metroloop.controller.studies.tree import Study, run_study

_Progress = Callable[[str], None] | None


def _runner(
    out: PathLike | None, workers: int | None, scheduler: str | None, progress: _Progress
) -> PieceRunner:
    # Without `out`, the cache is only a convenience, and a user may have no home folder for it.
    with nullcontext() if out else suppress(InputError, RuntimeError):
        root = out or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "metroloop")
        folder = Path(root) / "pieces"
        make_folder(folder)
        return PieceRunner(workers, scheduler, folder, bool(out), progress or silent)
    return PieceRunner(workers, scheduler, None, False, progress or silent)


def study(
    problem: Problem,
    *,
    trajectories: int | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: _Progress = None,
) -> Study:
    """The mean score after each round: exact, or over `trajectories` truths drawn from the prior.

    It runs on `workers` local processes (all cores by default) or on a Dask `scheduler`, with the
    same result. Finished pieces are saved under `out`, or for as long as needed in the user's
    cache, so the same call continues an interrupted study.

    >>> import metroloop as ml
    >>> problem = ml.Problem(ml.SU2(), ml.Haar(), ml.Fidelity(), run=ml.RunSettings(rounds=2))
    >>> [round(score, 5) for score in ml.study(problem).scores]
    [0.5, 0.625]
    """
    require_problem(problem)
    return run_study(problem, trajectories, _runner(out, workers, scheduler, progress))


def compare(
    problem: Problem,
    *,
    uses: int | None = None,
    sweep: tuple[str, Iterable[float]] | None = None,
    strategies: Sequence[str] = STRATEGIES,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: _Progress = None,
) -> Comparison:
    """Fixed, greedy, parallel, sequential and general for `uses` channel uses.

    `uses` defaults to `strategy.copies`, or 2 if that is 1. `sweep` is a key and its values, such
    as ("channel.damping", [0, 0.5]). The other options are those of `study`; `export` writes the
    result's table and figure. An ensemble is compared by its twists, with the coherent state, the
    GHZ state and the optimum, against the number of atoms unless another key is swept.
    """
    require_problem(problem)
    names = list(dict.fromkeys(map(normal_name, strategies)))
    for name in names or [""]:
        if name not in STRATEGIES:
            raise InputError(f"unknown strategy '{name}'; {expected_names(name, STRATEGIES)}")
    steps = None
    if sweep:
        key, given = sweep
        if not (values := list(dict.fromkeys(map(parse_number, given)))):
            raise InputError("--sweep: expected at least one value")
        steps = key.strip().lower(), values
    runner = _runner(out, workers, scheduler, progress)
    if problem.slots.kind == "ensemble":
        if tuple(names) != STRATEGIES:
            raise InputError("--strategies: an ensemble is compared with its own baselines")
        return compare_ensembles(problem.alone, uses, steps, runner)
    return compare_strategies(problem.alone, uses, steps, names, runner)
