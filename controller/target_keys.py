"""The section [target]: the keys in which one qubit or pair of a chip differs from the others."""

import re
from collections.abc import Mapping
from typing import Any, Self

from metroloop.backends.chip import Qubits
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.nuisance import Nuisance, nuisance_prior
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.schema.files import Files, RememberedFiles
from metroloop.compiler.schema.section import Section, as_data
from metroloop.compiler.schema.text import normal_name

#: The sections that a target may amend.
OWN_SECTIONS = ("channel", "knobs", "prior", "nuisance")
#: One qubit or two. Reading a file turns the spaces and hyphens between them into underscores.
_QUBITS = re.compile(r"([0-9]{1,5})(?:[,_ -]+([0-9]{1,5}))?")
#: The keys that name a file, whose `content` a section holds.
_FILE_KEYS = {"file", "run"}
_EXAMPLE = "prior = { low = 4.9e9, high = 5.1e9 }"


def label_of(qubits: Qubits) -> str:
    """As a problem file writes the target."""
    return ",".join(map(str, qubits))


def _label(key: object) -> str:
    text = ",".join(map(str, key)) if isinstance(key, tuple) else str(key).strip("\"' ")
    if not (found := _QUBITS.fullmatch(text)):
        raise InputError(
            f'target.{text:.40}: expected a qubit or a pair, as in [target.3] or [target."1,2"]'
        )
    return label_of(tuple(int(qubit) for qubit in found.groups() if qubit))


def _qubits(label: str) -> Qubits:
    return tuple(map(int, label.split(",")))


def _sections(label: str, table: object) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"target.{label}: expected a table with keys such as {_EXAMPLE}")
    sections = {normal_name(str(name)): keys for name, keys in table.items() if keys is not None}
    for name, keys in sections.items():
        if name not in OWN_SECTIONS:
            hint = expected_names(name, OWN_SECTIONS)
            raise InputError(f"target.{label}.{name}: a target cannot have its own; {hint}")
        if isinstance(keys, Mapping):
            sections[name] = {normal_name(str(key)): value for key, value in keys.items()}
        elif not (isinstance(keys, Section) and keys.section == name):
            raise InputError(f"target.{label}.{name}: expected a table of keys, got {keys!r:.80}")
    return sections


def _merged(old: object, new: object) -> Any:
    """A table amends a table, key by key. Any other value takes the old one's place."""
    if isinstance(old, Section) and isinstance(new, Mapping):
        old = old.to_table()
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    merged = dict(old)
    spelt = {normal_name(str(key)): key for key in old}
    for key, value in new.items():
        key = spelt.get(normal_name(str(key)), key)
        merged[key] = _merged(old.get(key), value)
    return merged


def _keys_after(base: Section | None, keys: Mapping[str, Any]) -> dict[str, Any]:
    """All the keys of a channel or a prior. Another kind inherits nothing."""
    keys = {normal_name(str(key)): value for key, value in keys.items()}
    kind = getattr(base, "kind", None)
    if base is None or normal_name(str(keys.get("kind", kind))) != kind:
        return keys
    stated = {key: value for key, value in base.keyed().items() if base.is_stated(key)}
    if keys.keys() & _FILE_KEYS:
        stated.pop("content", None)
    merged: dict[str, Any] = _merged({"kind": kind} | stated, keys)
    return merged


def _amended(base: Section, keys: Mapping[str, Any] | Section, files: Files) -> Section:
    if isinstance(keys, Section):
        return keys
    if isinstance(base, Channel):
        return Channel.from_table(_keys_after(base, keys), files)
    if isinstance(base, Prior):
        return Prior.from_table(_keys_after(base, keys), files)
    if isinstance(base, Nuisance):
        priors: dict[str, Any] = {}
        for key, value in keys.items():
            whole = _keys_after(base.keyed().get(key), value) if isinstance(value, dict) else value
            priors[key] = nuisance_prior(key, whole, files)
        return base.replace(**priors)
    return base.replace(**_merged(base.keyed(), keys))


class TargetKeys(Section):
    """For each target, by its qubits, a table of the sections that it amends.

    A pair is the same target in either order.
    """

    section = "target"

    def __init__(self, tables: Mapping[Any, Any] | None = None, files: Files | None = None) -> None:
        own: dict[str, dict[str, Any]] = {}
        for key, table in (tables or {}).items():
            if table is not None:
                label = _label(key)
                own[label] = _merged(own.get(label), _sections(label, table))
        if len(own) > limits.TARGETS:
            raise InputError(f"[target]: {len(own)} exceed the limit of {limits.TARGETS:,} targets")
        labels: dict[frozenset[int], str] = {}
        for label in own:
            if (other := labels.setdefault(frozenset(_qubits(label)), label)) != label:
                raise InputError(f"target.{label}: it is the same as target.{other}; keep one")
        vars(self).update(_tables=own, _labels=labels, _files=RememberedFiles.of(files or Files()))

    @classmethod
    def from_table(cls, table: Mapping[str, Any], files: Files) -> Self:
        return cls(table, files)

    def keyed(self) -> dict[str, dict[str, Any]]:
        return dict(vars(self)["_tables"])

    def to_table(self) -> dict[str, Any]:
        table: dict[str, Any] = as_data(self.keyed())
        return table

    def replace(self, **keys: Any) -> Self:
        changed = {_label(key): table for key, table in keys.items()}
        return type(self)(self.keyed() | changed, vars(self)["_files"])

    @property
    def targets(self) -> list[Qubits]:
        return [_qubits(label) for label in self.keyed()]

    def _label_of(self, qubits: Qubits) -> str | None:
        label: str | None = vars(self)["_labels"].get(frozenset(qubits))
        return label

    def among(self, targets: list[Qubits]) -> Self:
        """Without the keys of any other target."""
        kept = {self._label_of(qubits) for qubits in targets}
        return self.replace(**{label: None for label in self.keyed() if label not in kept})

    def check_among(self, targets: tuple[Qubits, ...]) -> None:
        """Raise an InputError if some keys are for none of these targets."""
        used = {self._label_of(qubits) for qubits in targets}
        if unused := [label for label in self.keyed() if label not in used]:
            remedy = "add it there, or remove its keys" if any(targets) else "set that key"
            raise InputError(f"target.{unused[0]}: it is not among run.targets; {remedy}")

    def amended(self, qubits: Qubits, bases: Mapping[str, Section]) -> dict[str, Section]:
        """Those of the common sections that this target has its own of."""
        own = vars(self)["_tables"].get(self._label_of(qubits), {})
        return {
            name: _amended(bases[name], keys, vars(self)["_files"]) for name, keys in own.items()
        }

    def setting_for(self, qubits: Qubits, setting: str) -> str:
        """A `section.key=value` for `--set`, aimed at this target if it amends that section."""
        label = self._label_of(qubits)
        has_own = setting.partition(".")[0] in vars(self)["_tables"].get(label, {})
        return f"target.{label}.{setting}" if has_own else setting
