"""A whole problem: the physics, the strategy, the run and the device."""

import hashlib
import inspect
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from metroloop.backends.chip import Qubits
from metroloop.backends.devices.aer import AerDevice
from metroloop.backends.devices.base import ChipPlan, Device
from metroloop.backends.devices.registry import device_from
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, expected_names

# Importing a class is what makes its kind known.
from metroloop.compiler.problem import discrimination, samples  # noqa: F401
from metroloop.compiler.problem.bench.section import Imperfections
from metroloop.compiler.problem.channels import kinds  # noqa: F401
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.costs import Cost
from metroloop.compiler.problem.drift import Walk, check_drift
from metroloop.compiler.problem.knobs import Axis, KnobRanges
from metroloop.compiler.problem.knobs.rules import TIME
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.nuisance import DRIFT, READOUT, Nuisance
from metroloop.compiler.problem.own_models import python_cost  # noqa: F401
from metroloop.compiler.problem.parameters import stored  # noqa: F401
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name
from metroloop.compiler.schema.user_code import UserCode
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.controller import world
from metroloop.controller.run_settings import RunSettings
from metroloop.controller.target_keys import OWN_SECTIONS, TargetKeys, label_of

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

_SECTIONS: dict[str, type[Section]] = {
    section.section: section
    for section in (
        Channel,
        Prior,
        Cost,
        Strategy,
        RunSettings,
        Device,
        Nuisance,
        KnobRanges,
        Imperfections,
        TargetKeys,
    )
}
#: Where an error names a section that a target may amend.
_OWN_SECTION = re.compile(rf"^(?=(?:{'|'.join(OWN_SECTIONS)})\b)", re.MULTILINE)


