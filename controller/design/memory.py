"""What the design carries from round to round, and so into a checkpoint."""

from typing import Any, NamedTuple, Self

from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.challenges import Tally
from metroloop.controller.design.menu import Choice
from metroloop.controller.design.policy import WarmStart
from metroloop.controller.inference.observation import Observation


class Memory(NamedTuple):
    #: For narrowing θ, and for ruling out fringes.
    warm: WarmStart | None = None
    far_warm: WarmStart | None = None
    #: The last choice made to narrow θ, and whether that was still lengthening the exposure.
    last: Choice | None = None
    growing: bool = False
    #: The round in which that choice is made anew.
    stale_at: int = 0
    #: How many such choices were made. Work that is done in turns counts these, and not rounds.
    choices: int = 0
    tally: Tally = Tally()
    #: The state of a `TunedPolicy`.
    tuned: Any = None

    def to_state(self) -> list[Any]:
        warms = [
            warm and [warm.chosen, [*warm.points.items()]] for warm in (self.warm, self.far_warm)
        ]
        return [warms, self.last, self.growing, self.stale_at, self.choices, self.tally, self.tuned]

    @classmethod
    def from_state(cls, state: list[Any]) -> Self:
        warms, last, growing, stale_at, choices, tally, circuits = state
        warm, far = (w and WarmStart({tuple(k): x for k, x in w[1]}, tuple(w[0])) for w in warms)
        control = last and tuple(Gate(name, tuple(q), tuple(p)) for name, q, p in last[2])
        choice = last and Choice(last[0], last[1], control)
        return cls(warm, far, choice, growing, stale_at, choices, Tally(*tally), circuits)

    def after(self, round_: int, belief: Belief, observation: Observation, *, is_own: bool) -> Self:
        """Once a round has been read, with the belief from before it."""
        if not is_own:
            return self._replace(stale_at=0)
        if self.tally.last != round_:
            return self
        return self._replace(tally=self.tally.after(belief, observation))
