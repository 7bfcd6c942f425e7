"""A run's warnings: what is wrong, its likely cause, and what to change in the problem file."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.discrimination import Discrimination
from metroloop.controller.design.lifetimes import lifetime_warning
from metroloop.controller.design.unused_keys import unused_keys
from metroloop.controller.inference.fringes import Fringe, Fringes, parting_wait, separate_fringes
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.regions import precision
from metroloop.controller.inference.signals.levels import sides
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.advice.error_budget import bench_caveats
from metroloop.controller.rounds.cures.caveat import (
    Caveat,
    any_doubt,
    doubt,
    remark,
    stored_caveats,
)
from metroloop.controller.rounds.cures.live import live_verdict
from metroloop.controller.rounds.cures.verdict import NO_SIGNAL, Verdict
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.run import Run

#: With fewer particles than this for each unknown, the error bar is not to be trusted.
_PARTICLES = 100
#: A round of this many shots can leave many narrow modes, and then needs more particles.
_LARGE_ROUND_SHOTS = 100
_LARGE_ROUND_PARTICLES = 600
#: An error bar from fewer different values than this is itself uncertain by a quarter or more.
_LEAST_SUPPORT = 10
#: The answers under the two signs of a signal differ if they are this many error bars apart.
_SIGNS_APART = 2.0
#: Two fringes are mirror images if their sum is below this share of their distance.
_MIRRORED = 0.02


def verdict_on(run: Run, target: Estimator, *, tries_cures: bool) -> Verdict:
    """With each suggestion aimed at the target's own keys, where it has those."""
    verdict = _verdict_on(run, target, tries_cures=tries_cures)
    aimed = partial(run.problem.target.setting_for, run.loop.layout.targets[target.number])
    return verdict._replace(suggestions=[*map(aimed, verdict.suggestions)])


def _verdict_on(run: Run, target: Estimator, *, tries_cures: bool) -> Verdict:
    """A recorded scan was judged when it was read. Any rounds since then are judged anew."""
    number = target.number
    notes = run.target_notes[number] if run.target_notes else {}
    stored = stored_caveats(notes.get("warnings", ()), is_doubtful=notes.get("is_doubtful", False))
    of_scan = Verdict(stored, notes.get("suggestions", ()), notes.get("misfit", 0.0))
    if notes.get("shots", 0) == run.ledger.tallies[number].shots:
        return of_scan
    live = live_verdict(target, run.checks[number], tries_cures=tries_cures)
    warnings = [*dict.fromkeys([*of_scan.warnings, *live.warnings])]
    return Verdict(warnings, live.suggestions or of_scan.suggestions, of_scan.misfit)


def _row_to_add(fringes: Fringes, size: int, wait: float | None) -> str:
    first, second = fringes.points[:, :size]
    if np.linalg.norm(first + second) < _MIRRORED * np.linalg.norm(first - second):
        return (
            "these rows cannot tell the sign. If you know it, set prior.low = 0 or prior.high = 0; "
            "else add rows with another last gate, such as `rz(pi/2) sx`"
        )
    row = f"a row with a wait of {wait:.3g}" if wait else "rows of other settings"
    return f"a narrower prior, or {row}, may tell them apart"


def _listed(solutions: list[Fringe], belief: Belief) -> str:
    in_words = belief.model.parameters.in_words
    *others, last = (
        f"{in_words(each.estimate, each.uncertainty)} ({each.weight:.0%})" for each in solutions
    )
    return f"{', '.join(others)} and {last}"


def _sign_warning(posterior: Posterior) -> str | None:
    if (levels := posterior.levels) is None or len(both := sides(levels)) < 2:
        return None
    first, second = (Fringe.of(*side) for side in sorted(both, key=lambda side: -side[0]))
    space = posterior.belief.model.space
    errors = np.hypot(first.uncertainty, second.uncertainty)
    offsets = space.offsets(np.array([second.estimate]), np.array(first.estimate))
    if np.all(np.abs(offsets) <= _SIGNS_APART * errors):
        return None
    answers = _listed([first, second], posterior.belief)
    return (
        f"the signal's sign is not known, which leaves two answers: {answers}; "
        "a narrower prior, or readings of |0> and |1> alone (0 repeats), may tell them apart"
    )


