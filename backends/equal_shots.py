"""A batch for a backend that gives all the circuits of a submission the same number of shots.

A job that needs more is submitted several times over. Its last copy may run beyond what the job
asked for, and that surplus is paid for and thrown away, so the common number is chosen to keep it
small. A device that says `equal_shots` gets rounds that are designed to leave next to none.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Self, TypeVar

import numpy as np

from metroloop.backends.adapter import Job, circuit_of
from metroloop.compiler import limits
from metroloop.compiler.conventions import Array, bit_string

#: Wasting this share of the shots widens the error bar by half that share, which is negligible.
_SURPLUS = 0.01
#: Some vendors bill each circuit, so a submission has at most so many for each of its layers.
PORTIONS_A_JOB = 4
#: Every copy has to be uploaded, so copies also stop at this many gates in a submission.
_MOST_GATES = 1_000_000
_Circuit = TypeVar("_Circuit")


@dataclass(frozen=True)
class EqualShots:
    """One submission, in which each layer is played in so many `copies` of `shots` shots.

    A layer is one circuit: a job by itself, or jobs of equal shots side by side.
    """

    layers: tuple[Sequence[Job], ...]
    shots: int
    copies: tuple[int, ...]

    @classmethod
    def of(cls, layers: Sequence[Sequence[Job]], most_shots: int = limits.SHOTS) -> Self:
        """The fewest circuits whose surplus is negligible; failing that, the least surplus.

        No circuit has more than `most_shots`, however many copies that takes.
        """
        wanted = np.array([layer[0].shots for layer in layers])
        gates = np.array([sum(len(circuit_of(job).gates) for job in layer) for layer in layers])
        most_circuits = PORTIONS_A_JOB * len(layers)
        fewest_copies = -(-wanted // most_shots)
        candidates = _candidates(wanted, max(most_circuits, fewest_copies.sum()))
        candidates = np.unique(np.minimum(candidates, most_shots))[::-1]
        copies = -(-wanted // candidates[:, None])
        fits = copies.sum(axis=1) <= most_circuits
        fits &= copies @ gates <= max(_MOST_GATES, gates.sum())
        surplus = candidates * copies.sum(axis=1) / wanted.sum() - 1
        best = np.where(fits, np.maximum(surplus, _SURPLUS), np.inf).argmin()
        shots = int(candidates[best])
        chosen = copies[best]
        # IBM refuses a submission above this limit. The shots of a dropped copy count as lost.
        while shots * chosen.sum() > limits.SHOTS and chosen.max() > 1:
            chosen[chosen.argmax()] -= 1
        return cls(tuple(layers), shots, tuple(chosen.tolist()))

    @property
    def jobs(self) -> list[Job]:
        return [job for layer in self.layers for job in layer]

    @property
    def circuits(self) -> int:
        """How many are submitted, with all copies."""
        return sum(self.copies)

    @property
    def total_shots(self) -> int:
        """With the surplus."""
        return self.shots * self.circuits

    def repeated(self, circuits: Sequence[_Circuit]) -> list[_Circuit]:
        """What to submit, given each layer's circuit."""
        pairs = zip(circuits, self.copies, strict=True)
        return [circuit for circuit, copies in pairs for _ in range(copies)]

    def counts(self, results: Sequence[Mapping[str, int]], seed: int) -> dict[Job, dict[str, int]]:
        """Each job's counts, from those of the submitted circuits.

        The surplus is drawn at random, so what is kept is a fair sample of the job's own size.
        """
        rng = np.random.default_rng(seed)
        found: dict[Job, dict[str, int]] = {}
        for layer, pooled in zip(self.layers, self._pooled(results), strict=True):
            kept = _sample(pooled, layer[0].shots, rng)
            found |= dict(zip(layer, _by_job(kept, layer), strict=True))
        return found

    def _pooled(self, results: Sequence[Mapping[str, int]]) -> Iterator[Counter[str]]:
        waiting = iter(results)
        for copies in self.copies:
            yield sum(map(Counter, islice(waiting, copies)), Counter[str]())


def _candidates(wanted: Array, most_circuits: int) -> Array:
    """The shots at which some job's copies just cover it. No others can be best."""
    most_copies = np.ceil(wanted * most_circuits / wanted.sum()).astype(int)
    pairs = zip(wanted, most_copies, strict=True)
    shares = [-(-shots // np.arange(1, most + 1)) for shots, most in pairs]
    candidates: Array = np.concatenate(shares)
    return candidates


def _sample(counts: Mapping[str, int], shots: int, rng: "np.random.Generator") -> dict[str, int]:
    if sum(counts.values()) <= shots:
        return dict(counts)
    outcomes = sorted(counts)
    kept = rng.multivariate_hypergeometric([counts[outcome] for outcome in outcomes], shots)
    return {outcome: int(count) for outcome, count in zip(outcomes, kept, strict=True) if count}


def _by_job(counts: dict[str, int], layer: Sequence[Job]) -> Iterator[dict[str, int]]:
    """The first job has the lowest bits of a layer's strings, which are their last characters."""
    if len(layer) == 1:
        yield counts
        return
    characters = np.frombuffer("".join(counts).replace(" ", "").encode(), np.uint8)
    bits = characters.reshape(len(counts), sum(job.bits for job in layer))[:, ::-1] == ord("1")
    shots = np.array([*counts.values()])
    start = 0
    for job in layer:
        outcomes = bits[:, start : start + job.bits] @ 2 ** np.arange(job.bits)
        totals = np.bincount(outcomes, shots).astype(int).tolist()
        yield {bit_string(outcome, job.bits): n for outcome, n in enumerate(totals) if n}
        start += job.bits