@dataclass(frozen=True)
class Problem:
    """The sections of a problem file. Building one checks that they fit together.

    `nuisance` may be given as a dict of priors by key, `knobs` as one of lists and ranges, and
    `target` as one like {3: {"prior": {"low": 4.9e9}}, (1, 2): ...}.
    """

    channel: Channel
    prior: Prior
    cost: Cost
    strategy: Strategy = field(default_factory=Strategy, kw_only=True)
    run: RunSettings = field(default_factory=RunSettings, kw_only=True)
    device: Device = field(default_factory=AerDevice, kw_only=True)
    nuisance: Nuisance = field(default_factory=Nuisance, kw_only=True)
    knobs: KnobRanges = field(default_factory=KnobRanges, kw_only=True)
    imperfections: Imperfections = field(default_factory=Imperfections, kw_only=True)
    target: TargetKeys = field(default_factory=TargetKeys, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(priors := cast(object, self.nuisance), Mapping):
            object.__setattr__(self, "nuisance", Nuisance(**priors))
        if isinstance(axes := cast(object, self.knobs), Mapping):
            object.__setattr__(self, "knobs", KnobRanges(**axes))
        if isinstance(tables := cast(object, self.target), Mapping):
            object.__setattr__(self, "target", TargetKeys(tables))
        if isinstance(sizes := cast(object, self.imperfections), Mapping):
            object.__setattr__(self, "imperfections", Imperfections(**sizes))
        for name, section in _SECTIONS.items():
            if not isinstance(value := getattr(self, name), section):
                raise InputError(f"{name}: expected a {section.__name__}, got {value!r:.80}")
        self._settle_knobs()
        object.__setattr__(
            self, "prior", self.prior.arranged(self.channel.names, self.channel.unit)
        )
        if self.channel.is_bare:
            object.__setattr__(self, "strategy", _without_gates(self.strategy, self.run))
        self.cost.check_prior(self.prior)
        listed = self.run.targets if isinstance(self.run.targets, tuple) else ()
        self.device.check_truth(self.model.prior.size, len(listed) or 1)
        self.device.check(self.model)
        object.__setattr__(self, "strategy", self.strategy.over(*self._names_of_settings()))
        self.strategy.rules.check()
        check_drift("run.drift", self.run.drift, self.model)
        if self.drifts and self.prior.is_discrete:
            raise InputError("drift: a discrete prior cannot drift; set prior.discrete = false")
        if self.run.drift and DRIFT in self.model.columns:
            raise InputError("run.drift: the drift is a nuisance too; remove one of them")
        if self.run.drift_time and not self.drifts:
            raise InputError("run.drift_time: it needs run.drift, or `drift` under [nuisance]")
        if self.run.calibration_shots and READOUT in self.model.columns:
            raise InputError("run.calibration_shots: the readout is a nuisance too; remove one")
        if self.run.calibration_shots and not _can_flip(self.strategy):
            raise InputError(
                "run.calibration_shots: that plays an x, which strategy.prepare does not list; put "
                "`readout` under [nuisance] instead"
            )
        self._check_jitter()
        self._check_budget()
        if self.run.targets:
            self._check_targets(listed)
        self._check_own_keys(listed)

    def _settle_knobs(self) -> None:
        """`time` under [knobs] is the channel's time, and a count takes whole numbers."""
        knobs = self.knobs.in_whole_numbers(self.channel.whole_keys())
        if (time := knobs.keyed().get(TIME)) is not None:
            if TIME not in self.channel.keyed():
                raise InputError("knobs.time: this channel has no time; see strategy.slot_time")
            try:
                object.__setattr__(self, "channel", self.channel.replace(time=time))
            except InputError as error:
                raise InputError(str(error).replace("channel.time", "knobs.time")) from None
            knobs = knobs.replace(time=None)
        object.__setattr__(self, "knobs", knobs)

    def _names_of_settings(self) -> tuple[dict[str, Axis], dict[str, float]]:
        """The axes that a job chooses from, and the channel's numbers that the controller knows."""
        channel = self.model.channel
        axes = self.knobs.keyed() | ({TIME: channel.time_axis} if channel.time_axis else {})
        known = [name for name in channel.settable() if name not in self.model.columns]
        values = {name: channel.value_of(name) for name in known}
        return axes, {name: value for name, value in values.items() if value is not None}

    @cached_property
    def quickest_knobs(self) -> Knobs:
        """Those of the shortest shot that is allowed."""
        if self.strategy.rules.matter:
            return self.strategy.rules.examples[0]
        return Knobs(min(self.channel.times, key=lambda time: time or 0.0))

    def _check_jitter(self) -> None:
        """A tester takes each use's noise as independent, and a jitter is common to a shot."""
        has_jitter = getattr(self.channel, "jitter", 0) or "jitter" in self.nuisance.keyed()
        is_shared = self.slots.copies > 1 or self.strategy.may_repeat
        if has_jitter and is_shared and self.slots.kind != "ensemble":
            raise InputError(
                'channel.jitter: only strategy.kind = "ensemble" follows a phase that several uses '
                "share; noise that each use has by itself is channel.dephasing"
            )

    def _check_targets(self, listed: tuple[Qubits, ...]) -> None:
        slots = self.slots
        if slots.probe_qubits > slots.qubits_per_use or slots.kind == "general":
            raise InputError(
                f"run.targets: a target uses only its own qubits, which {slots.kind} copies would "
                'exceed; set strategy.copies = 1, or strategy.kind = "sequential"'
            )
        if slots.qubits_per_use > 2:
            raise InputError("run.targets: this channel takes more qubits than a pair")
        if wrong := [target for target in listed if len(target) != slots.qubits_per_use]:
            form = "qubits, as in [0, 3]" if slots.qubits_per_use == 1 else "pairs, as in [[0, 1]]"
            raise InputError(f"run.targets: this channel takes {form}, got {list(wrong[0])}")
        if getattr(self.device, "probe", ()):
            raise InputError("device.probe: run.targets says which qubits are used; remove one")

    def _check_own_keys(self, listed: tuple[Qubits, ...]) -> None:
        if listed:
            self.target.check_among(listed)
        for qubits in self.target.targets:
            own = self._amended(qubits)
            if own.model.dimensions != self.model.dimensions or own._names != self._names:
                raise InputError(
                    f"target.{label_of(qubits)}: its channel must have the dimensions and the "
                    f"parameters of the others ({', '.join(self._names)})"
                )

    @property
    def _names(self) -> tuple[str, ...]:
        return self.model.parameters.names

    def _amended(self, qubits: Qubits) -> Self:
        """With the keys that [target] has for these qubits."""
        if not self.target.keyed():
            return self
        if qubits not in self._amendments:
            try:
                bases = {name: getattr(self, name) for name in OWN_SECTIONS}
                own: dict[str, Any] = self.target.amended(qubits, bases)
                self._amendments[qubits] = replace(self, target=TargetKeys(), **own)
            except InputError as error:
                label = f"target.{label_of(qubits)}"
                text, count = _OWN_SECTION.subn(f"{label}.", str(error))
                raise InputError(text if count else f"{label}: {text}") from None
        return self._amendments[qubits]

    @cached_property
    def _amendments(self) -> dict[Qubits, Self]:
        return {}

    @cached_property
    def _of_targets(self) -> dict[Qubits, Self]:
        return {}

    def of_target(self, qubits: Qubits) -> Self:
        """The problem as one target of the run has it: with its own keys, and its own part of a
        chip's stored posterior. A run without targets has one, with no qubits."""
        if qubits not in self._of_targets:
            if not qubits:
                self.target.check_among(())
            own = self._amended(qubits)
            prior = own.prior.for_target(qubits)
            nuisances = {key: each.for_target(qubits) for key, each in own.nuisance.keyed().items()}
            if prior is not own.prior or nuisances != own.nuisance.keyed():
                own = replace(own, prior=prior, nuisance=own.nuisance.replace(**nuisances))
            self._of_targets[qubits] = own
        return self._of_targets[qubits]

    def on_targets(self, targets: list[Qubits]) -> Self:
        """With these for `run.targets`, and without the keys of any other target."""
        return self.changed({"run.targets": targets, "target": self.target.among(targets)})

    @cached_property
    def alone(self) -> Self:
        """The problem of one target by itself: the first that is listed, with its truth."""
        targets = self.run.targets
        if not targets:
            return self.of_target(())
        changes: dict[str, Any] = {
            "run.targets": None,
            "run.apart": False,
            "run.particles": self.run.particles,
            "target": TargetKeys(),
        }
        if self.device.truth:
            changes["device.truth"] = self.device.truth[: self.prior.size]
        return (self if targets == "all" else self.of_target(targets[0])).changed(changes)

    def _check_budget(self) -> None:
        run = self.run
        strategy = self.strategy
        if self.slots.copies > 1 and strategy.may_repeat:
            raise InputError(
                "strategy.repeats: a run cannot combine repeats with several copies; set "
                'strategy.copies = 1. For gates with ancillas between repeats, set control = "comb"'
            )
        uses = strategy.fewest_uses
        if run.uses and run.uses < uses:
            raise InputError(f"run.uses: the smallest shot takes {uses} uses")
        quickest = self.quickest_knobs
        fewest = strategy.copies * strategy.rules.repeats_for(quickest)[0]
        shot = strategy.seconds(quickest.time, fewest, quickest.others)
        is_timed = shot or (
            strategy.latency and (run.shots != "auto" or run.total_shots or run.uses)
        )
        if run.duration and not is_timed:
            raise InputError(
                "run.duration: this channel has no time, so set strategy.overhead or "
                "strategy.slot_time"
            )
        least = strategy.latency + shot
        if run.calibration_shots:
            least += 2 * (strategy.latency + run.calibration_shots * strategy.overhead)
        if run.total_shots and run.total_shots <= 2 * run.calibration_shots:
            raise InputError("run.total_shots: the calibration alone takes 2 × calibration_shots")
        if run.duration and run.duration < least:
            raise InputError(f"run.duration: it takes {least:g} s to get to the end of one shot")

    @cached_property
    def drifts(self) -> bool:
        return bool(self.run.drift) or DRIFT in self.model.columns

    @cached_property
    def walk(self) -> Walk | None:
        """The one that the posterior assumes."""
        return Walk.of(self.run.drift, self.model)

    @cached_property
    def has_choice(self) -> bool:
        """Whether a round has more than one setting to choose from, or a repeated one."""
        return len(self.channel.times) > 1 or self.strategy.may_repeat or bool(self.knobs.keyed())

    def world(
        self, seed: int, point: Array | None = None, room: Array | None = None
    ) -> tuple[Device, Model]:
        """What a simulated device is: each nuisance has its stated value, or else a drawn one.

        `point` holds the drawn values, if they were drawn elsewhere. A stated value that is
        further from there than `room` gives way.
        """
        device, model = self._world(seed, point, room)
        if self.run.targets:
            device = device.as_chip(ChipPlan(self.run.targets, partial(self._site, seed)))
        device.warn_of_unused_keys(self.slots)
        return device, model

    def _site(self, seed: int, target: Qubits) -> tuple[Device, Model, int]:
        """One target of a simulated chip."""
        own_seed = world.seed_of(target, seed)
        size = self.prior.size
        device, model = self.of_target(target)._world(own_seed)
        if device.truth and len(device.truth) > size and isinstance(self.run.targets, tuple):
            start = size * self.run.targets.index(target)
            device = device.replace(truth=device.truth[start : start + size])
        return device, model, own_seed

    def _world(
        self, seed: int, point: Array | None = None, room: Array | None = None
    ) -> tuple[Device, Model]:
        device = self.device
        if point is None:
            point = world.drawn_nuisances(self.model, seed)
            device = world.with_correlated_truth(device, self.model, point)
        return world.simulated(device, self.model, self.channel, point, room)

    def true_theta(
        self, reported: list[float] | None, target: Qubits, *, is_simulator: bool
    ) -> list[float] | None:
        """The true θ, given the encoded parameters that a device has `reported`. If `cost.of`
        names a nuisance, that is known only if the device is the problem's own simulator."""
        parameters = self.model.parameters
        if reported is None or parameters.theta_is_encoded:
            return reported
        model = self.of_target(target).model
        point = np.full(model.joint.size, np.nan)
        if is_simulator and world.plays_the_channel(self.device):
            seed = self.run.seed
            device, played = self._site(seed, target)[:2] if target else self._world(seed)
            point = world.true_point(model, device, played.channel)
        theta = model.parameters.with_encoded(point, reported)[: model.size]
        return None if np.isnan(theta).any() else list(theta.tolist())

    def capabilities(self) -> "Capabilities":
        """What the problem's own device would say of itself."""
        device, model = self.world(self.run.seed)
        return device.capabilities(model, self.slots)

    @cached_property
    def model(self) -> Model:
        return Model(self.channel, self.prior, self.cost, self.nuisance, self.knobs)

    @cached_property
    def slots(self) -> Slots:
        return self.strategy.slots(self.model.dimensions)

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any], files: Files) -> Self:
        for name, table in tables.items():
            if name not in _SECTIONS:
                raise InputError(f"[{name}]: unknown section; {expected_names(name, _SECTIONS)}")
            if not isinstance(table, Mapping):
                raise InputError(f"{name}: expected a section [{name}], got {table!r:.80}")
        for name in ("channel", "prior", "cost"):
            if name not in tables:
                raise InputError(f"[{name}]: this section is required")
        if TIME in tables.get("knobs", {}) and TIME not in tables["channel"]:
            tables = {**tables, "channel": _with_any_time(tables["channel"])}
        sections: dict[str, Any] = {
            name: (device_from if section is Device else section.from_table)(
                tables.get(name, {}), files
            )
            for name, section in _SECTIONS.items()
        }
        return cls(**sections)

    def to_tables(self) -> dict[str, dict[str, Any]]:
        """A default that gives way to a budget or a nuisance is left out, as it was in the file."""
        tables = {name: getattr(self, name).to_table() for name in _SECTIONS}
        yielded = [("strategy", "per")] if self.run.has_budget or self.run.drift_time else []
        if self.strategy.limits_pulses:
            yielded.append(("strategy", "control"))
        for key in self.model.columns:
            if key in world.DEVICE_KEYS:
                yielded.append(("device", world.DEVICE_KEYS[key]))
            elif key in self.channel.numeric_keys():
                yielded.append(("channel", key))
        for name, key in yielded:
            if not getattr(self, name).is_stated(key):
                tables[name].pop(key, None)
        return {name: table for name, table in tables.items() if table}

    def files(self) -> dict[str, bytes]:
        problems = [*map(self._amended, self.target.targets), self]
        sections = [getattr(problem, name) for problem in problems for name in _SECTIONS]
        return {name: data for section in sections for name, data in section.files().items()}

    @property
    def source_folder(self) -> str | None:
        """Where the problem's Python files came from, and may look for data of their own."""
        values = [value for name in _SECTIONS for value in getattr(self, name).keyed().values()]
        return next((str(value.folder) for value in values if isinstance(value, UserCode)), None)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other keys or whole sections: {"run.rounds": 10, "channel": Phase()}."""
        if not isinstance(changes, Mapping):
            raise InputError(f'expected changes such as {{"run.rounds": 10}}, got {changes!r:.80}')
        sections = {name: getattr(self, name) for name in _SECTIONS}
        keys: dict[str, dict[str, Any]] = {name: {} for name in _SECTIONS}
        for name, value in changes.items():
            section, _, key = name.partition(".")
            if name in sections and isinstance(value, Section | Mapping):
                sections[name] = value
                continue
            if section not in keys or not key:
                hint = "" if section in keys else f"; {expected_names(section, _SECTIONS)}"
                raise InputError(f"{name}: expected section.key, or a section's object{hint}")
            key, _, entry = key.partition(".")
            if entry:
                key = key.strip("\"'")
                absent: dict[str, Any] | None = {} if section == TargetKeys.section else None
                table = keys[section].get(key, sections[section].keyed().get(key, absent))
                value = _with_entry(table, entry, value, f"{name}: {section}.{key}")
            keys[section][key] = value
        return type(self)(
            **{n: s.replace(**keys[n]) if keys[n] else s for n, s in sections.items()}
        )

    def fingerprint(self, *sections: str) -> str:
        """A hash of these sections and of the content of their files.

        Keys at their default are left out, so a later release's new keys do not change it.
        """
        digest = hashlib.sha256()
        for name in sections:
            section: Section = getattr(self, name)
            table = section.to_table()
            table = {key: table[key] for key in table.keys() - section.at_default()}
            digest.update(json.dumps(table, sort_keys=True).encode())
            for _, content in sorted(section.files().items()):
                digest.update(content)
        return digest.hexdigest()


def _without_gates(strategy: Strategy, run: RunSettings) -> Strategy:
    if run.policy == "fixed":
        raise InputError('run.policy: this model has no tester to keep, so it takes "greedy"')
    if strategy.copies > 1 or strategy.may_repeat:
        raise InputError("strategy: this model is one use, so it takes neither copies nor repeats")
    return strategy.replace(prepare="none", measure="none")


def _with_any_time(channel: Mapping[str, Any]) -> Mapping[str, Any]:
    """A channel's table with a time, if its kind has that key. The knob then takes its place."""
    kind = Channel.kinds().get(normal_name(str(channel.get("kind"))))
    has_time = kind is not None and TIME in inspect.signature(kind).parameters
    return {**channel, TIME: 1.0} if has_time else channel


def _with_entry(table: object, path: str, value: Any, place: str) -> dict[str, Any]:
    """A copy of the table at `place` in which the entry at a dotted path has this value."""
    table = table.to_table() if isinstance(table, Section) else table
    if not isinstance(table, dict):
        raise InputError(f"{place} is not a table")
    entry, _, deeper = path.partition(".")
    spelt = next((key for key in table if key.lower() == entry.lower()), entry)
    if deeper:
        value = _with_entry(table.get(spelt, {}), deeper, value, f"{place}.{entry}")
    return {key: old for key, old in table.items() if key != spelt} | {entry: value}


def _can_flip(strategy: Strategy) -> bool:
    return not strategy.pulses("prepare") or "x" in map(str.lower, strategy.prepare)


def require_problem(value: object) -> None:
    """For the public functions, which are easily handed a file's name."""
    if not isinstance(value, Problem):
        raise InputError(f"expected a Problem, as from load_problem(path), got {value!r:.80}")
