"""A channel from a master equation written in Pauli strings."""

import re
from collections.abc import Collection
from functools import cached_property, reduce
from typing import Annotated, ClassVar

import numpy as np

from metroloop.compiler.conventions import PAULI, Array, dagger
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.channels.base import Channel, Names, Relaxation, Times
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema.keys import table_of
from metroloop.compiler.schema.text import parse_number

_LETTERS = PAULI | {"-": np.array([[0, 1], [0, 0]]), "+": np.array([[0, 0], [1, 0]])}
_MAX_QUBITS = 2
_Terms = Annotated[
    dict[str, float | str],
    table_of(lambda term: term if isinstance(term, str) else parse_number(term)),
]


class Lindblad(Channel):
    """dρ/dt = -i [Σ h_P P, ρ] + Σ γ_L (L ρ L† - {L†L, ρ} / 2), followed for `time`.

    `hamiltonian` and `jumps` map Pauli strings (qubit 0 rightmost) to a number, or to a linear
    expression in `parameters` such as "1 + 0.5 * omega".
    Jumps may also use the letters "-" = |0><1| and "+".
    """

    kind: ClassVar[str] = "lindblad"

    parameters: Names
    hamiltonian: _Terms = {}  # noqa: RUF012  (reading a key copies it)
    jumps: _Terms = {}  # noqa: RUF012
    time: Times = (1.0,)

    def _check(self) -> None:
        super()._check()
        for table, letters in ((self.hamiltonian, "IXYZ"), (self.jumps, "IXYZ+-")):
            for string in table:
                if not string.strip() or set(string.strip().upper()) - set(letters):
                    raise InputError(f"'{string}' is not a string of the letters {letters}")
            if len({string.strip().upper() for string in table}) < len(table):
                raise InputError(f"a Pauli string is given twice among {list(table)}")
        lengths = {len(string.strip()) for string in [*self.hamiltonian, *self.jumps]}
        if len(lengths) != 1 or max(lengths) > _MAX_QUBITS:
            raise InputError(
                f"hamiltonian and jumps need Pauli strings of one length, at most {_MAX_QUBITS}"
            )
        terms = [*self.hamiltonian.values(), *self.jumps.values()]
        used = np.any([self._linear_form(term)[1:] for term in terms], axis=0)
        if not used.all():
            raise InputError(f"parameter '{self.parameters[used.argmin()]}' appears in no term")

    @property
    def _plain_names(self) -> list[str]:
        return [name.strip().lower() for name in self.parameters]

    @property
    def names(self) -> tuple[str, ...]:
        return self.parameters

    def dimensions(self, point: Array) -> tuple[int, int]:
        dim = 2 ** len(next(iter(self.hamiltonian | self.jumps)).strip())
        return dim, dim

    def _linear_form(self, term: float | str) -> Array:
        """c with term = c[0] + c[1:]·θ."""
        names = sorted(self._plain_names, key=len, reverse=True)
        pattern = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, names))})(?!\w)")

        def at(theta: Array) -> float:
            values = dict(zip(self._plain_names, theta.tolist(), strict=True))
            return parse_number(pattern.sub(lambda name: f"({values[name[0]]})", str(term).lower()))

        try:
            constant = at(np.zeros(len(names)))
            # Steps as large as the constant keep the slopes' digits.
            step = 2.0 ** np.frexp(max(abs(constant), 1))[1]
            slopes = np.array([at(axis) - constant for axis in step * np.eye(len(names))]) / step
            probe = -step * (3 + np.arange(len(names)))
            if abs(at(probe) - constant - slopes @ probe) <= 1e-9 * step * np.abs(slopes).sum():
                return np.concatenate([[constant], slopes])
        except InputError:
            pass
        words = [
            w for w in re.findall(r"\b[^\W\d]\w*", str(term).lower()) if w not in (*names, "pi")
        ]
        hint = f"; {expected_names(words[0], self.parameters)}" if words else ""
        raise InputError(f'{term!r} is not linear in the parameters, as "1 + 0.5 * omega" is{hint}')

    def relaxation(self, unknown: Collection[str]) -> Relaxation:
        """Unknown rates of decay alone measure T1, and any other unknown rate T2."""
        rates = {s.strip() for s, term in self.jumps.items() if self._linear_form(term)[1:].any()}
        return None if not rates else "t1" if rates <= {"-", "+"} else "t2"

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """Each term's linear form, and its generator as a transfer matrix. The jumps come last."""
        from metroloop.compiler.problem.transfer import of_superoperator

        forms, generators = [], []
        for table in (self.hamiltonian, self.jumps):
            for string, term in table.items():
                operator: Array = reduce(np.kron, [_LETTERS[c] for c in string.strip().upper()])
                one, decay = np.eye(len(operator)), dagger(operator) @ operator
                action: Array = -1j * (np.kron(operator, one) - np.kron(one, operator.T))
                if table is self.jumps:
                    action = np.kron(operator, operator.conj())
                    action = action - (np.kron(decay, one) + np.kron(one, decay.T)) / 2
                forms.append(self._linear_form(term))
                generators.append(of_superoperator(action))
        return np.array(forms), np.array(generators)

    def _encode(self, points: Array, time: float | None) -> Expansion:
        from metroloop.compiler.problem.transfer import exponential

        forms, generators = self._terms
        values = forms[:, :1] + forms[:, 1:] @ points.T
        for string, rates in zip(self.jumps, values[len(self.hamiltonian) :], strict=True):
            if rates.min() < 0:
                raise InputError(
                    f"channel.jumps: the rate of '{string}' is {rates.min():g} at θ = "
                    f"{points[rates.argmin()].tolist()}, so the map is not completely positive"
                )
        return exponential(values * time, generators)
