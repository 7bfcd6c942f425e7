"""Experiments that could refute the model.

The best experiment sits in the middle of a fringe, where every contrast predicts the same. A
challenge measures where the prediction is sharpest instead, at this and at other exposures.
"""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.testers.comb import Comb
from metroloop.compiler.testers.strategy import Slots
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.rivals import doubt

#: One round in so many is a challenge, which costs a tenth in variance; and one in so many while
#: they leave the model in doubt, which settles the matter at little cost to a sound one.
_CYCLE, _CYCLE_IN_DOUBT = 11, 2
#: In nats for a fault: doubt begins at the first, and by the second its cause is clear too.
_DOUBTFUL, _SETTLED = 0.0, 30.0
#: No more credit than this is stored up, and no one round adds more than that.
_MOST_CREDIT, _MOST_AT_ONCE = 2.0, 4.0
#: Before this many shots, a tenth of them could not tell any fault from chance.
_FIRST_SHOT = 200
#: Each challenge's share of the best exposure, in turn. Extra decay shows most at about a half, and
#: a second line where the two are out of step. With none at all, only the readout is tested.
_EXPOSURES = (0.0, 0.6, 0.35, 0.5, 1.0, 0.25, 0.7, 0.4, 0.55)
#: While every round still lengthens the exposure, a long challenge would cost far more.
_WHILE_GROWING = 0.3


class Tally(NamedTuple):
    """The challenges so far, the round of the last, and the doubt that they have cast."""

    made: int = 0
    last: int = 0
    doubt: float = 0.0

    def exposure_due(self, round_: int, shots: int, *, growing: bool) -> float | None:
        """The share of the best exposure at which this round challenges the model, if it does."""
        cycle = _CYCLE_IN_DOUBT if _DOUBTFUL < self.doubt < _SETTLED else _CYCLE
        if round_ < self.last + cycle or shots < _FIRST_SHOT:
            return None
        return _EXPOSURES[self.made % len(_EXPOSURES)] * (_WHILE_GROWING if growing else 1)

    def after(self, belief: Belief, observation: Observation) -> "Tally":
        """Once the last challenge has been read, with the belief from before it."""
        nats = min(doubt(belief, observation), _MOST_AT_ONCE)
        return self._replace(doubt=max(self.doubt + nats, -_MOST_CREDIT))


def from_ground(slots: Slots) -> Comb:
    """Probes in |0>, and no ancilla."""
    input_dim, output_dim = slots.layer_dims
    steps = np.eye(input_dim, 1, dtype=complex), np.eye(output_dim, dtype=complex)
    return Comb(slots, steps, np.arange(output_dim))


def sharpest(comb: Comb, mean: Array, *, flipped: bool) -> Comb:
    """The same probe, measured in the eigenbasis of the state that the mean of J^⊗k predicts."""
    rows = comb.tester().amplitudes
    axes = np.linalg.eigh(rows @ mean @ dagger(rows))[1][:, :: 1 if flipped else -1]
    return Comb(
        comb.slots, (*comb.isometries[:-1], dagger(axes) @ comb.isometries[-1]), comb.labels
    )
