"""The ways in which a bench departs from its model, each with its effect, its size and its keys.

The design guards against a fault's `usual` size and spends shots on seeing its `gross` one, the
model check weighs it, and the cures free its `keys`.
"""

from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.inference.predictors.base import misread

#: A fault is gross at this many times its usual size, which no error bar is expected to cover.
GROSS = 3.0


@dataclass(frozen=True)
class Fault:
    """`symptom` is what the model check sees of it. `keys` are those of [nuisance], or "prior",
    under which it or anything that looks like it is declared, with the likeliest first.

    The faults share the rate of false alarms, so those with more ways to fit by chance have lower
    `prior_odds`.
    """

    name: str
    symptom: str
    keys: tuple[str, ...]
    prior_odds: float


@dataclass(frozen=True)
class SizedFault(Fault):
    """`usual` is its size on a good transmon."""

    usual: float

    @property
    def gross(self) -> float:
        return GROSS * self.usual


class LostContrast(SizedFault):
    """Its size is the share of the contrast that is lost, at every exposure alike."""

    @staticmethod
    def effect(chances: Array, blank: Array, size: Array | float) -> Array:
        """The chances with the fault, where `blank` are those with no contrast left."""
        faded: Array = chances + size * (blank - chances)
        return faded


class Fading(SizedFault):
    """Its size is the exponent of a further decay at some reference exposure."""

    @staticmethod
    def loss(relative_exposure: Array, size: Array | float) -> Array:
        """The size of the `LostContrast` that it comes to, at each exposure over the reference."""
        losses: Array = -np.expm1(-size * relative_exposure)
        return losses


class Misreading(SizedFault):
    """Its size is the chance that a bit is read as the other value."""

    @staticmethod
    def effect(chances: Array, up: Array | float, down: Array | float) -> Array:
        """The (outcomes, ...) chances if 0 is read as 1 with the chance `up`, and 1 as 0 `down`."""
        return misread(chances, up, down)


class Relaxation(SizedFault):
    """Its size is the population that moves to the ground state, whatever went in."""

    @staticmethod
    def change_of_choi(input_dim: int, output_dim: int, size: float) -> Array:
        downhill = np.eye(output_dim)[0] - 1 / output_dim
        change: Array = size * np.kron(np.eye(input_dim), np.diag(downhill))
        return change


#: All of these take more contrast the longer the exposure is.
_DECAYS = ("t2", "depolarizing", "tilt", "detuning", "splitting")

LOST_CONTRAST = LostContrast(
    name="noise",
    symptom="the contrast is lower than predicted",
    keys=("depolarizing", "readout", "photons", "t2", "tilt", "detuning"),
    prior_odds=0.5,
    usual=0.02,
)
FADING = Fading(
    name="fading",
    symptom="the contrast fades faster than predicted",
    keys=_DECAYS,
    prior_odds=0.8,
    usual=0.3,
)
BEATS = Fault(
    name="beats",
    symptom="the contrast comes and goes with the exposure",
    keys=("splitting", "prior", *_DECAYS),
    prior_odds=0.2,
)
MISREADING = Misreading(
    name="readout",
    symptom="outcomes that should be certain are not",
    keys=("readout", "photons"),
    prior_odds=0.1,
    usual=0.05,
)
INVERSION = Fault(
    name="inverted", symptom="0 is read for 1, and 1 for 0", keys=("readout",), prior_odds=0.01
)
TREND = Fault(
    name="trend", symptom="the readings slide as the run goes on", keys=("drift",), prior_odds=1.2
)
JUMP = Fault(
    name="jump", symptom="the readings change as the run goes on", keys=("drift",), prior_odds=0.01
)
#: Any other fixed change of the model.
OTHER = Fault(
    name="other",
    symptom="the readings are steadily off",
    keys=("readout", "photons", "phase", "tilt", "detuning"),
    prior_odds=1 / 16,
)
#: The check has no test for this one alone, and sees it as `OTHER`.
RELAXATION = Relaxation(
    name="relaxation", symptom=OTHER.symptom, keys=("damping",), prior_odds=0.0, usual=0.02
)

#: The faults that the model check weighs.
CHECKED = (LOST_CONTRAST, FADING, BEATS, MISREADING, INVERSION, TREND, JUMP, OTHER)
