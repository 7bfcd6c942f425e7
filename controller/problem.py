"""A whole problem: the physics, the strategy, the run and the device."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from metroloop.backends.devices.aer import AerDevice
from metroloop.backends.devices.base import Device
from metroloop.backends.devices.registry import device_from
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, expected_names

# Importing a class is what makes its kind known.
from metroloop.compiler.problem import python_cost, samples  # noqa: F401
from metroloop.compiler.problem.channels import kinds  # noqa: F401
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.costs import Cost
from metroloop.compiler.problem.drift import check_drift
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.nuisance import DRIFT, READOUT, Nuisance
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.user_code import UserCode
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.controller.run_settings import RunSettings

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

_SECTIONS: dict[str, type[Section]] = {
    section.section: section
    for section in (Channel, Prior, Cost, Strategy, RunSettings, Device, Nuisance)
}
#: The device's keys that hold the true value of a nuisance.
_DEVICE_KEYS = {DRIFT: "drift", READOUT: "readout_error"}
#: Sets the random numbers of a simulated device's nuisances apart from all others.
_NUISANCE_STREAM = 104


@dataclass(frozen=True)
class Problem:
    """The sections of a problem file. Building one checks that they fit together.

    `nuisance` may be given as a dict of priors by key.
    """

    channel: Channel
    prior: Prior
    cost: Cost
    strategy: Strategy = field(default_factory=Strategy, kw_only=True)
    run: RunSettings = field(default_factory=RunSettings, kw_only=True)
    device: Device = field(default_factory=AerDevice, kw_only=True)
    nuisance: Nuisance = field(default_factory=Nuisance, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(priors := cast(object, self.nuisance), Mapping):
            object.__setattr__(self, "nuisance", Nuisance(**priors))
        for name, section in _SECTIONS.items():
            if not isinstance(value := getattr(self, name), section):
                raise InputError(f"{name}: expected a {section.__name__}, got {value!r:.80}")
        object.__setattr__(
            self, "prior", self.prior.arranged(self.channel.names, self.channel.unit)
        )
        self.device.check(self.model)
        check_drift("run.drift", self.run.drift, self.model)
        if self.drifts and self.prior.is_discrete:
            raise InputError("drift: a discrete prior cannot drift; set prior.discrete = false")
        if self.run.drift and DRIFT in self.model.columns:
            raise InputError("run.drift: the drift is a nuisance too; remove one of them")
        if self.run.calibration_shots and READOUT in self.model.columns:
            raise InputError("run.calibration_shots: the readout is a nuisance too; remove one")
        self._check_budget()

    def _check_budget(self) -> None:
        run, strategy, time = self.run, self.strategy, min(t or 0 for t in self.channel.times)
        if self.slots.copies > 1 and strategy.may_repeat:
            raise InputError(
                "strategy.repeats: repeats gain what copies do, with no entangling gate, and the "
                "two cannot be combined; set strategy.copies = 1"
            )
        uses = strategy.fewest_uses
        if run.uses and run.uses < uses:
            raise InputError(f"run.uses: the smallest shot takes {uses} uses")
        shot = strategy.seconds(time, uses)
        is_timed = shot or (
            strategy.latency and (run.shots != "auto" or run.total_shots or run.uses)
        )
        if run.duration and not is_timed:
            raise InputError("run.duration: this channel has no time, so set strategy.overhead")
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
    def has_choice(self) -> bool:
        """Whether a round has more than one setting to choose from, or a repeated one."""
        return len(self.channel.times) > 1 or self.strategy.may_repeat

    def world(
        self, seed: int, point: Array | None = None, room: Array | None = None
    ) -> tuple[Device, Model]:
        """What a simulated device is: each nuisance has its stated value, or else a drawn one.

        `point` holds the drawn values, if they were drawn elsewhere. A stated value that is
        further from there than `room` gives way.
        """
        device, channel = self.device, self.channel
        device.warn_of_unused_keys(self.slots)
        rng = np.random.default_rng([seed, _NUISANCE_STREAM])
        for key, prior in self.nuisance.keyed().items():
            own, column = _DEVICE_KEYS.get(key), self.model.columns[key]
            value = prior.draw(1, rng)[0] if point is None else point[column]
            if own and not (own in device.keyed() and device.is_simulated):
                continue
            section, name = (device, own) if own else (channel, key)
            if section.is_stated(name) and (
                room is None or np.all(np.abs(getattr(section, name) - value) <= room[column])
            ):
                continue
            if own:
                device = device.replace(**{own: value})
            else:
                channel = channel.replace(**{key: value[0]})
        return device, Model(channel, self.prior, self.cost) if self.model.columns else self.model

    def capabilities(self) -> "Capabilities":
        """What the problem's own device would say of itself."""
        device, model = self.world(self.run.seed)
        return device.capabilities(model, self.slots)

    @cached_property
    def model(self) -> Model:
        return Model(self.channel, self.prior, self.cost, self.nuisance)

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
        yielded = [("strategy", "per")] if self.run.has_budget else []
        for key in self.model.columns:
            yielded.append(
                ("device", _DEVICE_KEYS[key]) if key in _DEVICE_KEYS else ("channel", key)
            )
        for name, key in yielded:
            if not getattr(self, name).is_stated(key):
                tables[name].pop(key, None)
        return {name: table for name, table in tables.items() if table}

    def files(self) -> dict[str, bytes]:
        return {n: data for name in _SECTIONS for n, data in getattr(self, name).files().items()}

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
                table = keys[section].get(key, sections[section].keyed().get(key))
                table = table.to_table() if isinstance(table, Section) else table
                if not isinstance(table, dict):
                    raise InputError(f"{name}: {section}.{key} is not a table")
                value = {k: v for k, v in table.items() if k.lower() != entry.lower()} | {
                    entry: value
                }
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


def require_problem(value: object) -> None:
    """For the public functions, which are easily handed a file's name."""
    if not isinstance(value, Problem):
        raise InputError(f"expected a Problem, as from load_problem(path), got {value!r:.80}")
