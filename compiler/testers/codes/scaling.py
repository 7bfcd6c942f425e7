"""Whether a channel's squared error can fall as 1 / N² in the number of uses N."""

from dataclasses import dataclass, replace

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.codes.code import exact_code
from metroloop.compiler.testers.codes.tangent import Tangent, prior_widths

#: Values of θ that are drawn from the prior, to be judged beside its middle.
_OTHER_POINTS = 4
#: Signals of unit size are dependent if a combination of them is smaller than this.
_DEPENDENT = 1e-5


@dataclass(frozen=True)
class Scaling:
    """What the best sequential protocol can reach, with perfect gates and any nuisances known.

    `heisenberg` says whether that is 1 / N² at the prior's median, and `throughout` whether the
    answer is the same at other values that were drawn from the prior. If it is reached, our code
    takes `ancillas` qubits besides the probe, and for one parameter N uses of it have the Fisher
    information `coefficient` × N². Several parameters take turns.
    """

    heisenberg: bool
    throughout: bool = True
    ancillas: int | None = None
    coefficient: float | None = None

    def __str__(self) -> str:
        if not self.heisenberg:
            words = "out of reach: a generator lies in the span of the K_i†K_j, so 1/N is the limit"
        elif not self.ancillas:
            words = "within reach, with no ancilla: there is no noise to correct"
        else:
            ancillas = "1 ancilla" if self.ancillas == 1 else f"{self.ancillas} ancillas"
            words = f'within reach, with {ancillas} and `reset` (strategy.control = "comb")'
        if self.coefficient is not None:
            words += f"; Fisher information {self.coefficient:.4g} N²"
        if not self.throughout:
            words += "; this holds at the prior's median, but not at every θ"
        return words


def scaling_of(model: Model, knobs: Knobs) -> Scaling:
    draws = model.joint.draw(_OTHER_POINTS, np.random.default_rng(0))
    median = scaling_at_median(model, knobs)
    others = (_are_correctable(tangents_at(model, knobs, point)) for point in draws)
    return replace(median, throughout=all(other == median.heisenberg for other in others))


def scaling_at_median(model: Model, knobs: Knobs) -> Scaling:
    """The scaling at the prior's median alone. Its `throughout` is not checked."""
    median = model.joint.transform(np.full((1, model.joint.size), 0.5))[0]
    tangents = tangents_at(model, knobs, median)
    if not _are_correctable(tangents):
        return Scaling(heisenberg=False)
    codes = [code for tangent in tangents if (code := exact_code(tangent))]
    # An isometry leaves nothing to correct, and a control between repeats is enough.
    ancillas = 0 if len(tangents[0].kraus) == 1 else max(code.ancillas for code in codes)
    if model.size > 1:
        return Scaling(heisenberg=True, ancillas=ancillas)
    signal = codes[0].signal(tangents[0]) / prior_widths(model)[0]
    return Scaling(heisenberg=True, ancillas=ancillas, coefficient=float(signal**2))


def tangents_at(model: Model, knobs: Knobs, point: Array) -> list[Tangent]:
    """The tangent along each parameter, in units of the prior's width."""
    return [Tangent.of(model, knobs, point, step) for step in np.diag(prior_widths(model))]


def _are_correctable(tangents: list[Tangent]) -> bool:
    """Whether every combination of the parameters has a generator outside the span."""
    span = tangents[0].span()
    signals = []
    for tangent in tangents:
        if (outside := tangent.outside(span)) is None:
            return False
        signals.append(outside.ravel() / np.linalg.norm(outside))
    return bool(np.linalg.matrix_rank(np.array(signals), _DEPENDENT) == len(tangents))
