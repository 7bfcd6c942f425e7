"""Sharp readings: how many shots had each outcome."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from metroloop.backends.readings import bits as forms
from metroloop.backends.readings.base import (
    FAINTEST,
    Asked,
    Detector,
    Reading,
    ReadoutModel,
    shot_noise,
)
from metroloop.compiler.conventions import Array, bit_string
from metroloop.compiler.errors import InputError
from metroloop.compiler.storable import storable

#: A share that is this many standard errors beyond a level is taken to be really beyond it.
_SIGMAS = 4


class Counts(dict[int, int], Reading):
    """By outcome number. With no entry, every shot was lost."""

    key: ClassVar[str] = "counts"

    @classmethod
    def of(cls, outcomes: Any, job: Asked) -> Self:
        """From bits in any of the forms that `Job.count` lists, or an InputError."""
        if isinstance(outcomes, Reading) and not isinstance(outcomes, Mapping):
            raise InputError(f"expected bits, got {type(outcomes).__name__}")
        bits = job.bits
        given = forms.tally(outcomes, bits)
        counts: dict[int, int] = {}
        for outcome, value in given.items():
            number = forms.number_of(outcome, bits)
            if number is None or number >= job.outcomes:
                raise InputError(
                    f"{outcome!r:.40} is no outcome of job {job.id}: expected a string of {bits} "
                    f"bits or a number below {job.outcomes}, or an array of shape (shots, {bits})"
                )
            count = forms.whole(value)
            if count is None:
                raise InputError(
                    f"the count of {outcome!r} must be a whole number, got {value!r:.40}"
                )
            if count:
                counts[number] = counts.get(number, 0) + count
        if (total := sum(counts.values())) > job.shots:
            raise InputError(f"job {job.id} asked for {job.shots} shots, but {total} came back")
        if total == 1 < job.shots and forms.could_be_probabilities(given):
            raise InputError(
                f"a count of 1.0 could be a probability, or one shot of job {job.id}'s "
                f"{job.shots}: give the counts as integers"
            )
        return cls(sorted(counts.items()))

    @classmethod
    def from_value(cls, value: Any) -> Self:
        return cls({int(outcome, 0): count for outcome, count in value.items()})

    def to_data(self) -> dict[str, Any]:
        return {str(outcome): count for outcome, count in self.items()}

    def to_message(self, bits: int) -> dict[str, Any]:
        return {"counts": {bit_string(outcome, bits): count for outcome, count in self.items()}}

    def to_record(self, bits: int) -> dict[str, Any]:
        return self.to_message(bits)

    def checked(self, job: Asked) -> Reading:
        return self.of(self, job)

    def shots(self, asked: int) -> int:
        return sum(self.values())

    def model(self, shots: int, outcomes: int, detector: Detector) -> "Multinomial":
        return Multinomial.of(self)

    @classmethod
    def signal(
        cls, readings: Sequence[Self], shots: int, levels: Array, detector: Detector
    ) -> tuple[Array, Array]:
        bits = levels.shape[1]
        counts = np.zeros(2**bits)
        for reading in readings:
            counts[list(reading)] += list(reading.values())
        shares = forms.marginals(counts, bits) / shots
        # The true share lies between the levels, or beyond them if the measured one surely does.
        margin = _SIGMAS * np.sqrt(shares * (1 - shares) / shots)
        least = np.minimum(levels.min(axis=0), shares + margin)
        most = np.maximum(levels.max(axis=0), shares - margin)
        evenest = np.clip(0.5, least, most)
        return shares, np.maximum(evenest * (1 - evenest), FAINTEST)

    def calibration_events(self, bit: int, prepared: int) -> int:
        """The shots in which this bit was not read as it was prepared."""
        return sum(count for outcome, count in self.items() if outcome >> bit & 1 != prepared)


@storable
@dataclass(frozen=True)
class Multinomial(ReadoutModel):
    """L = Π_i p_i^n_i, where `counts` holds the n_i of these `outcomes`.

    Merging weighted readings leaves counts that are not whole numbers.
    """

    outcomes: tuple[int, ...]
    counts: tuple[float, ...]

    @classmethod
    def of(cls, counts: Mapping[int, float]) -> Self:
        return cls(tuple(counts), tuple(counts.values()))

    @cached_property
    def shots(self) -> float:  # type: ignore[override]
        return sum(self.counts)

    @property
    def relevant_outcomes(self) -> list[int]:
        return list(self.outcomes)

    @property
    def single_outcome(self) -> int | None:
        return self.outcomes[0] if self.counts == (1,) else None

    @property
    def sharp_shots(self) -> float:
        return self.shots

    @property
    def rate(self) -> float:
        """The share of the shots whose outcome is not 0."""
        return 1 - dict(zip(self.outcomes, self.counts, strict=True)).get(0, 0) / self.shots

    def log_likelihood(self, chances: Array) -> Array:
        logs: Array = np.array(self.counts, dtype=float).dot(np.log(chances))
        return logs

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        residual = -predicted
        for outcome, count in zip(self.outcomes, self.counts, strict=True):
            residual[outcome] += count / self.shots
        return residual, shot_noise(predicted, self.shots)

    @property
    def merge_key(self) -> Hashable:
        """Any counts of one experiment can be added."""
        return Counts.key

    def merged(self, weight: float, other: Self, other_weight: float) -> tuple[Self, float]:
        total: dict[int, float] = {}
        for part, part_weight in ((self, weight), (other, other_weight)):
            for outcome, count in zip(part.outcomes, part.counts, strict=True):
                total[outcome] = total.get(outcome, 0) + part_weight * count
        return self.of(total), 1.0
