"""What is said of a target's model: a warning, and the changes that were found to mend it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.parameters import Role
from metroloop.controller.inference.edges import THETA, Edge, pressed_edges
from metroloop.controller.rounds.cures.caveat import Caveat, doubt

#: A summary's verdict on the model is decided by which of these four a warning begins with.
MISFIT = "the model does not fit"
SCATTER = "the scatter exceeds shot noise"
PATTERN = "the residuals show a mild pattern"
BETTER = "another model fits better"
HARMLESS = "but that moves the estimate by less than its error bar"
NO_SIGNAL = (
    "There is no signal: the readings do not depend on what was played, so the estimate means "
    "nothing. Check the drive, the readout, the range swept, and that the device follows its jobs"
)
#: log10 of the odds against the model that a sound run reaches once in 300 at most.
BEYOND_CHANCE = math.log10(300)


class Verdict(NamedTuple):
    """`misfit` is log10 of the odds against the model, beyond any that the model check has."""

    warnings: Sequence[Caveat] = ()
    suggestions: Sequence[str] = ()
    misfit: float = 0.0


def misfit_words(misfit: float, *, is_harmless: bool) -> str:
    odds = f"odds of 10^{misfit:.1f} against it"
    effect = HARMLESS if is_harmless else "so do not trust the error bar"
    return f"{MISFIT} the outcomes ({odds}), {effect}"


def edge_warnings(belief: Belief, suggestions: Sequence[str] = ()) -> list[Caveat]:
    """One for each end of a prior that the belief presses on, unless one of the `suggestions`,
    each "key=value", changes that prior."""

    def is_mended(edge: Edge) -> bool:
        table = edge.problem_key.rpartition(".")[0]
        return any(text.startswith((f"{table}.", f"{table}=")) for text in suggestions)

    def subject(edge: Edge) -> str:
        parameters = belief.model.parameters
        if edge.key != THETA:
            return f"`{edge.key}`"
        name = parameters.with_role(Role.ENCODED)[edge.place].name
        return "the estimate" if parameters.theta_is_encoded else f"`{name}`"

    return [
        doubt(
            f"{subject(edge)} presses on the end of the "
            f"prior ({edge.problem_key} = {edge.value:g}), so the truth may lie outside the prior"
        )
        for edge in pressed_edges(belief)
        if not is_mended(edge)
    ]
