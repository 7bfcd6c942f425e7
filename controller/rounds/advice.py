"""A run's warnings: what is wrong, its likely cause, and what to change in the problem file."""

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import DRIFT, READOUT
from metroloop.controller.design.lifetimes import lifetime_warning
from metroloop.controller.design.unused_keys import unused_keys
from metroloop.controller.inference.check.faults import Fault
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.fringes import Fringes, two_fringes
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.regions import is_at_edge, precision, uncertainty
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.ledger import Ledger

#: How the warnings begin that decide a summary's verdict on the model.
MISFIT, SCATTER = "the model does not fit", "the scatter exceeds shot noise"
#: Particles for each unknown. A batch of so many shots can leave many narrow modes, and needs more.
_PARTICLES, _BATCH_PARTICLES, _BATCH = 100, 600, 100
#: An error bar from fewer different values than this is itself uncertain by a quarter or more.
_LEAST_SUPPORT = 10
#: A suggested prior reaches this factor beyond the stated or the guessed value.
_ROOM = 10
#: Two fringes are mirror images if their sum is below this share of their distance.
_MIRRORED = 0.02


def _unknown(belief: Belief, key: str, kind: str, low: object, high: object) -> str:
    if key in belief.model.columns:
        return f"widen the prior of `{key}` under [nuisance]"
    ends = [f"{end:.2g}" if isinstance(end, float) else end for end in (low, high)]
    return f'add under [nuisance]: {key} = {{ kind = "{kind}", low = {ends[0]}, high = {ends[1]} }}'


def _readout(belief: Belief) -> str:
    return _unknown(belief, READOUT, "uniform", [0, 0], [0.3, 0.3])


def _noise(problem: Problem, belief: Belief) -> str:
    channel, repeats = problem.channel, problem.strategy.allowed_repeats[-1]
    if "t2" in channel.numeric_keys():
        t2 = getattr(channel, "t2", None) or repeats * max(time or 0.0 for time in channel.times)
        line = _unknown(belief, "t2", "log_uniform", t2 / _ROOM, 2 * t2)
        return f"T2 is shorter than the model has it; {line}"
    if problem.slots.output_dim != 2:
        return "the channel is noisier than stated; add that noise to its model"
    most = min(1.0, max(_ROOM * channel.depolarizing, 0.5 / repeats**0.5))
    line = _unknown(belief, "depolarizing", "log_uniform", most / _ROOM**3, most)
    return f"each use of the channel is noisier than stated; {line}"


def _cause(problem: Problem, belief: Belief, fault: Fault) -> str:
    channel = problem.channel
    step = float(uncertainty(belief).max())
    axis = ""
    if "tilt" in channel.numeric_keys():
        axis = f". Or the gate's axis is off; {_unknown(belief, 'tilt', 'uniform', -0.3, 0.3)}"
    if fault is Fault.INVERTED:
        return (
            "the readout is inverted: 0 is read as 1 and 1 as 0; swap them in the device, or "
            "measure that with calibration_shots = 1000 under [run]"
        )
    if is_at_edge(belief):
        return "the truth may lie outside the prior; widen prior.low and prior.high"
    if fault in (Fault.TREND, Fault.JUMP):
        line = _unknown(belief, DRIFT, "log_uniform", step / _ROOM, step * _ROOM)
        return f"the parameter drifts during the run; {line}"
    if fault is Fault.FADING:
        lines = ". Two close lines would look like that too" if channel.times[0] else ""
        return f"the contrast fades faster than predicted: {_noise(problem, belief)}{axis}{lines}"
    if fault is Fault.BEATS:
        return (
            "the contrast comes and goes with the exposure, as it does when there are two lines; "
            'describe both in a channel of kind = "python". Or the truth lies outside the prior, '
            f"and this is another of its fringes. Or {_noise(problem, belief)}{axis}"
        )
    if fault is Fault.OTHER and not axis:
        return f"the channel is not of the stated form, or the readout is off; {_readout(belief)}"
    readout = f"the readout is worse than declared; {_readout(belief)}"
    return (
        f"{readout}{axis}"
        if fault is Fault.READOUT
        else f"{readout}. Or {_noise(problem, belief)}{axis}"
    )


