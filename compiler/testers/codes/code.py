"""A logical qubit that senses through the probe, and the codes that suit a channel.

One ancilla, the *memory*, holds the logical qubit. Before a use, the probe is prepared in the
*word* ψ_a if the memory is a. After it, a unitary V acts on the probe if the memory is 1, and the
probe is reset. That multiplies the memory's coherence by

    ξ(θ) = Tr[V Λ_θ(|ψ_1⟩⟨ψ_0|)].

If both words give every K_i† K_j the same mean (Knill and Laflamme's condition), some V makes
|ξ| = 1: the noise is gone, and the phase of ξ moves by ⟨H⟩_0 − ⟨H⟩_1 for each unit of θ. A word
whose state on the probe is mixed is purified on further ancillas, the *helpers*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.optimize

from metroloop.compiler.conventions import Array, dagger, qubits_for
from metroloop.compiler.testers.codes.tangent import Tangent
from metroloop.compiler.testers.tester import nearest_isometry

#: Eigenvalues below this share of the largest are errors of the finite difference.
_NEGLIGIBLE = 1e-6
#: A smaller code must meet Knill and Laflamme's condition to within this.
_MET = 1e-9
#: It counts as keeping the signal if it loses no more than this share.
_SAME_SIGNAL = 1e-6
#: The most steps of the search for a smaller code.
_SEARCH_STEPS = 100
#: The size of the random move that takes the start of that search off a saddle point.
_NUDGE = 0.1
#: A code that leaves some noise must have this many times the merit of no code at all.
_WORTHWHILE = 1.2
#: A loss of coherence in one use that is below this is a rounding error.
_NO_LOSS = 1e-13
#: The signal that is left in each of a ladder of weakened codes. Each needs about three times the
#: repeats of the one before, which is as far as a run's repeats move from one round to the next.
_WEAKENED = (0.75, 0.5, 0.3)
#: A code with less than this share of the bare signal is too large a step for the same reason, and
#: is reached through intermediate codes.
_FAINT = 0.5
#: Those correct the noise only in part: they are tilted into its span by angles with these sines.
_LEANS = (0.6, 0.35, 0.2, 0.12, 0.07)


@dataclass(frozen=True, eq=False)
class Code:
    """`words` is (2, helper levels, d_in): the amplitudes of ψ_0 and ψ_1."""

    words: Array

    @classmethod
    def of_states(cls, first: Array, second: Array) -> Self:
        """From the words' two density matrices on the probe, each up to a factor."""
        values, vectors = np.linalg.eigh(np.array([first, second]))
        values = np.where(values > _NEGLIGIBLE * values[:, -1:], values, 0)
        roots = np.sqrt(values / values.sum(axis=1, keepdims=True))
        rank = int(np.count_nonzero(values, axis=1).max())
        return cls((vectors * roots[:, None]).swapaxes(1, 2)[:, ::-1][:, :rank])

    @classmethod
    def along(cls, operator: Array) -> Self:
        """The words whose states differ by a multiple of this traceless Hermitian operator."""
        values, vectors = np.linalg.eigh(operator)
        positive = (vectors * values.clip(0)) @ dagger(vectors)
        return cls.of_states(positive, positive - operator)

    @property
    def helpers(self) -> int:
        return qubits_for(self.words.shape[1])

    @property
    def ancillas(self) -> int:
        """The memory and the helpers."""
        return 1 + self.helpers

    @property
    def states(self) -> Array:
        """The words' density matrices on the probe: (2, d_in, d_in)."""
        states: Array = self.words.swapaxes(1, 2) @ self.words.conj()
        return states

    def signal(self, tangent: Tangent) -> float:
        """|⟨H⟩_0 − ⟨H⟩_1|. With no noise left, N uses have a Fisher information of (N signal)²."""
        first, second = self.states
        return abs(float(np.vdot(tangent.generator, first - second).real))

    def on_qubits(self, probe_qubits: int) -> Array:
        """The words as (2, levels) state vectors of the probe's qubits and the helpers above."""
        _, rank, dim = self.words.shape
        padding = (0, 0), (0, 2**self.helpers - rank), (0, 2**probe_qubits - dim)
        return np.pad(self.words, padding).reshape(2, -1)

    def _crossed(self, choi: Array, probe_qubits: int) -> Array:
        """Λ(|ψ_1⟩⟨ψ_0|), on the same qubits."""
        _, rank, dim = self.words.shape
        out = len(choi) // dim
        blocks = choi.reshape(dim, out, dim, out)
        crossed = np.zeros((2**self.helpers, 2**probe_qubits) * 2, dtype=complex)
        crossed[:rank, :out, :rank, :out] = np.einsum(
            "hi,iojp,gj->hogp", self.words[1], blocks, self.words[0].conj()
        )
        return crossed.reshape(2 ** (self.helpers + probe_qubits), -1)

    def recovery(self, choi: Array, probe_qubits: int) -> Array:
        """The V that makes ξ real and as large as it can be for this channel (Uhlmann)."""
        return dagger(nearest_isometry(self._crossed(choi, probe_qubits)))

    def merit(self, tangent: Tangent, recovery: Array | None = None) -> float:
        """(d arg ξ / dθ)² / −ln ξ, with this V or else the best one.

        It is 2e times the Fisher information for each use, at the best number of repeats.
        """
        qubits = tangent.probe_qubits
        recovery = self.recovery(tangent.choi, qubits) if recovery is None else recovery
        coherence = max(np.trace(recovery @ self._crossed(tangent.choi, qubits)).real, _NO_LOSS)
        turning = np.trace(recovery @ self._crossed(tangent.slope, qubits)).imag / coherence
        return float(turning**2 / max(-math.log(coherence), _NO_LOSS))


