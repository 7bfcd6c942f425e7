"""The search for the best interferometer with a given number of twists."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.fringes import (
    AtomReadout,
    coherent_chances,
    even_angles,
    highest_harmonic,
)
from metroloop.compiler.ensembles.rotation import NoisyRotation
from metroloop.compiler.ensembles.stakes import Stakes
from metroloop.compiler.ensembles.twists import ABOUT_X, Counting, Interferometer
from metroloop.compiler.testers.solve import Report

#: The azimuths of the readout that are tried on a coherent state, before the best is climbed from.
_AZIMUTHS = 16
#: If the noise has an axis of its own, so many random circuits are tried too.
_TILTED_TRIES = 200
#: A start lies this far off the equator, where the gradient may vanish by symmetry alone.
_OFF_EQUATOR = 0.02
#: How many circuits are still in the race at each stage, and the steps that each of them takes.
_RACE = (48, 40), (14, 90), (4, 400)
#: The work, as `Counting` reckons it, for each number of twists. It limits the race of a large
#: ensemble to about half a minute.
_WORK = 4e10
#: The random starts for each one that makes GHZ.
_RANDOM_STARTS = 7
#: A climb has ended if no slope of its objective is larger than this.
_FLAT = 1e-5


class Scored(NamedTuple):
    circuit: Interferometer
    gain: float


def _odds(gain: float, loss: float) -> tuple[float, float]:
    """ln(loss left / gain), which is of order 1 however sharp the belief is, and its slope."""
    gain = max(gain, 1e-30 * loss, 1e-300)
    left = max(loss - gain, 1e-15 * loss, 1e-300)
    return float(np.log(left / gain)), -1 / left - 1 / gain


def best_coherent(
    stakes: Stakes, harmonics: Array, rotation: NoisyRotation, misreading: AtomReadout
) -> Scored:
    """The best circuit with no twist, which sets the standard quantum limit."""
    atoms = harmonics.shape[1] - 1
    highest = highest_harmonic(atoms)
    angles = even_angles(highest)
    # These weights on even angles have the same low harmonics as the belief.
    weights = np.fft.irfft(harmonics[:, : highest + 1].conj(), len(angles)).T

    def scored(turns: Array) -> Scored:
        circuit = Interferometer.without_twists(atoms, turns)
        moments = coherent_chances(circuit, rotation, misreading, angles) @ weights
        return Scored(circuit, stakes.of_outcomes(moments)[0])

    polar = np.pi / 2 + _OFF_EQUATOR
    # Where the belief's mean angle is undone, these would put the atoms in the middle of a fringe.
    middle = np.pi / 2 - np.angle(-harmonics[1, 1])
    azimuths = middle + np.linspace(0, 2 * np.pi, _AZIMUTHS, endpoint=False)
    starts = [np.array([polar, 0, azimuth, polar]) for azimuth in azimuths]
    if rotation.tilt:
        starts += [*np.random.default_rng(0).uniform(-np.pi, np.pi, (_TILTED_TRIES, 4))]
    starts.sort(key=lambda turns: -scored(turns).gain)
    ends = [
        scipy.optimize.minimize(
            lambda turns: _odds(scored(turns).gain, stakes.loss)[0], start, method="L-BFGS-B"
        ).x
        for start in starts[: _RACE[1][0] if rotation.tilt else 1]
    ]
    return max(map(scored, ends), key=lambda each: each.gain)


def climbed(counting: Counting, circuit: Interferometer, steps: int) -> Scored:
    """The best circuit that is seen in so many steps of BFGS from this one."""
    best = Scored(circuit, -np.inf)

    def objective(vector: Array) -> tuple[float, Array]:
        nonlocal best
        tried = circuit.at(vector)
        gain, gradient = counting.value(tried)
        if gain > best.gain:
            best = Scored(tried, gain)
        odds, slope = _odds(gain, counting.stakes.loss)
        return odds, slope * gradient

    options = {"maxiter": steps, "gtol": _FLAT}
    scipy.optimize.minimize(objective, circuit.vector, jac=True, method="BFGS", options=options)
    return best


def ladder_to(twists: tuple[int, int]) -> list[tuple[int, int]]:
    """From no twists to these, one more at a time, and in turn before and after the slot."""
    before, after = twists
    if not (before or after):
        return [(0, 0)]
    fewer = (before - 1, after) if before > after else (before, after - 1)
    return [*ladder_to(fewer), twists]


def _starts(smaller: Interferometer, twists: tuple[int, int]) -> Iterator[Interferometer]:
    """The circuit with one twist less; then in turn a random one, and that with a weak twist."""
    rng = np.random.default_rng([*twists])
    padded = smaller.padded(twists)
    yield padded
    for fresh in random_starts(padded, rng):
        yield fresh
        if twists[0] > smaller.twists[0]:
            layers = _with_weak_twist(smaller.before[:-1], smaller.atoms, rng)
            yield replace(smaller, before=np.vstack([layers, smaller.before[-1:]]))
        else:
            yield replace(smaller, after=_with_weak_twist(smaller.after, smaller.atoms, rng))


def random_starts(like: Interferometer, rng: np.random.Generator) -> Iterator[Interferometer]:
    """Circuits of this shape that start on the equator. Now and then, one of them makes GHZ."""
    while True:
        yield _ghz(like, rng)
        for _ in range(_RANDOM_STARTS):
            vector = rng.uniform(-np.pi, np.pi, len(like.vector))
            vector[0] = np.pi / 2
            yield like.at(vector)


def _with_weak_twist(layers: Array, atoms: int, rng: np.random.Generator) -> Array:
    """After a random one of the layers, about a random axis."""
    place = rng.integers(len(layers))
    tilt = rng.uniform(-np.pi, np.pi)
    longer = np.insert(layers, place + 1, [rng.normal() / atoms, 0, -tilt], axis=0)
    longer[place, ABOUT_X] += tilt
    return longer


def _ghz(like: Interferometer, rng: np.random.Generator) -> Interferometer:
    """A quarter turn of twist makes a GHZ state on the equator, which a narrow belief wants at the
    poles. The parity of a count reads it, at an angle that is left to chance."""
    before = np.zeros_like(like.before)
    after = np.zeros_like(like.after)
    before[0] = 0, 0, np.pi / 2
    if like.twists[0]:
        before[1] = np.pi / 2, np.pi / 2 * (like.atoms % 2), np.pi / 2
    after[0] = 0, rng.uniform(-np.pi, np.pi), np.pi / 2
    return Interferometer(like.atoms, before, after)


def with_another_twist(
    counting: Counting,
    smaller: Interferometer,
    twists: tuple[int, int],
    report: Callable[[Scored], None],
) -> Scored:
    """The winner of a race. The `smaller` circuit is in it, so a twist more never scores worse."""
    starts = _starts(smaller, twists)
    full = sum(size * steps for size, steps in _RACE) * counting.work(smaller.padded(twists))
    share = min(1.0, _WORK / full)
    field = [Scored(next(starts), 0.0) for _ in range(max(4, round(share * _RACE[0][0])))]
    for size, steps in _RACE:
        runners = max(round(share * size), min(len(field), 4 if size == _RACE[0][0] else 1))
        steps = max(round(min(1.0, share * size / runners) * steps), _RACE[0][1] // 2)
        field = [climbed(counting, each.circuit, steps) for each in field[:runners]]
        field.sort(key=lambda each: -each.gain)
        report(field[0])
    return field[0]


def ladder(
    counting: Counting, coherent: Scored, twists: tuple[int, int], report: Report
) -> Iterator[Scored]:
    """The best circuit at each step of `ladder_to(twists)` but the first."""

    def show(best: Scored) -> None:
        score = counting.stakes.belief.score_after(best.gain)
        report(f"twists {list(best.circuit.twists)}: score {score:.8g}")

    best = coherent
    for step in ladder_to(twists)[1:]:
        best = with_another_twist(counting, best.circuit, step, show)
        yield best
