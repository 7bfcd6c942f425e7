"""The changes to a problem that are worth trying when its model does not fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.readings.photons import SummedPoisson
from metroloop.backends.readings.signal import Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import DRIFT, PHOTONS, READOUT, T2
from metroloop.compiler.problem.priors import Gaussian, LogUniform, Prior, Uniform
from metroloop.compiler.problem.spaces import Space
from metroloop.controller.inference.edges import THETA, Edge, pressed_edges
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import PHASE, encoded_widths
from metroloop.controller.problem import Problem

#: A new prior on a logarithmic scale reaches this factor beyond the stated or the guessed value.
_ROOM = 10
#: A uniform prior is tried with this many of its widths added at an end. The smaller number comes
#: first, since a wide prior may let in aliases.
_WIDTHS = (1, 7)
#: A key is moved by this share of its new range, to see whether the residuals call for that.
_NUDGE = 0.01
#: Photon levels are sought within this factor of the stated ones.
_PHOTON_ROOM = 1.5
#: Lines are sought at least as far apart as makes so many beats in the longest exposure.
_BEATS = 4
#: A θ that moves by more than this share of its prior's width in a round cannot be followed.
_FASTEST_DRIFT = 0.05


class Cause(Enum):
    """What a cure supposes, in the words of a warning."""

    EDGE = "a prior ends too soon"
    OUTSIDE = "the truth lies outside the prior"
    PHASE = "the fringe has another phase than stated"
    T2 = "T2 is shorter or longer than stated"
    STRETCH = "the decay is not exponential"
    DEPOLARIZING = "each use of the channel is noisier than stated"
    SHAPE = "the line's shape is not as stated"
    AXIS = "the rotation's axis is off"
    BENDING = "the turn is not in proportion to the amplitude, as behind a compressed amplifier"
    LINES = "there are two lines or more"
    READOUT = "the readout is worse than declared"
    INVERTED = "the readout is inverted, or the data are upside down"
    PHOTONS = "the photon levels are not as stated"
    DRIFT = "the parameter drifts during the run"


class Cure(NamedTuple):
    """`changes` are as for `Problem.changed`. For one that frees a key, `nudged` is that key with
    a value just beside the stated one."""

    cause: Cause
    changes: Mapping[str, Any]
    nudged: tuple[str, float] | None = None

    @property
    def is_sound(self) -> bool:
        """Whether its changes describe its cause. Any other only shows that the cause is there."""
        return self.cause is not Cause.BENDING

    @property
    def suggestions(self) -> list[str]:
        return [f"{key}={_toml(value)}" for key, value in self.changes.items()]


def _toml(value: Any) -> str:
    """The value in TOML, with no space, since a shell would split the argument there."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}={_toml(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else repr(value).removesuffix(".0")


def _rounded(value: float | Array, digits: int = 2) -> Any:
    values = [float(f"{entry:.{digits}g}") for entry in np.ravel(value).tolist()]
    return values[0] if len(values) == 1 else values


def _prior(kind: str, low: Any, high: Any) -> dict[str, Any]:
    return {"kind": kind, "low": _rounded(low, 3), "high": _rounded(high, 3)}


def candidates(problem: Problem, belief: Belief, rows: Sequence[Observation]) -> list[Cure]:
    """The cures for a problem whose posterior is `belief`, with the simplest first. The problem may
    not allow some of them."""
    edges = pressed_edges(belief)
    longest = max(row.setting.exposure for row in rows)
    wider = [*_wider_priors(problem, edges)]
    repeats = max(row.setting.repeats for row in rows)
    freed = [*_freed_keys(problem, longest, repeats), *_detuning(problem, belief, rows[0])]
    sweeps_amplitude = len({dict(row.setting.knobs.others).get("amplitude") for row in rows}) > 1
    return [
        *(cure for edge in edges if edge.key != THETA for cure in _wider_nuisance(problem, edge)),
        *wider[:1],
        *(map(_against_amplitude, freed) if sweeps_amplitude else freed),
        *_of_the_readout(problem, rows[0]),
        *_lines(problem, belief, longest),
        *wider[1:],
    ]


