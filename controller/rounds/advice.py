"""A run's warnings: what is wrong, its likely cause, and what to change in the problem file."""

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import DRIFT, READOUT
from metroloop.controller.design.known_noise import double_counting
from metroloop.controller.inference.fringes import Fringes, two_fringes
from metroloop.controller.inference.model_check import Fault
from metroloop.controller.inference.regions import is_at_edge, uncertainty
from metroloop.controller.rounds.ledger import Ledger
from metroloop.controller.rounds.stopping import precision

#: How the warnings begin that decide a summary's verdict on the model.
MISFIT, SCATTER = "the model does not fit", "the scatter exceeds shot noise"
#: Particles for each unknown. A batch of so many shots can leave many narrow modes, and needs more.
_PARTICLES, _BATCH_PARTICLES, _BATCH = 100, 600, 100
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


def _noise(ledger: Ledger, belief: Belief) -> str:
    channel, repeats = ledger.problem.channel, ledger.problem.strategy.allowed_repeats[-1]
    if "t2" in channel.numeric_keys():
        t2 = getattr(channel, "t2", None) or repeats * max(time or 0.0 for time in channel.times)
        line = _unknown(belief, "t2", "log_uniform", t2 / _ROOM, 2 * t2)
        return f"T2 is shorter than the model has it; {line}"
    if ledger.problem.slots.output_dim != 2:
        return "the channel is noisier than stated; add that noise to its model"
    most = min(1.0, max(_ROOM * channel.depolarizing, 0.5 / repeats**0.5))
    line = _unknown(belief, "depolarizing", "log_uniform", most / _ROOM**3, most)
    return f"each use of the channel is noisier than stated; {line}"


def _cause(ledger: Ledger, fault: Fault) -> str:
    belief, channel = ledger.pipeline.belief, ledger.problem.channel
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
        return f"the contrast fades faster than predicted: {_noise(ledger, belief)}{axis}{lines}"
    if fault is Fault.BEATS:
        return (
            "the contrast comes and goes with the exposure, as it does when there are two lines; "
            'describe both in a channel of kind = "python". Or the truth lies outside the prior, '
            f"and this is another of its fringes. Or {_noise(ledger, belief)}{axis}"
        )
    if fault is Fault.OTHER and not axis:
        return f"the channel is not of the stated form, or the readout is off; {_readout(belief)}"
    readout = f"the readout is worse than declared; {_readout(belief)}"
    return (
        f"{readout}{axis}"
        if fault is Fault.READOUT
        else f"{readout}. Or {_noise(ledger, belief)}{axis}"
    )


def misfit_warnings(ledger: Ledger) -> list[str]:
    check, found = ledger.pipeline.check, []
    if fault := check.fault:
        found.append(
            f"{MISFIT} the outcomes (odds of 10^{check.evidence:.1f} against it), so "
            f"do not trust the error bar. Most likely {_cause(ledger, fault)}"
        )
    if check.impossible:
        found.append(
            f"{MISFIT}: {check.impossible} round(s) had an outcome that it gives "
            "zero probability"
            + ("" if fault else f". If the readout has errors, {_readout(ledger.pipeline.belief)}")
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


def warnings_of(ledger: Ledger) -> list[str]:
    problem, belief = ledger.problem, ledger.pipeline.belief
    found: list[str | None] = [*ledger.findings, *misfit_warnings(ledger)]
    found.append(
        _fringe_warning(belief, is_recorded=not ledger.has_own_jobs) if ledger.rounds else None
    )
    found.append(double_counting(problem, ledger.apparatus.target) if ledger.capabilities else None)
    if ledger.lost:
        found.append(f"{ledger.lost} shot(s) were lost; losses are assumed not to depend on θ")
    size, run = belief.points.shape[1], problem.run
    needed = size * (_PARTICLES if run.shots < _BATCH else _BATCH_PARTICLES)
    if size > 1 and run.particles < needed and ledger.pipeline.loop.posterior.renew:
        found.append(f"run.particles: use {needed} or more for an error bar to trust")
    if run.precision and ledger.finished and precision(belief) > run.precision:
        found.append(f"run.precision = {run.precision:g} was not reached in {ledger.rounds} rounds")
    return [warning for warning in found if warning]