def _fringe_warning(target: Estimator, *, is_recorded: bool) -> str | None:
    belief = target.belief
    if (fringes := separate_fringes(belief)) is None:
        return None
    wait = parting_wait(belief, fringes.points)
    count = len(fringes.solutions)
    if is_recorded:
        cure = _row_to_add(fringes, belief.model.size, wait)
    elif wait:
        cure = f"a wait of {wait:.3g} in channel.time would tell them apart"
    else:
        cure = "more rounds, other repeats or a narrower prior may tell them apart"
    places = _listed(fringes.solutions, belief)
    return f"{'two' if count == 2 else count} fringes remain, at {places}; {cure}"


def _collapse_warning(posterior: Posterior) -> str | None:
    if (support := posterior.support) >= _LEAST_SUPPORT:
        return None
    if isinstance(posterior.belief.model.cost, Discrimination):  # That is the aim.
        return None
    few = f"the posterior has collapsed to about {support:.0f} value(s) of θ"
    if posterior.belief.model.prior.is_discrete:
        return (
            f"{few}, so its error bar holds only if θ is exactly one of the prior's points. "
            "If they are draws from a density, set prior.discrete = false"
        )
    return f"{few}, so do not trust the error bar; raise run.particles, or narrow the prior"


def _particles_warning(problem: Problem, posterior: Posterior) -> str | None:
    unknowns = posterior.belief.points.shape[1]
    run = problem.run
    needed = unknowns * (
        _PARTICLES if run.most_shots < _LARGE_ROUND_SHOTS else _LARGE_ROUND_PARTICLES
    )
    if unknowns == 1 or run.particles >= needed or posterior.renewal.points_are_exact:
        return None
    return f"run.particles: use {needed} or more for an error bar to trust"


def warnings_of(run: Run, target: Estimator, verdict: Verdict) -> list[Caveat]:
    doubts = filter(None, _doubts(run, target, verdict))
    warnings = [*run.findings, *verdict.warnings, *map(doubt, doubts)]
    # Under a model that is in doubt, the fitted imperfections mean nothing.
    if run.ledger.tallies[target.number].shots and not any_doubt(warnings):
        warnings += bench_caveats(target)
    return [*warnings, *map(remark, filter(None, _remarks(run, target)))]


def _doubts(run: Run, target: Estimator, verdict: Verdict) -> Iterator[str | None]:
    """Reasons not to use the estimate, beyond those of the verdict."""
    tally = run.ledger.tallies[target.number]
    if target.is_silent:
        yield f"it lost {target.lost_in_a_row} jobs in a row, and was given up as dead"
    if tally.shots and not any(NO_SIGNAL in warning.text for warning in verdict.warnings):
        yield _sign_warning(target.posterior)
        yield _fringe_warning(target, is_recorded=not run.ledger.has_own_jobs)
        yield _collapse_warning(target.posterior)


def _remarks(run: Run, target: Estimator) -> Iterator[str | None]:
    problem = target.problem
    if run.capabilities:
        yield lifetime_warning(problem, target.apparatus.target)
    if run.ledger.has_own_jobs:
        yield from unused_keys(problem, target.apparatus)
    if lost := run.ledger.tallies[target.number].lost:
        yield f"{lost} shot(s) were lost; losses are assumed not to depend on θ"
    yield from run.timing.keeper.warnings
    yield _particles_warning(problem, target.posterior)
    wanted = problem.run.precision
    if wanted and run.has_ended() and precision(target.belief) > wanted:
        yield f"run.precision = {wanted:g} was not reached in {run.rounds} rounds"
