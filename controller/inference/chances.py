"""The Born rule at every point of a belief: P(outcome i | point) = Tr(T_i J(point)^⊗k)."""

from collections.abc import Iterable

import numpy as np

from metroloop.backends.readings.base import LIKELIHOOD_FLOOR
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import add_traces, raise_to
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.problem.setting import Setting, SettingLike
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: Up to a qutrit's size, a compiled loop finds a tester's traces faster than NumPy. Without it, a
#: Ramsey run takes 1.02 times as long.
_SMALL_DIMENSION = 9
#: The chances of so many outcomes take hardly longer than those of one, so they are all
#: kept for the check. Without that, a Ramsey run takes 1.02 times as long.
_FEW_OUTCOMES = 4


def traces(tester: Tester, operators: Array) -> Array:
    """The (outcomes, operators) traces Tr(T_i X), as `Tester.traces` gives them but faster. The
    compiled loop is called from here because a tester by itself must not need Numba."""
    if operators.shape[1] > _SMALL_DIMENSION:
        return tester.traces(operators)
    found = np.zeros((tester.outcomes, len(operators)))
    amplitudes = np.ascontiguousarray(tester.amplitudes, complex)
    add_traces(found, amplitudes, tester.labels, np.ascontiguousarray(operators, complex))
    return found if tester.confusion is None else tester.confusion.dot(found)


def _born_rule(
    belief: Belief, tester: Tester, setting: SettingLike, outcomes: list[int] | None
) -> Array:
    expansion = belief.expansion(setting)
    copies = tester.slots.copies
    if copies > 1:
        elements = np.array([*map(tester.element, outcomes)]) if outcomes else tester.elements
        return expansion.probabilities(elements, copies)
    forms = traces(tester, expansion.basis)
    if outcomes:
        forms = forms.take(outcomes, axis=0)
    chances: Array = forms.dot(expansion.coefficients)
    return chances


def chances_of(
    belief: Belief, tester: Tester, setting: SettingLike, outcomes: Iterable[int] | None = None
) -> Array:
    """The (outcomes, points) chances of these outcomes, or of all, after any readout errors that
    are nuisances. None is below `LIKELIHOOD_FLOOR`."""
    wanted = None if outcomes is None else list(outcomes)
    if readout := belief.model.columns.get(READOUT):
        errors = belief.points[:, readout]
        chances = misread(_born_rule(belief, tester, setting, None), errors[:, 0], errors[:, -1])
        chances = chances[wanted] if wanted else chances
    else:
        chances = _born_rule(belief, tester, setting, wanted)
    flat: Array = chances.ravel()
    raise_to(flat, LIKELIHOOD_FLOOR)
    return flat.reshape(chances.shape)


def table_of(belief: Belief, tester: Tester, setting: Setting) -> Array:
    """The (outcomes, points) chances of all outcomes. The belief caches the array while the same
    experiment is repeated, so the caller must not change it."""
    return belief.kept((tester, setting), lambda key: chances_of(belief, *key))


def chance_of(belief: Belief, tester: Tester, setting: Setting, outcome: int) -> Array:
    """The (points,) chances of one outcome. They may be cached, so do not change them."""
    if tester.slots.copies == 1 and tester.outcomes <= _FEW_OUTCOMES:
        chances: Array = table_of(belief, tester, setting)[outcome]
    else:
        (chances,) = chances_of(belief, tester, setting, [outcome])
    return chances


def blank_chances(tester: Tester) -> Array:
    """The (outcomes,) chances with no contrast left: each use gives the maximally mixed state."""
    slots: Slots = tester.slots
    choi = np.eye(slots.dim, dtype=complex) / slots.output_dim**slots.copies
    return traces(tester, choi[None]).ravel()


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