def _against_amplitude(cure: Cure) -> Cure:
    """Against a drive's amplitude, a free phase or axis only bends the angle of the turn. That fits
    a compressed drive better, and yet gives a worse π amplitude."""
    bends = cure.cause in (Cause.PHASE, Cause.AXIS)
    return cure._replace(cause=Cause.BENDING) if bends else cure


def drift_cure(belief: Belief) -> Cure:
    """The cure that lets θ drift by an unknown step. Its prior reaches far above the error bar,
    which a drift that the model lacks can leave far below the step."""
    error = encoded_widths(belief).max()
    width = np.ptp(belief.model.prior.bounds(), axis=0).min()
    most = max(error * _ROOM, min(error * _ROOM**4, width * _FASTEST_DRIFT))
    prior = _prior("log_uniform", _rounded(min(error, most) / _ROOM, 1), _rounded(most, 1))
    return Cure(Cause.DRIFT, {f"nuisance.{DRIFT}": prior})


def _wider(prior: Prior, ends: Sequence[str], widths: int) -> dict[str, Any]:
    """The keys of a prior that change if its `ends` move outwards by so many `widths`. No end
    crosses 0, where many quantities end or repeat themselves."""
    low, high = prior.bounds()
    if isinstance(prior, Gaussian) and not (prior.low or prior.high):
        return {"std": _rounded(np.array(prior.std) * (2 + widths))}
    if "low" not in prior.to_table() and "high" not in prior.to_table():
        return {}
    if isinstance(prior, LogUniform):
        factor = _ROOM * widths
        moved = {"low": _rounded(low / factor), "high": _rounded(high * factor)}
        return {end: moved[end] for end in ends}
    step = widths * (high - low)
    lower = np.where(low >= 0, np.maximum(low - step, low / _ROOM**2), low - step)
    higher = np.where(high <= 0, np.minimum(high + step, 0), high + step)
    # A narrow prior far from 0 needs more digits, or rounding would undo the step.
    digits = 3 + max(0, int(np.log10(np.max(np.abs([low, high]) / step))))
    old = {"low": low, "high": high}
    new = {"low": lower, "high": higher}
    return {end: _rounded(new[end], digits) for end in ends if np.any(new[end] != old[end])}


def _wider_priors(problem: Problem, edges: Sequence[Edge]) -> Iterator[Cure]:
    """Wider priors for θ, even if it presses on no edge: with a truth outside the prior, another
    fringe inside may fit nearly as well."""
    if type(problem.model.particle_space) is not Space:
        return
    pressed = [edge.end for edge in edges if edge.key == THETA]
    for widths in _WIDTHS:
        ends = pressed if pressed and widths == _WIDTHS[0] else ("low", "high")
        if keys := _wider(problem.prior, ends, widths):
            yield Cure(Cause.OUTSIDE, {f"prior.{key}": value for key, value in keys.items()})


def _wider_nuisance(problem: Problem, edge: Edge) -> Iterator[Cure]:
    prior = problem.model.nuisance.keyed()[edge.key]
    if edge.key == T2 and T2 not in problem.channel.settable():
        return  # It was assumed from the device, and is no key that the user could set.
    if edge.key == PHASE and isinstance(prior, Uniform):
        table = _any_phase()
    elif edge.key == READOUT:
        table = prior.to_table() | {"high": _rounded(np.maximum(prior.bounds()[1], 0.5))}
    else:
        table = prior.to_table() | _wider(prior, [edge.end], _WIDTHS[0])
    yield Cure(Cause.EDGE, {f"nuisance.{edge.key}": table})


def _any_phase() -> dict[str, Any]:
    return {"kind": "uniform", "low": "-pi", "high": "pi"}


