"""A channel, a prior and a cost that fit together."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import GOLDEN, Array
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.bench.errors import BenchErrors
from metroloop.compiler.problem.channels.base import Channel, Time, Value
from metroloop.compiler.problem.costs import Cost
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.knobs import KnobRanges
from metroloop.compiler.problem.nuisance import T2, Nuisance, allowed_sizes
from metroloop.compiler.problem.parameters import Parameters, Role
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.problem.spaces import Beside, Space

#: The random points at which the channel is tested for having the period of the cost's space.
_PERIOD_POINTS = 64
#: Choi matrices whose entries differ by less than this pass that test.
_SAME_CHANNEL = 1e-9


@dataclass(frozen=True)
class Model:
    """The physics of a problem. Its `parameters` say what each column of a *point* holds.

    `prior` and `nuisance` are the problem's sections, of which `joint` is made. Once the model is
    built, `nuisance` also has those that the prior brings along, and `channel` has a middle value
    for each knob that it did not state, and for each nuisance that it cannot do without.
    """

    channel: Channel
    prior: Prior
    cost: Cost
    nuisance: Nuisance = field(default_factory=Nuisance)
    knobs: KnobRanges = field(default_factory=KnobRanges)
    #: Of the bench on which the channel is played.
    errors: BenchErrors = field(default_factory=BenchErrors)

    def __post_init__(self) -> None:
        size = self.prior.size
        names = self.channel.names
        if size > limits.PARAMETERS:
            raise InputError(f"prior: {size} parameters exceed the limit of {limits.PARAMETERS}")
        if names is not None and len(names) != size:
            raise InputError(
                f"prior: it describes {size} parameter(s), but the channel has {len(names)} "
                f"({', '.join(names)}); give one list entry or column for each"
            )
        object.__setattr__(self, "nuisance", self._completed_nuisance())
        self.nuisance.check(self.channel, size)
        self._check_cost()
        self._check_knobs()
        object.__setattr__(self, "channel", self._completed_channel())
        self._check_ends()

    def _completed_nuisance(self) -> Nuisance:
        """With the prior's own, as far as this problem has a use for them."""
        allowed = allowed_sizes(self.channel, self.prior.size)
        brought = {
            key: prior
            for key, prior in self.prior.nuisances().items()
            if prior.size in allowed.get(key, ()) and key not in self.knobs.keyed()
        }
        return self.nuisance.replace(**brought) if brought else self.nuisance

    def _check_cost(self) -> None:
        size = self.size
        if size > limits.PARAMETERS:
            raise InputError(f"cost.of: {size} parameters exceed the limit of {limits.PARAMETERS}")
        if self.cost.size not in (None, size):
            raise InputError(
                f"cost.kind: {self.cost.to_table()['kind']} takes {self.cost.size} parameter(s), "
                f"but {'cost.of names' if self.cost.of else 'the problem has'} {size}"
            )
        if len(self.cost.parameter_weights or range(size)) not in (1, size):
            raise InputError(f"cost.weights: expected one for each of the {size} parameter(s)")
        self.cost.check_range(self.parameters.theta_bounds()[0])

    def _check_ends(self) -> None:
        """Check the channel with each knob and nuisance at its extremes, one at a time."""
        ends = {("knobs", key): [axis.low, axis.high] for key, axis in self.knobs.keyed().items()}
        for key, prior in self.nuisance.keyed().items():
            if key in self.channel.settable() and key in self.parameters.keys:
                ends["nuisance", key] = np.ravel(prior.bounds()).tolist()
        for (section, key), values in ends.items():
            for end in values:
                try:
                    self.channel.check_at(self.prior.example(), {key: end})
                except InputError as error:
                    raise InputError(f"{section}.{key}: it reaches {end:g} ({error})") from None

    def _check_knobs(self) -> None:
        for key, axis in self.knobs.keyed().items():
            if key == "time":
                raise InputError("knobs.time: the times go in channel.time, as a list or a range")
            if key not in (settable := self.channel.settable()):
                raise InputError(f"knobs.{key}: unknown key; {expected_names(key, settable)}")
            if key in self.nuisance.keyed():
                raise InputError(f"knobs.{key}: it is a nuisance too; remove one of them")
            for end in (axis.low, axis.high):
                try:
                    self.channel.checked({key: end})
                except InputError as error:
                    raise InputError(f"knobs.{key}: it reaches {end:g} ({error})") from None

    def _completed_channel(self) -> Channel:
        channel = self.channel
        axes = self.knobs.keyed()
        priors = {k: p for k, p in self.nuisance.keyed().items() if k in self.parameters.keys}
        channel.require_values([*axes, *priors])
        values = {key: float(priors[key].middle()[0]) for key in channel.missing() if key in priors}
        values |= {key: axis.middle for key, axis in axes.items() if not channel.states(key)}
        return channel.with_values(values)

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters.of(self.channel, self.prior, self.nuisance, self.cost.of)

    @cached_property
    def size(self) -> int:
        """The number of parameters in θ."""
        return self.parameters.size

    @cached_property
    def joint(self) -> Prior:
        """The prior of a whole point."""
        return self.parameters.prior

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each key of [nuisance] stands in a point, whether the cost rates it or not."""
        declared = self.parameters.declared
        return {each.name: each.columns for each in declared if each.role is not Role.ENCODED}

    def expand(
        self,
        points: Array,
        time: Time,
        knobs: Iterable[tuple[str, Value]] | Mapping[str, Value] = (),
    ) -> Expansion:
        """One use of the channel at each whole point. `time` and `knobs` may differ by point."""
        encoded, time, keys = self.arguments(points, time, knobs)
        return self.errors.slot.around(self.channel.expand(encoded, time, **keys))

    def arguments(
        self, points: Array, time: Time, knobs: Iterable[tuple[str, Value]] | Mapping[str, Value]
    ) -> tuple[Array, Time, dict[str, Value]]:
        """What the channel is given at each whole point: what it encodes, its time and its keys."""
        encoded = points[:, self.parameters.encoded]
        slot = self.errors.slot
        if slot.bends:
            knobs = slot.knobs_for(dict(knobs), self.channel, encoded)
        return encoded, slot.time_for(time), self._keys(points, time, knobs)

    def with_errors(self, errors: BenchErrors) -> "Model":
        """The same model on a bench with these errors. Nothing is checked or worked out again."""
        twin = copy.copy(self)
        vars(twin)["errors"] = errors
        return twin

    def moved(self, points: Array, offsets: Array) -> Array:
        """Each whole point by its own offset, or all by one, but no further than the prior goes."""
        size = self.size
        offsets = np.broadcast_to(offsets, points.shape)
        moved: Array = np.clip(points + offsets, *self.joint.bounds())
        if type(self.particle_space) is not Space:
            moved[:, :size] = self.particle_space.step(points[:, :size], offsets[:, :size])
        return moved

    def broadcasts(self, points: Array, time: Time, knobs: Mapping[str, Value]) -> bool:
        """Whether this `expand` costs far less than one for each of its points."""
        encoded, time, keys = self.arguments(points, time, knobs)
        return self.channel.broadcasts(encoded, time, **keys)

    def _keys(
        self, points: Array, time: Time, knobs: Iterable[tuple[str, Value]] | Mapping[str, Value]
    ) -> dict[str, Value]:
        """The channel's keys at these points: the knobs, and a column for each of its nuisances."""
        keys: dict[str, Any] = dict(knobs)
        for key, column in self.parameters.keys.items():
            keys.setdefault(key, points[:, column])
        if T2 in keys and self._lacks_t2:
            # The qubit's own dephasing during a wait, after a channel that does not describe it.
            coherence = 1 - 2 * keys.get("dephasing", self.channel.dephasing)
            keys["dephasing"] = (1 - coherence * np.exp(-(time / keys.pop(T2)))) / 2
        return keys

    @cached_property
    def _lacks_t2(self) -> bool:
        return T2 not in self.channel.settable()

    @cached_property
    def dimensions(self) -> tuple[int, int]:
        """(d_in, d_out) of one use."""
        return self.channel.dimensions(self.prior.example())

    def signature(self) -> list[float]:
        """Some values of the channel and the cost, which tell apart functions that have no file."""
        # These numbers are arbitrary, but must not change, since plans store the signature.
        points = self.prior.transform(np.linspace(0.1, 0.8, 3 * self.prior.size).reshape(3, -1))
        chois = self.channel.expand(points, self.channel.times[0]).chois()
        mixing = np.cos(np.arange(2 * chois[0].size) ** 2)
        traces = np.ascontiguousarray(chois).reshape(3, -1).view(float) @ mixing
        if not self.parameters.theta_is_encoded:
            shares = np.linspace(0.1, 0.8, 3 * self.joint.size).reshape(3, -1)
            points = self.joint.transform(shares)[:, : self.size]
        return [*traces.tolist(), *self.cost.value(points[1:], points[0]).tolist()]

    @cached_property
    def space(self) -> Space:
        """Where errors are measured."""
        return self.cost.geometry(self.joint.middle()[: self.size])

    @cached_property
    def particle_space(self) -> Space:
        """Where particles move: `space` if the prior fills it and the channel shares its period."""
        rng = np.random.default_rng(0)
        space = self.space
        flat = Space(self.space.anchor)
        if self.cost.geometry is Space or self.prior.is_discrete:
            return flat
        if not self.parameters.theta_is_encoded:
            return flat
        around = space.displaced(
            space.anchor, rng.uniform(-np.pi, np.pi, (_PERIOD_POINTS, self.prior.size))
        )
        if not self.prior.contains(around).all():
            return flat
        # A knob's middle value may be the only one at which the channel has that period.
        knobs = {
            key: axis.at(GOLDEN * np.arange(len(around)) % 1)
            for key, axis in self.knobs.keyed().items()
        }
        try:
            for time in self.channel.times:
                pair = [
                    self.channel.expand(p, time, **knobs) for p in (around, space.aliases(around))
                ]
                if not np.allclose(pair[0].chois(), pair[1].chois(), atol=_SAME_CHANNEL):
                    return flat
        except InputError:
            return flat
        return space

    @cached_property
    def joint_space(self) -> Space:
        """Where whole points move."""
        return Beside(self.particle_space) if self.parameters.nuisances else self.particle_space
