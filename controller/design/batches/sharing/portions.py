"""A round's shots in equal portions, for a device that gives all circuits the same number.

Such a device plays a job once for each of its portions, and every copy is a circuit that has to be
uploaded and may be billed. So a round has `PORTIONS_A_JOB` portions for each of its jobs, and they
are moved between the candidates for as long as that lowers the round's cost. If so few portions are
too coarse, the round gets more jobs, up to `run.circuits`.
"""

import math
from typing import NamedTuple

import numpy as np

from metroloop.backends.equal_shots import PORTIONS_A_JOB
from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.sharing.allocation import Allocation

#: The share of the cost that is given up for fewer circuits. With the surplus that the device may
#: add, which is 1%, that stays below 3%.
_TOLERANCE = 0.015
#: Each try has so many times the jobs of the last.
_GROWTH = 1.2
#: A portion is offered to so many candidates, those that gain most from it. Offering it to all
#: would take time in the square of their number.
_RECIPIENTS = 4


class Portions(NamedTuple):
    """Each candidate's whole `shots`, which are a multiple of `size` for all but one at most. They
    have to be dealt to at least `fewest_jobs` jobs."""

    shots: Array
    size: int = 1
    fewest_jobs: int = 1

    @property
    def counts(self) -> Array:
        """Each candidate's portions, of which the last may be short."""
        counts: Array = -(-self.shots // self.size)
        return counts

    def jobs_needed(self, most_shots: int) -> Array:
        """For each candidate, if no job may have more than `most_shots`."""
        jobs: Array = -(-self.counts // (most_shots // self.size))
        return jobs

    def dealt(self, place: int, jobs: int) -> list[int]:
        """The shots of one candidate, as evenly as can be in so many jobs."""
        shots = self.size * ((self.counts[place] + np.arange(jobs)[::-1]) // jobs)
        shots[0] -= shots.sum() - self.shots[place]
        return [*map(int, shots)]


def in_portions(allocation: Allocation, most_jobs: int, most_shots: int) -> Portions:
    """The portions for the fewest jobs that cost next to nothing, or else those that cost least."""
    best = Portions(allocation.allowance.whole(allocation.shots))
    total = int(best.shots.sum())
    tolerated = allocation.merits(allocation.shots[None])[0] + _TOLERANCE
    least = math.inf
    for jobs in _numbers_of_jobs(int(np.count_nonzero(best.shots)), most_jobs):
        size = math.ceil(total / (PORTIONS_A_JOB * jobs))
        if size == 1:
            return Portions(allocation.allowance.whole(allocation.shots), 1, min(jobs, total))
        count = math.ceil(total / size)
        found = _whole(allocation, _improved(allocation, apportioned(allocation.shots, count)))
        if found.size > most_shots or found.jobs_needed(most_shots).sum() > most_jobs:
            continue
        merit = allocation.merits(found.shots[None].astype(float))[0]
        if merit < least:
            best = found
            least = merit
        if least <= tolerated:
            break
    return best


def apportioned(wishes: Array, count: int) -> Array:
    """Whole numbers that add up to `count`, nearly in the proportions of the `wishes`. Each is at
    least 1, if `count` allows it."""
    exact = wishes * (count / wishes.sum())
    counts: Array = np.maximum(np.round(exact), 1).astype(np.int64)
    while counts.sum() < count:
        counts[(exact - counts).argmax()] += 1
    while counts.sum() > count:
        can_give = counts > (1 if counts.max() > 1 else 0)
        counts[np.where(can_give, exact - counts, np.inf).argmin()] -= 1
    return counts


def _numbers_of_jobs(fewest: int, most: int) -> list[int]:
    numbers = [min(fewest, most)]
    while numbers[-1] < most:
        numbers.append(min(math.ceil(_GROWTH * numbers[-1]), most))
    return numbers


def _exact_sizes(allocation: Allocation, counts: Array) -> Array:
    """For each of (..., candidates) counts, the portion at which they spend what the allocation
    does, as a fraction of shots."""
    prices = 1 / allocation.allowance.most_shots
    sizes: Array = allocation.shots.dot(prices) / counts.dot(prices)
    return sizes


def _improved(allocation: Allocation, counts: Array) -> Array:
    """Move one portion at a time, the one that helps most. A candidate may lose its last."""
    one = np.eye(len(counts), dtype=np.int64)
    while True:
        gains = allocation.gains_at(counts * _exact_sizes(allocation, counts))
        recipients = np.argsort(-gains * allocation.allowance.most_shots)[:_RECIPIENTS]
        moved = counts - one[counts > 0][:, None] + one[recipients]
        tried = np.vstack([counts, moved.reshape(-1, len(counts))])
        merits = allocation.merits(tried * _exact_sizes(allocation, tried)[:, None])
        if not merits.min() < merits[0] - 1e-9:
            return counts
        counts = tried[merits.argmin()]


def _whole(allocation: Allocation, counts: Array) -> Portions:
    """The size is rounded up if the dearest candidate can pay for that with part of one portion,
    so that a round of stated size has all of its shots. Otherwise it is rounded down."""
    prices = 1 / allocation.allowance.most_shots
    exact = float(_exact_sizes(allocation, counts))
    payer = (counts * prices).argmax()
    # A sum of prices may miss a whole number of shots by rounding.
    size = math.ceil(exact - 1e-6)
    short = math.ceil((size - exact) * counts.dot(prices) / prices[payer] - 1e-6)
    if short >= size:
        size = max(math.floor(exact), 1)
        short = 0
    shots = size * counts
    shots[payer] -= max(short, 0)
    return Portions(shots, size, math.ceil(counts.sum() / PORTIONS_A_JOB))