def exact_code(tangent: Tangent, errors: int | None = None) -> Code | None:
    """A code that corrects the largest `errors` Kraus operators, or by default all of them.

    It has as few helpers as are found to keep the signal. None if H lies in the errors' span.
    """
    span = tangent.span(errors)
    if (outside := tangent.outside(span)) is None:
        return None
    code = Code.along(outside)
    for helpers in range(code.helpers):
        smaller = _searched(tangent, span, code.words[:, : 2**helpers])
        if smaller and smaller.signal(tangent) >= (1 - _SAME_SIGNAL) * code.signal(tangent):
            return smaller
    return code


def _searched(tangent: Tangent, span: Array, start: Array) -> Code | None:
    """The words of this shape with the most signal that meet the condition, if any are found.

    With x the real and imaginary parts of both words, each mean is a quadratic form in x.
    """

    def form(signs: tuple[int, int], operator: Array) -> Array:
        whole = np.kron(np.diag(signs), np.kron(np.eye(start.shape[1]), operator))
        return np.block([[whole.real, -whole.imag], [whole.imag, whole.real]])

    signal = form((1, -1), tangent.generator / np.linalg.norm(tangent.generator))
    norm = form((1, 0), np.eye(tangent.input_dim))
    forms = np.array([norm, *(form((1, -1), operator) for operator in span)])
    wanted = np.eye(len(forms))[0]
    x = np.concatenate([start.real.ravel(), start.imag.ravel()])
    x = scipy.optimize.minimize(
        lambda x: (-x @ signal @ x, -2 * signal @ x),
        x + _NUDGE * np.random.default_rng(0).normal(size=len(x)),
        jac=True,
        method="SLSQP",
        constraints={
            "type": "eq",
            "fun": lambda x: forms @ x @ x - wanted,
            "jac": lambda x: 2 * forms @ x,
        },
        options={"maxiter": _SEARCH_STEPS, "ftol": 1e-14},
    ).x
    if not np.abs(forms @ x @ x - wanted).max() < _MET:
        return None
    real, imaginary = x.reshape(2, *start.shape)
    words = real + 1j * imaginary
    return Code(words / np.linalg.norm(words, axis=(1, 2), keepdims=True))


def useful_codes(tangent: Tangent, ancillas: int) -> list[Code]:
    """The codes with at most `ancillas` ancillas that beat plain repeats, given perfect gates.

    The first has the most merit. A channel with no noise, or with no signal, has none.
    """
    if len(tangent.kraus) == 1 or tangent.outside(tangent.span(0)) is None:
        return []
    extremes = np.linalg.eigh(tangent.generator)[1].T[[-1, 0]]
    bare = Code(extremes[:, None])
    least = _WORTHWHILE * _merit_of_repeats(tangent, bare)
    for family in (_correcting(tangent, bare), _weakened(tangent, bare)):
        merits = {code: code.merit(tangent) for code in family if code.ancillas <= ancillas}
        if good := [code for code, merit in merits.items() if merit > least]:
            return sorted(good, key=merits.__getitem__, reverse=True)
    return []


def _merit_of_repeats(tangent: Tangent, bare: Code) -> float:
    """The merit of repeats with no code, which keep only the coherence that no error touched."""
    images = Code(bare.words @ nearest_isometry(tangent.kraus[0]).T)
    first, second = images.on_qubits(tangent.probe_qubits)
    return bare.merit(tangent, np.outer(first, second.conj()))


def _correcting(tangent: Tangent, bare: Code) -> Iterator[Code]:
    """The code for as many of the largest errors as have one, and any steps that lead to it."""
    for errors in range(len(tangent.kraus), 1, -1):
        if code := exact_code(tangent, errors):
            break
    else:
        return
    yield code
    share = code.signal(tangent) / bare.signal(tangent)
    if share >= _FAINT:
        return
    corrected = tangent.outside(tangent.span(errors))
    whole = tangent.outside(tangent.span(0))
    assert corrected is not None and whole is not None
    across, along = (part / np.linalg.norm(part) for part in (corrected, whole - corrected))
    for lean in _LEANS:
        if lean > share / 2:
            yield Code.along(math.sqrt(1 - lean**2) * across + lean * along)


def _weakened(tangent: Tangent, bare: Code) -> Iterator[Code]:
    """Codes in which one word is partly mixed into the other.

    The signal shrinks, but the noise may shrink faster: under damping, a decay then tells the
    environment less about which word it came from.
    """

    def mixed(kept: Array, other: Array, share: float) -> Code:
        return Code.of_states(kept, share * other + (1 - share) * kept)

    first, second = bare.states
    for share in _WEAKENED:
        sides = mixed(first, second, share), mixed(second, first, share)
        yield max(sides, key=lambda code: code.merit(tangent))
