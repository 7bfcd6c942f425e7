"""What a decision knows: its belief, the state of the run, and the notes of earlier decisions."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.design.budget import Clock, Spent
from metroloop.controller.inference.bench.knowledge import BenchKnowledge

_Note = TypeVar("_Note")


class Suspicion(NamedTuple):
    """Where θ may have jumped to unnoticed, and their odds over those that raise a suspicion."""

    rivals: Belief
    urgency: float


class Situation(NamedTuple):
    """What one decision depends on. All its random numbers come from `seed`.

    If the `bench` is not exact, the belief is given its likeliest errors.
    """

    belief: Belief
    clock: Clock
    spent: Spent
    seed: list[int]
    suspicion: Suspicion | None = None
    bench: BenchKnowledge | None = None

    @property
    def step(self) -> int:
        """The one that is being decided, from 1 on."""
        return self.clock.steps + 1

    def widened(self) -> "Situation":
        """With a belief that holds the doubt about the bench too."""
        return self._replace(belief=self.bench.widened(self.belief)) if self.bench else self


@storable
@dataclass(frozen=True)
class Memory:
    """One note of each class. A part of the design that has to remember something defines its own
    storable class for that, and the note then reaches every checkpoint."""

    notes: dict[str, Any] = field(default_factory=dict)

    def get(self, kind: type[_Note]) -> _Note | None:
        return self.notes.get(kind.__name__)

    def holding(self, note: object) -> "Memory":
        return Memory(self.notes | {type(note).__name__: note})
