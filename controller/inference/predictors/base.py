"""What the posterior, the model check, the batch design and the reports ask of an experiment."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from metroloop.backends.readings.base import LIKELIHOOD_FLOOR
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import raise_to
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.problem.setting import Knobs, Setting


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """P(outcome | point) for one experiment, whose slot is in this `setting`.

    A `ReadoutModel` turns these chances into the likelihood of what the device returned. A subclass
    is `@storable`, since checkpoints hold observations.
    """

    setting: Setting

    @property
    @abstractmethod
    def outcomes(self) -> int:
        """How many outcomes a shot can have."""

    @property
    def uses(self) -> int:
        """Of the channel, in each shot."""
        return self.setting.repeats

    @property
    @abstractmethod
    def sequence(self) -> Hashable:
        """Equal for experiments that differ only in their setting."""

    @abstractmethod
    def _chances(self, belief: Belief) -> Array:
        """A new (outcomes, points) array of the chances, with all the noise that is known."""

    def _chances_of(self, belief: Belief, outcomes: list[int]) -> Array:
        """The rows of `_chances` for these outcomes."""
        return self._chances(belief).take(outcomes, axis=0)

    @property
    @abstractmethod
    def blank_chances(self) -> Array:
        """The (outcomes,) chances if all contrast is lost."""

    @abstractmethod
    def departures(self, belief: Belief) -> Array:
        """The (outcomes, directions) slopes of the chances along each fixed change that the model
        could have. A direction means the same for all the experiments of a run."""

    @abstractmethod
    def blurred(self, confusion: Array) -> Self:
        """The same experiment, with outcome i then read as j with the chance confusion[j, i]."""

    def with_knobs(self, knobs: Knobs) -> Self:
        return replace(self, setting=self.setting._replace(knobs=knobs))

    def chances(self, belief: Belief, outcomes: Iterable[int] | None = None) -> Array:
        """The (outcomes, points) chances of these outcomes, or of all, after any readout errors
        that are nuisances or the bench's. None is below `LIKELIHOOD_FLOOR`."""
        wanted = None if outcomes is None else list(outcomes)
        model = belief.model
        if READOUT in model.columns or model.errors.readout or model.errors.offsets:
            chances = _as_read(self._chances(belief), belief, self.setting)
            chances = chances[wanted] if wanted else chances
        else:
            chances = self._chances_of(belief, wanted) if wanted else self._chances(belief)
        flat: Array = chances.ravel()
        raise_to(flat, LIKELIHOOD_FLOOR)
        return flat.reshape(chances.shape)

    def chances_on(self, beliefs: Sequence[Belief]) -> Array:
        """The (beliefs, outcomes, points) chances, for the same points on several benches."""
        return np.array([self.chances(belief) for belief in beliefs])

    def table(self, belief: Belief) -> Array:
        """The `chances` of all outcomes. The belief keeps the array while the same experiment is
        repeated, so the caller must not change it."""
        return belief.kept(self, lambda _: self.chances(belief))


def _as_read(chances: Array, belief: Belief, setting: Setting) -> Array:
    if len(chances) == 2 and (offset := belief.model.errors.offset_at(setting.exposure)):
        # An outcome that is certain had no pulse before it, and must keep a chance within bounds.
        shift = offset * (1 - np.square(np.square(chances[1] - chances[0])))
        chances = np.array([chances[0] - shift, chances[1] + shift]).clip(0, 1)
    if errors := belief.model.errors.readout:
        chances = _confusion(errors, len(chances)).dot(chances)
    if columns := belief.model.columns.get(READOUT):
        unknown = belief.points[:, columns]
        chances = misread(chances, unknown[:, 0], unknown[:, -1])
    return chances


@lru_cache(maxsize=32)
def _confusion(errors: tuple[tuple[float, float], ...], outcomes: int) -> Array:
    """For each bit's own readout errors, of which the last serve all further bits."""
    confusion: Array = np.ones((1, 1))
    for bit in range(qubits_for(outcomes)):
        up, down = errors[min(bit, len(errors) - 1)]
        confusion = np.kron([[1 - up, down], [up, 1 - down]], confusion)
    # A state that is no outcome cannot be read.
    kept = confusion[:outcomes, :outcomes]
    normalised: Array = kept / kept.sum(axis=0)
    return normalised


def misread(chances: Array, up: Array | float, down: Array | float) -> Array:
    """The (outcomes, ..., points) chances after readout errors: each bit is read as 1 for 0 with
    the chance `up`, and as 0 for 1 with the chance `down`."""
    bits = qubits_for(len(chances))
    table = np.zeros((2**bits, *chances.shape[1:]))
    table[: len(chances)] = chances
    for bit in range(bits):
        zero, one = table.reshape(-1, 2, 2**bit, *table.shape[1:]).swapaxes(0, 1)
        flow = up * zero - down * one
        zero -= flow
        one += flow
    return table[: len(chances)]
