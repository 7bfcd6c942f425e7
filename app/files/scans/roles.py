"""What each column of a scan stands for: by its names, by its file, or as the user says."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.schema.sheet import UNITS, name_and_unit
from metroloop.compiler.schema.text import normal_name
from metroloop.files.saved.table import Heading, Use

COUNTED = ("ones", "zeros", "probability", "photons")
AVERAGED = ("signal", "i", "q", "magnitude")
READINGS = (*COUNTED, *AVERAGED)
GATES = ("prepare", "between", "measure")
TIMES = ("time", "delay", "wait", "delay_time", "wait_time")
#: The angle of I + iQ, beside its `magnitude`.
ANGLE = "signal_phase"
#: The count of as many shots of |0>, beside `photons`.
REFERENCE = "reference"
_OWN = {name: name for name in (*READINGS, *GATES, ANGLE, "repeats", "shots", "error", "qubit")}
_OWN[REFERENCE] = REFERENCE
_OWN |= dict.fromkeys(TIMES, "time")
#: Other programs' names, which count only where the table has none of ours.
_OTHERS = {
    "zeros": r"((n|counts?)_?)?0|false_counts?|counts?_false",
    "ones": r"((n|counts?)_?)?1|true_counts?|counts?_true",
    "probability": r"p_?[1e]|prob(_?1)?|probabilit(y_1|ies)|(excited_)?(state_)?population",
    "signal": r"signals|count_data|voltage|iq|s21",
    "i": r"(voltage|signal|data)_i\d?|i_(voltage|signal|data|quadrature)|avg_?i|real|re|in_phase",
    "q": r"(voltage|signal|data)_q\d?|q_(voltage|signal|data|quadrature)|avg_?q|imag|im|quadrature",
    "magnitude": r"magn?|(iq_)?abs",
    "error": r"errors|((signal|prob|probability|y)_?)?err(or)?|std_?err(or)?|sem|uncertainty",
    "shots": r"(n|num)_?shots",
    "qubit": r"qubits|qubit_(id|index|number)",
    "amplitude": r"amps?|amplitudes|(drive|pulse)_amp(litude)?",
    "frequency": r"freqs?|frequencies|(drive|mw)_freq(uency)?",
}
#: Names of a swept quantity, which its unit then tells.
_SWEPT = r"t|tau|τ|times|delays|waits|controlled_variable|((pulse|idle)_)?(length|duration|time)"
#: PycQED calls the two integration weights of a readout w0 and w1.
_WEIGHT = r"(.*_)?w\d+(_.*)?"


class Sweepable(NamedTuple):
    """What a row may set: keys of the channel with their `units`, and its time if it has `times`.

    The `declared` keys are the problem's knobs, and the `unknown` ones its nuisances. The
    `required` ones have no value unless a column gives one. `typical` is the size of a key's
    values, where the problem tells it. A `dormant` key would act if another one, which it maps to,
    were unknown.
    """

    units: Mapping[str, str] = {}
    times: Sequence[float] = ()
    declared: Collection[str] = ()
    unknown: Collection[str] = ()
    required: Collection[str] = ()
    typical: Mapping[str, float] = {}
    dormant: Mapping[str, str] = {}


class Claim(NamedTuple):
    """A column that may have a role: its place, its unit, and whether the user named it."""

    column: int
    unit: str
    is_named: bool = False


class Roles:
    """`named` maps roles, with any unit, to the names or numbers of their columns."""

    def __init__(self, sweepable: Sweepable, named: Mapping[str, str | int] | None) -> None:
        if not isinstance(named, Mapping | None):
            raise InputError(
                f"columns: expected a dict such as {{'time_ns': 'wait'}}, got {named!r:.80}"
            )
        self.sweepable = sweepable
        self._own = {normal_name(key): key for key in sweepable.units} | _OWN
        self._named: dict[str, tuple[str, str]] = {}
        for heading, name in (named or {}).items():
            role, unit = self._role(*name_and_unit(str(heading)))
            if role is None:
                raise InputError(
                    f"--column {heading}: unknown role; {expected_names(str(heading), self._own)}"
                )
            if role in self._named:
                raise InputError(f"--column {heading}: {role} is given twice")
            self._named[role] = str(name), unit

    def with_named(self, more: Mapping[str, str]) -> "Roles":
        """`more` is as `named` is, and replaces what was said of the same roles."""
        roles = Roles(self.sweepable, more)
        roles._named = self._named | roles._named
        return roles

    def _role(self, name: str, unit: str) -> tuple[str | None, str]:
        if (whole := f"{name}_{unit}") in self._own:  # A key may end like a unit.
            return self._own[whole], ""
        return (self._own[name], unit) if name in self._own else self._others_role(name, unit)

    def _others_role(self, name: str, unit: str) -> tuple[str | None, str]:
        for text, left in ((name + unit, ""), (name, unit)):  # As in P(1).
            for role, pattern in _OTHERS.items():
                if role in self._own and re.fullmatch(pattern, text):
                    return role, left
        return None, unit

    def is_known(self, text: str) -> bool:
        """Whether a header might hold this."""
        heading = Heading(text, 0)
        is_named = any(_is_called(heading, name) for name, _ in self._named.values())
        return is_named or self._role(*name_and_unit(text))[0] is not None

    def missing(self, headings: Sequence[Heading]) -> list[str]:
        """The names that the user gave, and that no column has."""
        return [name for name, _ in self._named.values() if find_column(headings, name) is None]

    def claims(self, headings: Sequence[Heading]) -> dict[str, list[Claim]]:
        """The columns that may have each role. The user's word goes first, then the layout of
        the tool that wrote the file, then our own names, then those of other programs,
        and last what the file says was swept or measured."""
        found: dict[str, list[Claim]] = {}
        for role, (name, unit) in self._named.items():
            if (column := find_column(headings, name)) is not None:
                found[role] = [Claim(column, unit or headings[column].names_and_units[0][1], True)]
        searches = self._by_layout, self._by_own_names, self._by_others_names, self._by_use
        for search in searches:
            taken = {claim.column for claims in found.values() for claim in claims}
            free = {c: heading for c, heading in enumerate(headings) if c not in taken}
            closed = _closed_roles(found)
            for role, claim in search(free):
                if role not in closed and _may_be(headings[claim.column], role):
                    found.setdefault(role, []).append(claim)
        return found

    def _by_layout(self, free: Mapping[int, Heading]) -> Iterator[tuple[str, Claim]]:
        for column, heading in free.items():
            if heading.role in self._own:
                yield heading.role, Claim(column, heading.names_and_units[0][1])

    def _by_own_names(self, free: Mapping[int, Heading]) -> Iterator[tuple[str, Claim]]:
        for column, heading in free.items():
            for name, unit in heading.names_and_units:
                if name in self._own or f"{name}_{unit}" in self._own:
                    role, unit = self._role(name, unit)
                    yield _as_measured(str(role), heading), Claim(column, unit)
                    break

    def _by_others_names(self, free: Mapping[int, Heading]) -> Iterator[tuple[str, Claim]]:
        for column, heading in free.items():
            roles = (self._others_role(*reading) for reading in heading.names_and_units)
            role, unit = next((found for found in roles if found[0]), (None, ""))
            if role:
                yield _as_measured(role, heading), Claim(column, unit)

    def _by_use(self, free: Mapping[int, Heading]) -> Iterator[tuple[str, Claim]]:
        measured = {}
        for column, heading in free.items():
            names, units = zip(*heading.names_and_units, strict=True)
            claim = Claim(column, next(filter(None, units), ""))
            if heading.use is Use.MEASURED:
                if claim.unit in UNITS["rad"]:
                    yield ANGLE, claim
                else:
                    measured[claim] = names
                continue
            is_swept = heading.use is Use.SWEPT or re.fullmatch(_SWEPT, names[0])
            if is_swept and (role := self._swept_role(names, claim.unit)):
                yield role, claim
        if len(measured) == 1:
            ((claim, names),) = measured.items()
            yield "magnitude" if {"amplitude", "amp", "r"} & {*names} else "signal", claim
        elif len(measured) == 2 and all(re.fullmatch(_WEIGHT, n[0]) for n in measured.values()):
            yield from zip("iq", measured, strict=True)

    def _swept_role(self, names: Sequence[str], unit: str) -> str | None:
        if unit in UNITS["s"]:
            return "time"
        if unit in UNITS["Hz"] and "frequency" in self._own:
            return "frequency"
        is_amplitude = any(re.search(r"(^|_)amp(litude|\d*)(_|$)", name) for name in names)
        return "amplitude" if is_amplitude and "amplitude" in self._own else None


def names_a_reading(heading: Heading) -> bool:
    """Whether its name is that of something measured, even if it was given no role."""
    found = Roles(Sweepable(), None).claims([heading._replace(use=Use.UNSTATED)])
    return bool(found.keys() & {*READINGS, ANGLE, "error", "shots"})


def _closed_roles(found: Mapping[str, list[Claim]]) -> set[str]:
    """The roles that no further column may take. One kind of reading is enough, but the second of
    a pair, such as ones and zeros, may be found by a later search than the first."""
    closed = set(found)
    if found.keys() & COUNTED:
        closed |= {*READINGS}
    if found.keys() & {"signal", "magnitude"} or found.keys() >= {"i", "q"}:
        closed |= {*AVERAGED}
    if any(claim.is_named for role in AVERAGED for claim in found.get(role, ())):
        closed |= {*COUNTED, "signal", "magnitude"}
    for role, other in (("ones", "zeros"), ("zeros", "ones")):
        if role in found and other not in found and "shots" not in found:
            closed.discard(other)
    return closed


def _as_measured(role: str, heading: Heading) -> str:
    """A measured amplitude or phase is the readout's, and no key of the channel."""
    if heading.use is not Use.MEASURED:
        return role
    return {"amplitude": "magnitude", "phase": ANGLE}.get(role, role)


