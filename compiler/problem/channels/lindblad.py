"""A channel from a master equation written in Pauli strings."""

from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from functools import cached_property, lru_cache, reduce
from typing import Annotated, ClassVar

import numpy as np

from metroloop.compiler.conventions import PAULI, Array, dagger
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.channels.base import Names, Relaxation, Time
from metroloop.compiler.problem.channels.own import Constants, OwnModel, value_at
from metroloop.compiler.problem.channels.times import Times
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema import expressions
from metroloop.compiler.schema.keys import table_of
from metroloop.compiler.schema.text import parse_number

_LETTERS = PAULI | {"-": np.array([[0, 1], [0, 0]]), "+": np.array([[0, 0], [1, 0]])}
_MAX_QUBITS = 2
_Terms = Annotated[
    dict[str, float | str],
    table_of(lambda term: term if isinstance(term, str) else parse_number(term)),
]


class Lindblad(OwnModel):
    """dρ/dt = -i [Σ h_P P, ρ] + Σ γ_L (L ρ L† - {L†L, ρ} / 2), followed for `time`.

    `hamiltonian` and `jumps` map Pauli strings (qubit 0 rightmost) to a number, or to a linear
    expression in `parameters` such as "1 + 0.5 * omega". Any other name in an expression is a
    knob, a nuisance or one of the `constants`, and may enter through any arithmetic, sqrt, sin, cos
    and exp.
    Jumps may also use the letters "-" = |0><1| and "+".
    """

    kind: ClassVar[str] = "lindblad"
    broadcasts_time = True

    parameters: Names
    hamiltonian: _Terms = {}  # noqa: RUF012  (reading a key copies it)
    jumps: _Terms = {}  # noqa: RUF012
    time: Times = (1.0,)
    constants: Constants = {}  # noqa: RUF012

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
        self._check_names()
        self._check_constants()

    def _check_names(self) -> None:
        used = set().union(*map(expressions.names_in, self._expressions))
        for name, plain in zip(self.parameters, self._plain_names, strict=True):
            if plain not in used:
                strays = [stray for stray in self._defaults if stray not in self.constants]
                close = get_close_matches(plain, strays, n=1)
                hint = f"; by '{close[0]}', did you mean '{name}'?" if close else ""
                raise InputError(f"parameter '{name}' appears in no term{hint}")
        for name in self._defaults:
            if name in ("time", *self.numeric_keys()):
                raise InputError(
                    f"'{name}' is a key of the channel, so a term cannot use that name"
                )

    @cached_property
    def _expressions(self) -> list[expressions.Expression]:
        """The Hamiltonian's terms, and then the jumps' rates."""
        found = []
        for term in [*self.hamiltonian.values(), *self.jumps.values()]:
            found.append(expressions.parse(str(term), self._plain_names))
            if not expressions.is_linear(found[-1], self._plain_names):
                raise InputError(
                    f'{term!r} is not linear in the parameters, as "1 + 0.5 * omega" is'
                )
        return found

    @cached_property
    def _defaults(self) -> Mapping[str, float | None]:
        used = set().union(*map(expressions.names_in, self._expressions))
        return dict.fromkeys(sorted(used.difference(self._plain_names)))

    def missing(self) -> list[str]:
        return [name for name in self._defaults if name not in self.constants]

    @property
    def _plain_names(self) -> list[str]:
        return [name.strip().lower() for name in self.parameters]

    @property
    def names(self) -> tuple[str, ...]:
        return self.parameters

    def dimensions(self, point: Array) -> tuple[int, int]:
        dim = 2 ** len(next(iter(self.hamiltonian | self.jumps)).strip())
        return dim, dim

    def relaxation(self, unknown: Collection[str]) -> Relaxation:
        """Unknown rates of decay alone measure T1, and any other unknown rate T2."""
        rates = {
            string.strip()
            for string, rate in zip(
                self.jumps, self._expressions[len(self.hamiltonian) :], strict=True
            )
            if expressions.names_in(rate) & {*self._plain_names, *unknown}
        }
        if not rates:
            return None
        return "t1" if rates <= {"-", "+"} else "t2"

    def check_at(self, point: Array, values: Mapping[str, float]) -> None:
        self._at(values)._strengths(point[None])

    def _strengths(self, points: Array) -> Array:
        """Each h_P and then each γ_L: (terms, points). Raises unless they make a channel."""
        values = self.constants | dict(zip(self._plain_names, points.T, strict=True))
        strengths = np.empty((len(self._expressions), len(points)))
        with np.errstate(all="ignore"):
            for row, expression in zip(strengths, self._expressions, strict=True):
                row[:] = expressions.evaluate(expression, values)

        def place(point: int) -> str:
            own = [f", {name} = {value_at(v, point):g}" for name, v in self.constants.items()]
            return f"θ = {points[point].tolist()}{''.join(own)}"

        if not np.isfinite(strengths).all():
            term, point = np.argwhere(~np.isfinite(strengths))[0]
            text = [*self.hamiltonian.values(), *self.jumps.values()][term]
            raise InputError(f"channel: {text!r} is not a finite number at {place(point)}")
        for string, rates in zip(self.jumps, strengths[len(self.hamiltonian) :], strict=True):
            if rates.min() < 0:
                raise InputError(
                    f"channel.jumps: the rate of '{string}' is {rates.min():g} at "
                    f"{place(rates.argmin())}, so the map is not completely positive"
                )
        return strengths

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        strengths = self._strengths(points)
        strengths *= time
        return _exponential(tuple(self.hamiltonian), tuple(self.jumps))(strengths)


@lru_cache(maxsize=16)
def _exponential(
    hamiltonian: tuple[str, ...], jumps: tuple[str, ...]
) -> Callable[[Array], Expansion]:
    """A function from (terms, points) strengths times the time, jumps last, to the channel."""
    from metroloop.compiler.problem.own_models.exponentials import exponential_of

    return exponential_of(generators(hamiltonian, jumps))


def generators(hamiltonian: tuple[str, ...], jumps: tuple[str, ...]) -> Array:
    """The generator of each term at a strength of 1, as a transfer matrix: (terms, d², d²)."""
    from metroloop.compiler.problem.transfer import of_superoperator

    found = []
    for place, string in enumerate(hamiltonian + jumps):
        operator: Array = reduce(np.kron, [_LETTERS[c] for c in string.strip().upper()])
        one = np.eye(len(operator))
        decay = dagger(operator) @ operator
        action: Array = -1j * (np.kron(operator, one) - np.kron(one, operator.T))
        if place >= len(hamiltonian):
            action = np.kron(operator, operator.conj())
            action = action - (np.kron(decay, one) + np.kron(one, decay.T)) / 2
        found.append(of_superoperator(action))
    return np.array(found)
