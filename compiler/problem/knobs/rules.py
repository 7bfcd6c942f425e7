"""What `strategy.require` and `strategy.slot_time` say of a setting."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.knobs.axis import Axis
from metroloop.compiler.problem.knobs.search import Points, points_without
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.schema.expressions import Expression, evaluate, names_in, parse
from metroloop.compiler.schema.keys import read_text
from metroloop.compiler.schema.text import parse_number

TIME = "time"
REPEATS = "repeats"
#: The values of the knobs besides the time: numbers, or arrays that broadcast.
Others = Mapping[str, Any] | Iterable[tuple[str, Any]]
_COMPARISON = re.compile(r"(<=|>=|≤|≥|<|>)")
#: Two sides that differ by less than this share of their size are equal but for rounding.
_ROUNDING = 1e-13
#: Whether knobs allow any repeats is tried on so many counts in even ratios, or on all if they are
#: listed. That has every count up to 45.
_FEW_REPEATS = 256
#: The allowed settings that are kept as examples.
_EXAMPLES = 256


class Inequality(NamedTuple):
    """`lower` ≤ `upper`, or < if it `is_strict`. `text` is the rule that it is part of."""

    lower: Expression
    upper: Expression
    is_strict: bool
    text: str

    @property
    def names(self) -> set[str]:
        return names_in(self.lower) | names_in(self.upper)

    def excess(self, values: Mapping[str, Any]) -> Array:
        """By how much it is broken, from 0 if it is not to about 1."""
        lower, upper = (_value(side, values) for side in (self.lower, self.upper))
        with np.errstate(all="ignore"):
            share = (lower - upper) / (np.abs(lower) + np.abs(upper))
        share = np.where(np.isnan(share), np.where(lower < upper, -1, lower != upper), share)
        excess: Array = np.maximum(share + (_ROUNDING if self.is_strict else -_ROUNDING), 0)
        return excess


def _value(expression: Expression, values: Mapping[str, Any]) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(expression, values), dtype=float)


def inequalities_in(text: str) -> list[Inequality]:
    """Of a rule such as "time / pulses >= 100e-9", or a chain such as "1 < repeats <= 8"."""
    pieces = _COMPARISON.split(text)
    if len(pieces) == 1:
        raise InputError(f'{text!r:.80} is no inequality, as "time / pulses >= 100e-9" is')
    sides = itertools.pairwise(parse(side, ()) for side in pieces[::2])
    found = []
    for (left, right), sign in zip(sides, pieces[1::2], strict=True):
        lower, upper = (left, right) if sign[0] in "<≤" else (right, left)
        found.append(Inequality(lower, upper, sign in "<>", text))
    return found


def read_rule(value: object) -> str:
    inequalities_in(text := read_text(value).strip())
    return text


def read_slot_time(value: object) -> str:
    text = value.strip() if isinstance(value, str) else repr(parse_number(value))
    parse(text, ())
    return text


class SlotRules:
    """The rules and the time of a use, for a problem whose jobs choose among these `repeats` and
    `axes`. The axes include the time, if the channel has one.

    Other names have the values in `constants`, and so have knobs that a job does not state.
    """

    def __init__(
        self,
        require: Sequence[str],
        slot_time: str | None,
        repeats: Sequence[int],
        axes: Mapping[str, Axis],
        constants: Mapping[str, float],
    ) -> None:
        self._rules = [each for text in require for each in inequalities_in(text)]
        self._slot_time = None if slot_time is None else parse(slot_time, ())
        self._repeats = repeats
        self._axes = dict(axes)
        self._constants = dict(constants)
        #: The names that the time of a use depends on, if that is stated.
        self.timing_names = set() if self._slot_time is None else names_in(self._slot_time)
        self.limit_repeats = any(REPEATS in rule.names for rule in self._rules)
        #: Whether there is anything to obey or to reckon with.
        self.matter = bool(self._rules) or self._slot_time is not None

    def check(self) -> None:
        """Raise an InputError for an unknown name, or if no setting is left."""
        known = [REPEATS, *self._axes, *self._constants]
        of_rules = {name for rule in self._rules for name in rule.names}
        for key, names in (("require", of_rules), ("slot_time", self.timing_names)):
            if unknown := sorted(names - set(known)):
                raise InputError(
                    f"strategy.{key}: `{unknown[0]}` is neither a knob nor a known number of the "
                    f"channel; {expected_names(unknown[0], known)}"
                )
        if not self.matter:
            return
        if not len(self._found[REPEATS]):
            raise InputError(f"strategy.require: no setting obeys {self._culprits()}")
        seconds = self._seconds_at(self._found)
        if len(wrong := np.flatnonzero(~np.isfinite(seconds) | (seconds < 0))):
            place = ", ".join(f"{name} = {own[wrong[0]]:g}" for name, own in self._found.items())
            raise InputError(f"strategy.slot_time: it is {seconds[wrong[0]]:g} s at {place}")

    def _culprits(self) -> str:
        """A rule that cannot be obeyed even by itself, or else all of them."""
        texts = [*dict.fromkeys(rule.text for rule in self._rules)]
        for text in texts:
            if not len(self._search([rule for rule in self._rules if rule.text == text])[REPEATS]):
                return f'"{text}"'
        return " and ".join(f'"{text}"' for text in texts) + " together"

    # The rules.

    def _values(self, time: Any, others: Others, repeats: Any) -> dict[str, Any]:
        return self._constants | dict(others) | {TIME: time, REPEATS: repeats}

    def allow(self, time: Any, others: Others, repeats: Any) -> Array:
        """Whether each setting obeys the rules. The arguments may be arrays, which broadcast."""
        allowed: Array = _excess(self._rules, self._values(time, others, repeats)) == 0
        return allowed

    def admit(self, times: Array | None, others: Mapping[str, Array]) -> Array:
        """Whether each of some (count,) knobs is allowed with any number of repeats."""
        columns = {name: values[:, None] for name, values in others.items()}
        repeats = np.array(self._few_repeats.values() if self.limit_repeats else [1])
        allowed = self.allow(None if times is None else times[:, None], columns, repeats[None])
        return np.asarray(np.atleast_2d(allowed).any(axis=1))

    def repeats_for(self, knobs: Knobs) -> Sequence[int]:
        """The numbers of uses in a row that a job with these knobs may have, in rising order."""
        if not self._rules:
            return self._repeats
        if not self.limit_repeats:
            return self._repeats if self.allow(*knobs, 1) else ()
        if knobs not in self._known_repeats:
            if len(self._known_repeats) >= _EXAMPLES:
                self._known_repeats.clear()
            kept = self._repeat_counts[self.allow(*knobs, self._repeat_counts)]
            is_range = isinstance(self._repeats, range) and len(kept) and np.ptp(kept) < len(kept)
            self._known_repeats[knobs] = (
                range(kept[0], kept[-1] + 1) if is_range else tuple(kept.tolist())
            )
        return self._known_repeats[knobs]

    @cached_property
    def _known_repeats(self) -> dict[Knobs, Sequence[int]]:
        return {}

    @cached_property
    def _repeat_counts(self) -> Array:
        return np.array(self._repeats)

    @cached_property
    def _few_repeats(self) -> Axis:
        if not isinstance(self._repeats, range):
            return Axis.of(self._repeats)
        return Axis.of(np.rint(np.geomspace(1, self._repeats[-1], _FEW_REPEATS)))

    # The time of a use.

    def seconds(self, time: Any, others: Others, repeats: Any) -> Any:
        """How long one use takes: 0 for a channel that has no time, unless that is stated."""
        if self._slot_time is None:
            return 0.0 if time is None else time
        # A job that the lab chose may lie where the formula means nothing.
        seconds = _value(self._slot_time, self._values(time, others, repeats))
        return np.where(np.isfinite(seconds), np.maximum(seconds, 0), 0.0)

    def _seconds_at(self, points: Points) -> Array:
        formula = self._slot_time if self._slot_time is not None else TIME
        seconds = _value(formula, {TIME: 0.0} | self._constants | points)
        return np.broadcast_to(seconds, len(points[REPEATS]))

    # Settings that are allowed.

    def _search(self, rules: Sequence[Inequality]) -> Points:
        def excess(points: Points) -> Array:
            return np.broadcast_to(_excess(rules, self._constants | points), len(points[REPEATS]))

        matters = self.limit_repeats or REPEATS in self.timing_names
        repeats = self._few_repeats if matters else Axis.of(self._repeats[0])
        return points_without(excess, self._axes | {REPEATS: repeats})

    @cached_property
    def _found(self) -> Points:
        return self._search(self._rules)

    @cached_property
    def examples(self) -> list[Knobs]:
        """Allowed knobs from all over the space, from the quickest shot to the slowest."""
        found = self._found
        order = np.argsort(self._seconds_at(found) * found[REPEATS], kind="stable")
        rows = order[np.unique(np.linspace(0, len(order) - 1, _EXAMPLES).astype(int))]
        columns = {name: found[name][rows].tolist() for name in self._axes}
        times = columns.pop(TIME, [None] * len(rows))
        knobs = (
            Knobs(time, tuple((name, values[n]) for name, values in columns.items()))
            for n, time in enumerate(times)
        )
        return [*dict.fromkeys(knobs)]


def _excess(rules: Sequence[Inequality], values: Mapping[str, Any]) -> Array:
    total: Array = sum((rule.excess(values) for rule in rules), np.zeros(()))
    return total
