"""Experiments that could refute the model.

The best experiment sits in the middle of a fringe, where every contrast predicts the same. A
challenge measures where the prediction is sharpest instead, at this and at other exposures.
"""

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.testers.comb import Comb
from metroloop.compiler.testers.strategy import Slots

#: One round in this many is a challenge, which costs a ninth in variance.
_CYCLE = 10
#: Before this many shots, a tenth of them could not tell any fault from chance.
_FIRST_SHOT = 200
#: Each challenge's share of the best exposure, in turn. Extra decay shows most at about a half, and
#: a second line where the two are out of step. With none at all, only the readout is tested.
_EXPOSURES = (0.0, 0.6, 0.35, 1.0, 0.5, 0.2, 0.7, 0.4, 0.55)
#: While every round still lengthens the exposure, a long challenge would cost far more.
_WHILE_GROWING = 0.3


def exposure_due(round_: int, shots: int, made: int, *, growing: bool) -> float | None:
    """The share of the best exposure at which this round challenges the model, if it does."""
    if round_ % _CYCLE != 1 or shots < _FIRST_SHOT:
        return None
    return _EXPOSURES[made % len(_EXPOSURES)] * (_WHILE_GROWING if growing else 1)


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