def _may_be(heading: Heading, role: str) -> bool:
    if heading.role:
        return role == heading.role
    if heading.use is Use.CONSTANT:
        return role == "shots" or role == heading.name == "qubit"
    if heading.use is Use.INDEX:
        return role == "qubit"
    return heading.use is not Use.SWEPT or role not in (*READINGS, "error", "shots")


def _is_called(heading: Heading, name: str) -> bool:
    own = [normal_name(text) for text in (heading.name, heading.path, *heading.labels) if text]
    bare = [name for name, _ in heading.names_and_units]
    return (
        name_and_unit(name) in heading.names_and_units or normal_name(name).strip("/") in own + bare
    )


def find_column(headings: Sequence[Heading], name: str) -> int | None:
    """The place of the column that the user means: the one with exactly this name, or else with
    any name or label like it, or else with this number."""
    called = [c for c, heading in enumerate(headings) if heading.name == name]
    called = called or [c for c, heading in enumerate(headings) if _is_called(heading, name)]
    if len(called) > 1:
        both = " and ".join(
            f"{headings[c].number} ({headings[c].path or headings[c].name})" for c in called
        )
        raise InputError(f"'{name}' could be columns {both}; give the number")
    numbered = [c for c, heading in enumerate(headings) if str(heading.number) == name.strip()]
    return next(iter(called or numbered), None)