def misfit_warnings(target: Estimator, check: ModelCheck) -> list[str]:
    belief, found = target.belief, []
    if fault := check.fault:
        found.append(
            f"{MISFIT} the outcomes (odds of 10^{check.misfit:.1f} against it), so "
            f"do not trust the error bar. Most likely {_cause(target.problem, belief, fault)}"
        )
    if check.impossible:
        found.append(
            f"{MISFIT}: {check.impossible} round(s) had an outcome that it gives "
            "zero probability"
            + ("" if fault else f". If the readout has errors, {_readout(belief)}")
        )
    return found


def _row_to_add(fringes: Fringes, size: int) -> str:
    first, second = fringes.points[:, :size]
    if np.linalg.norm(first + second) < _MIRRORED * np.linalg.norm(first - second):
        return (
            "these rows cannot tell the sign. If you know it, set prior.low = 0 or prior.high = 0; "
            "else add rows with another last gate, such as `rz(pi/2) sx`"
        )
    row = f"a row with a wait of {fringes.wait:.3g}" if fringes.wait else "rows of other settings"
    return f"a narrower prior, or {row}, may tell them apart"


def _fringe_warning(belief: Belief, *, is_recorded: bool) -> str | None:
    if (fringes := two_fringes(belief)) is None:
        return None
    places = [", ".join(f"{value:.6g}" for value in p[: belief.model.size]) for p in fringes.points]
    both = " and ".join(
        f"{place} ({weight:.0%})" for place, weight in zip(places, fringes.weights, strict=True)
    )
    if is_recorded:
        cure = _row_to_add(fringes, belief.model.size)
    elif fringes.wait:
        cure = f"a wait of {fringes.wait:.3g} in channel.time would tell them apart"
    else:
        cure = "more rounds, other repeats or a narrower prior may tell them apart"
    return f"two fringes remain, near {both}; {cure}"


def _collapse_warning(posterior: Posterior) -> str | None:
    if (support := posterior.support) >= _LEAST_SUPPORT:
        return None
    few = f"the posterior has collapsed to about {support:.0f} value(s) of θ"
    if posterior.belief.model.prior.is_discrete:
        return (
            f"{few}, so its error bar holds only if θ is exactly one of the prior's points. "
            "If they are draws from a density, set prior.discrete = false"
        )
    return f"{few}, so do not trust the error bar; raise run.particles, or narrow the prior"


def _particles_warning(problem: Problem, posterior: Posterior) -> str | None:
    unknowns, run = posterior.belief.points.shape[1], problem.run
    needed = unknowns * (_PARTICLES if run.most_shots < _BATCH else _BATCH_PARTICLES)
    if unknowns == 1 or run.particles >= needed or posterior.renewal.points_are_exact:
        return None
    return f"run.particles: use {needed} or more for an error bar to trust"


def warnings_of(ledger: Ledger, target: Estimator, check: ModelCheck) -> list[str]:
    problem, belief, run = target.problem, target.belief, target.problem.run
    found: list[str | None] = [*ledger.findings, *misfit_warnings(target, check)]
    tally = ledger.tallies[target.number]
    if target.is_silent:
        found.append(f"it lost {tally.lost_in_a_row} jobs in a row, and was given up as dead")
    if tally.shots:
        found.append(_fringe_warning(belief, is_recorded=not ledger.has_own_jobs))
        found.append(_collapse_warning(target.posterior))
    if ledger.capabilities:
        found.append(lifetime_warning(problem, ledger.apparatuses[target.number].target))
    if ledger.has_own_jobs:
        found += unused_keys(problem, ledger.apparatuses[target.number])
    if tally.lost:
        found.append(f"{tally.lost} shot(s) were lost; losses are assumed not to depend on θ")
    found.append(_particles_warning(problem, target.posterior))
    if run.precision and ledger.finished and precision(belief) > run.precision:
        found.append(f"run.precision = {run.precision:g} was not reached in {ledger.rounds} rounds")
    return [warning for warning in found if warning]