def _freed_keys(problem: Problem, longest: float, repeats: int) -> Iterator[Cure]:
    """The cures that make a stated key of the channel a nuisance. `longest` and `repeats` are the
    largest exposure and the most repeats in the data."""
    channel = problem.model.channel
    unknown = problem.model.columns
    free = [
        key for key in channel.settable() if key not in (*unknown, *problem.model.knobs.keyed())
    ]

    def freed(cause: Cause, key: str, prior: dict[str, Any], nudged: float | None) -> Cure:
        return Cure(cause, {f"nuisance.{key}": prior}, None if nudged is None else (key, nudged))

    def value(key: str) -> float:
        return channel.value_of(key) or 0.0

    if PHASE in free and channel.unit_of(PHASE):
        yield freed(Cause.PHASE, PHASE, _any_phase(), value(PHASE) + 2 * math.pi * _NUDGE)
    if T2 in free and longest:
        scales = (value(T2) or longest, longest)
        prior = _prior(
            "log_uniform", _rounded(min(scales) / _ROOM / 2, 1), _rounded(max(scales) * _ROOM, 1)
        )
        yield freed(Cause.T2, T2, prior, value(T2) * (1 - _NUDGE) or longest / _NUDGE)
    if "stretch" in free and (T2 in unknown or T2 not in free or value(T2)):
        yield freed(Cause.STRETCH, "stretch", _prior("uniform", 0.5, 3), value("stretch") + _NUDGE)
    for key in ("width", "rabi"):
        if key in free and value(key) and channel.unit_of(key):
            prior = _prior("log_uniform", value(key) / _ROOM, value(key) * _ROOM)
            yield freed(Cause.SHAPE, key, prior, value(key) * (1 + _NUDGE))
    if "depth" in free and "width" in channel.settable():
        yield freed(
            Cause.SHAPE, "depth", _prior("uniform", 0.001, 1), value("depth") * (1 - _NUDGE)
        )
    if "tilt" in free and channel.unit_of("tilt"):
        yield freed(Cause.AXIS, "tilt", _prior("uniform", -1, 1), None)
    if "depolarizing" in free and problem.slots.output_dim == 2 and T2 not in channel.settable():
        most = _rounded(min(1.0, max(_ROOM * value("depolarizing"), 0.5 / max(repeats, 1) ** 0.5)))
        prior = _prior("log_uniform", most / _ROOM**3, most)
        yield freed(
            Cause.DEPOLARIZING, "depolarizing", prior, value("depolarizing") + most * _NUDGE**2
        )


def _of_the_readout(problem: Problem, row: Observation) -> Iterator[Cure]:
    readout = row.readout
    unknown = problem.model.columns
    if isinstance(readout, SummedPoisson):
        if PHOTONS not in unknown:
            levels = np.array(readout.levels)
            low = _rounded(levels / _PHOTON_ROOM)
            high = _rounded(levels * _PHOTON_ROOM + levels.max() * _NUDGE)
            yield Cure(Cause.PHOTONS, {f"nuisance.{PHOTONS}": _prior("uniform", low, high)})
    elif not isinstance(readout, Uncalibrated):
        if READOUT not in unknown:
            yield Cure(
                Cause.READOUT, {f"nuisance.{READOUT}": _prior("uniform", [0, 0], [0.3, 0.3])}
            )
        yield Cure(Cause.INVERTED, {f"nuisance.{READOUT}": _prior("uniform", [0.7, 0.7], [1, 1])})


def _detuning(problem: Problem, belief: Belief, row: Observation) -> Iterator[Cure]:
    """The cure that frees the detuning of a Rabi drive. An uncalibrated signal cannot show one,
    since its scale takes up the lost contrast."""
    is_free = problem.channel.unit_of("detuning") and "detuning" not in problem.model.columns
    if is_free and not isinstance(row.readout, Uncalibrated):
        widest = _rounded(abs(float(belief.weights @ belief.encoded[:, 0])))
        yield Cure(Cause.AXIS, {"nuisance.detuning": _prior("uniform", -widest, widest)})


def _lines(problem: Problem, belief: Belief, longest: float) -> Iterator[Cure]:
    """The cures that split one line into two or three. The splitting stays below |θ|, since the two
    could otherwise change places, unless that leaves fewer than `_BEATS` beats."""
    channel = problem.channel
    if getattr(channel, "lines", None) != 1 or "splitting" in problem.model.columns or not longest:
        return
    widest = _rounded(max(abs(float(belief.weights @ belief.encoded[:, 0])), _BEATS / longest))
    for lines in (2, 3):
        prior = _prior("uniform", 0, widest)
        yield Cure(Cause.LINES, {"channel.lines": lines, "nuisance.splitting": prior})
