"""Which testers a round may use."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from metroloop.compiler import limits
from metroloop.compiler.conventions import qubits_for
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.knobs import Axis
from metroloop.compiler.problem.knobs.rules import Others, SlotRules, read_rule, read_slot_time
from metroloop.compiler.schema.gate_words import Turn, parse_turns
from metroloop.compiler.schema.keys import (
    Count,
    Number,
    choice,
    each,
    read_count,
    read_text,
    within,
)
from metroloop.compiler.schema.section import Section
from metroloop.compiler.storable import storable

Kind = Literal["parallel", "sequential", "general", "ensemble"]
_Method = Literal["auto", "seesaw"]
_Per = Literal["shot", "time", "use"]
_Control = Literal["any", "z", "none", "comb"]
#: The most counts that `repeats` may list.
_LISTED_REPEATS = 4096
#: The most sequences that `prepare` or `measure` may list.
_LISTED_PULSES = 64
#: The most inequalities that `require` may list.
_MOST_RULES = 64
#: In seconds: no shot is priced as shorter, so that nothing is divided by zero.
_INSTANT = 1e-100
_ANY = ("any",)
#: The classes in which all copies meet the channel at the same time.
_AT_ONCE = ("parallel", "ensemble")


def _repeats(value: object) -> int | tuple[int, ...]:
    """One number is the most allowed, and a list all that are allowed."""
    numbers = each(lambda n: within(1, limits.REPEATS)(read_count(n)), most=_LISTED_REPEATS)(value)
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(sorted(set(numbers))) if is_list else int(numbers[0])


def _pulses(value: object) -> tuple[str, ...]:
    words = each(lambda text: read_text(text).strip(), most=_LISTED_PULSES)(value)
    if any(text.lower() in _ANY for text in words):
        return _ANY
    for text in words:
        parse_turns(text)
    return tuple(dict.fromkeys(words))


def _twists(value: object) -> tuple[int, int]:
    counts = each(lambda n: within(0, limits.TWISTS)(read_count(n)), most=2)(value)
    if len(counts) != 2:
        raise InputError(f"expected [before, after] the slot, such as [1, 1], got {value!r:.80}")
    return int(counts[0]), int(counts[1])


class Strategy(Section):
    """The class of testers, the channel uses per round, and how to choose among them.

    `ancillas` caps the qubits besides the probes. A single copy may apply the channel `repeats`
    times in a row, with a `control` between. `per` is what a round economises on: the "shot", the
    "use", or "time", where a shot lasts `overhead` plus `time` for each use in a row. Unless it is
    given, it follows the run's budget. `gates` caps the two-qubit gates of a tuned circuit.
    `latency` is the seconds that a round takes besides its shots. `prepare` and `measure` list the
    gates that the lab can play on a qubit before and after the slot.

    Every job obeys the inequalities in `require`. `slot_time` is the seconds that one use takes, if
    those are not its `time`. Both are formulas in `time`, `repeats` and the knobs.

    An "ensemble" is `copies` qubits at once, in a symmetric state. With `twists`, it is limited to
    global rotations, so many one-axis twists before and after the slot, and a count of the ones.
    """

    section = "strategy"
    yielding = ("per",)

    kind: Annotated[Kind, choice(Kind)] = "parallel"
    copies: Annotated[Count, within(1)] = 1
    method: Annotated[_Method, choice(_Method)] = "auto"
    ancillas: Annotated[Count, within(0)] | None = None
    per: Annotated[_Per, choice(_Per)] = "shot"
    overhead: Annotated[Number, within(0)] = 0.0
    repeats: Annotated[int | tuple[int, ...], _repeats] = 1
    control: Annotated[_Control, choice(_Control)] = "any"
    gates: Annotated[Count, within(0)] | None = None
    latency: Annotated[Number, within(0)] = 0.0
    prepare: Annotated[tuple[str, ...], _pulses] = _ANY
    measure: Annotated[tuple[str, ...], _pulses] = _ANY
    require: Annotated[tuple[str, ...], each(read_rule, most=_MOST_RULES, empty=True)] | None = None
    slot_time: Annotated[str, read_slot_time] | None = None
    twists: Annotated[tuple[int, int], _twists] | None = None

    def over(self, axes: Mapping[str, Axis], constants: Mapping[str, float]) -> Self:
        """The same strategy, whose `rules` know a problem's knobs and its channel's numbers."""
        strategy = copy.copy(self)
        vars(strategy).pop("rules", None)
        vars(strategy)["_names"] = axes, constants
        return strategy

    def replace(self, **keys: Any) -> Self:
        return super().replace(**keys).over(*vars(self).get("_names", ({}, {})))

    @cached_property
    def rules(self) -> SlotRules:
        names = vars(self).get("_names", ({}, {}))
        return SlotRules(self.require or (), self.slot_time, self.allowed_repeats, *names)

    @property
    def limits_pulses(self) -> bool:
        return (self.prepare, self.measure) != (_ANY, _ANY)

    def pulses(self, key: Literal["prepare", "measure"]) -> list[tuple[Turn, ...]] | None:
        """The sequences to choose from, or None if any gate can be played."""
        words = getattr(self, key)
        return None if words == _ANY else [*map(parse_turns, words)]

    @property
    def allowed_control(self) -> _Control:
        """A lab that lists its pulses plays no other unless it says so."""
        return "none" if self.limits_pulses and not self.is_stated("control") else self.control

    @property
    def allowed_repeats(self) -> "range | tuple[int, ...]":
        """The numbers of uses in a row that a shot may have, in rising order."""
        return self.repeats if isinstance(self.repeats, tuple) else range(1, self.repeats + 1)

    @property
    def may_repeat(self) -> bool:
        return self.allowed_repeats[-1] > 1

    @property
    def fewest_uses(self) -> int:
        """The number of uses in the smallest shot."""
        return self.copies * self.allowed_repeats[0]

    def _check(self) -> None:
        if self.kind == "ensemble":
            self._check_ensemble()
        elif self.twists is not None:
            raise InputError('twists need kind = "ensemble"')
        if self.limits_pulses and (self.copies > 1 or self.method == "seesaw"):
            raise InputError('prepare and measure take copies = 1 and method = "auto"')
        if self.ancillas is not None and self.kind == "general" and self.copies > 1:
            raise InputError("ancillas cannot limit a general tester, which has no circuit")
        if self.ancillas is not None and self.method == "seesaw":
            raise InputError('the seesaw cannot keep to ancillas; use method = "auto"')

    def _check_ensemble(self) -> None:
        unused = {
            "ancillas": self.ancillas,
            "repeats": self.may_repeat,
            "gates": self.gates is not None,
            "prepare or measure": self.limits_pulses,
            "method": self.method != "auto",
        }
        if keys := [key for key, is_set in unused.items() if is_set]:
            raise InputError(f"an ensemble takes no {keys[0]}; `twists` limits its circuit")
        is_twisted = any(self.twists or ())
        if self.copies > (most := limits.TWISTED_ATOMS if is_twisted else limits.ATOMS):
            raise InputError(
                f"at most {most} copies fit in an ensemble{' with twists' if is_twisted else ''}, "
                f"not {self.copies}"
            )

    def slots(self, dimensions: tuple[int, int]) -> "Slots":
        """The testers' shape for a channel of (d_in, d_out), or an InputError if too large."""
        if self.kind == "ensemble":
            if dimensions != (2, 2):
                raise InputError(
                    f"strategy.kind: an ensemble is made of qubits, but this channel goes from "
                    f"{dimensions[0]} to {dimensions[1]} levels"
                )
            return Slots(self.kind, self.copies, *dimensions)
        kind = self.kind if self.copies > 1 else "parallel"
        if dimensions[1] < 2:
            raise InputError("channel: its output has dimension 1, so there is nothing to measure")
        if self.may_repeat and dimensions[0] != dimensions[1]:
            raise InputError(
                f"strategy.repeats: a channel from {dimensions[0]} to {dimensions[1]} levels "
                "cannot be applied twice in a row"
            )
        if self.may_repeat and kind == "general":
            raise InputError(f"strategy.repeats: a repeat is a circuit, which no {kind} tester has")
        if self.may_repeat and dimensions[0] > limits.REPEATED_LEVELS:
            raise InputError(
                f"strategy.repeats: only a probe of up to {limits.REPEATED_LEVELS} levels can be "
                f"repeated, and this one has {dimensions[0]}; set strategy.repeats = 1"
            )
        slots = Slots(kind, self.copies, *dimensions)
        self._check_size(slots)
        return slots

    def _check_size(self, slots: "Slots") -> None:
        use = slots.input_dim * slots.output_dim
        if slots.is_large:
            levels = max(slots.input_dim, slots.output_dim)
            if levels <= limits.PROBE_LEVELS and (self.copies, self.ancillas) == (1, 0):
                return
            largest = limits.TESTER_DIMENSION["parallel"]
            raise InputError(
                f"channel: from {slots.input_dim} to {slots.output_dim} levels, even one use needs "
                f"testers of dimension {use}, above the limit of {largest}; model at most "
                f"{math.isqrt(largest)} levels, or {limits.PROBE_LEVELS} with strategy.copies = 1 "
                "and strategy.ancillas = 0"
            )
        fits = slots.most_copies
        room = min(limits.LONG_ANCILLAS, limits.LONG_QUBITS - slots.qubits_per_use)
        narrow = slots.kind == "sequential" and self.ancillas is not None and self.ancillas <= room
        if self.copies <= (limits.LONG_COPIES if narrow else fits):
            return
        advice = f"at most {fits} copies of this channel fit"
        if room >= 0:
            advice += (
                f', or {limits.LONG_COPIES} with strategy.kind = "sequential" and '
                f"strategy.ancillas = {room} or less"
            )
        if use == 4 and slots.kind == "parallel":
            advice += '; many more probes of a rotation fit in strategy.kind = "ensemble"'
        size = use**self.copies if self.copies < 20 else f"{use}^{self.copies}"
        raise InputError(
            f"strategy.copies: {self.copies} {slots.kind} copies need testers of dimension {size}, "
            f"above the limit of {limits.TESTER_DIMENSION[slots.kind]}; {advice}"
        )

    def is_timed(self, time: float | None) -> bool:
        """Whether it is known how long a use with this `time` takes."""
        return time is not None or self.slot_time is not None

    def seconds(self, time: float | None, uses: int, others: Others = ()) -> float:
        """How long a shot with this many uses lasts. Parallel copies wait side by side."""
        in_a_row = 1 if self.kind in _AT_ONCE and uses == self.copies else uses
        if self.slot_time is None or not uses:
            return self.overhead + (time or 0.0) * in_a_row
        one_use = float(self.rules.seconds(time, others, max(uses // self.copies, 1)))
        return self.overhead + one_use * in_a_row

    def price(self, time: float | None, uses: int | None = None, others: Others = ()) -> float:
        """What a shot costs, in the unit that `per` names. By default it uses each copy once."""
        uses = self.copies if uses is None else uses
        if self.per == "use":
            return uses
        if self.per == "time" and self.is_timed(time):
            return max(self.seconds(time, uses, others), _INSTANT)
        return 1.0


@storable
@dataclass(frozen=True)
class Slots:
    """`copies` uses of a channel from `input_dim` to `output_dim` levels, in one class."""

    kind: Kind
    copies: int
    input_dim: int
    output_dim: int

    @property
    def dim(self) -> int:
        """The side of a tester's matrices."""
        return int((self.input_dim * self.output_dim) ** self.copies)

    @property
    def is_long(self) -> bool:
        """Whether the comb is too long to be held as a tester, and can only be simulated."""
        return self.kind == "sequential" and self.dim > limits.TESTER_DIMENSION[self.kind]

    @property
    def is_large(self) -> bool:
        """Whether even one use is too large for a tester's matrices."""
        return self.input_dim * self.output_dim > limits.TESTER_DIMENSION["parallel"]

    @property
    def most_copies(self) -> int:
        """The most copies of this channel for which a tester of this class can be held."""
        use = self.input_dim * self.output_dim
        limit = limits.TESTER_DIMENSION[self.kind]
        # A single use is parallel, whatever the class.
        return max([1, *(copies for copies in range(limit.bit_length()) if use**copies <= limit)])

    def require_tester(self, what: str) -> None:
        """Raise an InputError if `what`, which needs a tester's matrices, cannot have them."""
        if self.kind == "ensemble":
            raise InputError(
                f"strategy.kind: {what} cannot use an ensemble; `solve`, `compile`, `compare`, "
                "`run` and `study --trajectories` can"
            )
        if self.is_large:
            raise InputError(
                f"channel: {what} takes a probe of at most "
                f"{math.isqrt(limits.TESTER_DIMENSION['parallel'])} levels; only `solve` takes more"
            )
        if self.is_long:
            raise InputError(
                f"strategy.copies: {what} takes at most {self.most_copies} copies of this channel, "
                f"not {self.copies}; only `solve`, `compile` and `compare` take longer combs"
            )

    @property
    def width(self) -> int:
        """How many uses happen at once."""
        return self.copies if self.kind in _AT_ONCE else 1

    @property
    def layers(self) -> int:
        return self.copies // self.width

    @property
    def layer_dims(self) -> tuple[int, int]:
        return self.input_dim**self.width, self.output_dim**self.width

    @property
    def qubits_per_use(self) -> int:
        return qubits_for(max(self.input_dim, self.output_dim))

    @property
    def probe_qubits(self) -> int:
        return self.width * self.qubits_per_use

    @property
    def qubits_of_uses(self) -> list[tuple[int, ...]]:
        """The qubits of each use in a layer, before the circuit is fitted to a device."""
        size = self.qubits_per_use
        return [tuple(range(use * size, (use + 1) * size)) for use in range(self.width)]
