"""A whole problem: the physics, the strategy, the run and the device."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from metroloop.backends.devices.aer import AerDevice
from metroloop.backends.devices.base import Device
from metroloop.backends.devices.registry import device_from
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, expected_names

# Importing a class is what makes its kind known.
from metroloop.compiler.problem import python_cost, samples  # noqa: F401
from metroloop.compiler.problem.channels import lindblad, python, relaxation, rotations  # noqa: F401
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.costs import Cost
from metroloop.compiler.problem.drift import Drift, check_drift
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Count, Positive, choice, within
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.user_code import UserCode
from metroloop.compiler.testers.strategy import Slots, Strategy

_Policy = Literal["greedy", "fixed"]
_Likelihood = Literal["calibrated", "ideal"]


class RunSettings(Section):
    """The online loop.

    It stops after `rounds`, or once the posterior's root-mean-square error is at most `precision`.
    `drift` is the step per round of the random walk that θ is assumed to take. With
    `calibration_shots`, two jobs at the start measure the readout errors. A silent device is
    waited for `timeout` seconds.
    """

    section = "run"

    rounds: Annotated[Count, within(1, limits.ROUNDS)] = 100
    shots: Annotated[Count, within(1, limits.SHOTS)] = 1
    particles: Annotated[Count, within(10, limits.PARTICLES)] = 8000
    seed: Annotated[Count, within(0, 2**63 - 1)] = 1
    policy: Annotated[_Policy, choice(_Policy)] = "greedy"
    likelihood: Annotated[_Likelihood, choice(_Likelihood)] = "calibrated"
    precision: Positive | None = None
    drift: Drift | None = None
    calibration_shots: Annotated[Count, within(0, limits.SHOTS)] = 0
    timeout: Positive = 3600.0


_SECTIONS: dict[str, type[Section]] = {
    section.section: section for section in (Channel, Prior, Cost, Strategy, RunSettings, Device)
}


@dataclass(frozen=True)
class Problem:
    """The sections of a problem file. Building one checks that they fit together."""

    channel: Channel
    prior: Prior
    cost: Cost
    strategy: Strategy = field(default_factory=Strategy, kw_only=True)
    run: RunSettings = field(default_factory=RunSettings, kw_only=True)
    device: Device = field(default_factory=AerDevice, kw_only=True)

    def __post_init__(self) -> None:
        for name, section in _SECTIONS.items():
            if not isinstance(value := getattr(self, name), section):
                raise InputError(f"{name}: expected a {section.__name__}, got {value!r:.80}")
        object.__setattr__(self, "prior", self.prior.arranged(self.channel.names))
        self.device.check(self.model)
        check_drift("run.drift", self.run.drift, self.model)
        if self.run.drift and self.prior.is_discrete:
            raise InputError("run.drift: a discrete prior cannot drift; set prior.discrete = false")
        _ = self.slots

    @cached_property
    def model(self) -> Model:
        return Model(self.channel, self.prior, self.cost)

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
        return {name: getattr(self, name).to_table() for name in _SECTIONS}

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
            if name in sections and isinstance(value, Section):
                sections[name] = value
                continue
            if section not in keys or not key:
                hint = "" if section in keys else f"; {expected_names(section, _SECTIONS)}"
                raise InputError(f"{name}: expected section.key, or a section's object{hint}")
            key, _, entry = key.partition(".")
            if entry:
                table = keys[section].get(key, getattr(sections[section], key, None))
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
