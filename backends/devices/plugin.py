"""A lab's own adapter, found by entry point or as "file.py:Class"."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Annotated, Any, Self

from metroloop.backends.adapter import Adapter
from metroloop.backends.devices.base import Device
from metroloop.backends.devices.truth import drawn_truth
from metroloop.compiler.errors import InputError, MetroloopError, expected_names, in_words
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Text, table_of
from metroloop.compiler.schema.section import as_data
from metroloop.compiler.schema.text import normal_name
from metroloop.compiler.testers.strategy import Slots

ENTRY_POINT_GROUP = "metroloop.devices"


class PluginDevice(Device):
    """`adapter(**options)` opens the device. In a file, `options` are the section's other keys.

    An adapter that has a parameter named `channel`, `truth` or `seed` is also given that.
    """

    # Only the opened adapter can tell, and it then says so itself.
    runs_circuits = False

    adapter: user_code.Function
    options: Annotated[dict[str, Any], table_of(lambda value: value)] = {}  # noqa: RUF012
    entry_point: Text | None = None

    @classmethod
    def named(cls, table: Mapping[str, Any], files: Files) -> Self:
        options = as_data(table)  # As a run folder stores them, so that `resume` passes the same.
        kind = str(options.pop("kind")).strip()
        truth = options.pop("truth", None)
        if ":" in kind or kind.startswith(user_code.IN_CODE):
            adapter = user_code.resolve({"kind": kind}, cls.section, "kind", files)["kind"]
            return cls(adapter=adapter, options=options, truth=truth)
        installed = {entry.name.lower(): entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
        if kind.lower() not in installed:
            hint = expected_names(kind.lower(), [*Device.kinds(), *installed])
            raise InputError(f"device.kind: unknown kind '{kind}'; {hint}, or \"file.py:Class\"")
        adapter = _Installed(installed[kind.lower()].value)
        return cls(adapter=adapter, options=options, truth=truth, entry_point=kind.lower())

    def to_table(self) -> dict[str, Any]:
        table = super().to_table()
        truth = {"truth": table["truth"]} if self.truth else {}
        return {"kind": self.entry_point or table["adapter"], **truth, **table["options"]}

    def replace(self, **keys: Any) -> Self:
        given = {normal_name(name): name for name in self.options}
        others = keys.keys() - {"kind", *self._keys}
        options = {given.get(normal_name(key), key): keys.pop(key) for key in sorted(others)}
        return super().replace(**{"options": self.options | options} | keys)

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.adapter)

    @property
    def is_simulated(self) -> bool:
        return "truth" in inspect.signature(self._factory).parameters

    @property
    def _factory(self) -> Any:
        """The lab's class or function itself, without the wrapper that loads it."""
        return getattr(self.adapter, "target", self.adapter)

    def open(self, model: Model, slots: Slots, seed: int) -> Adapter:
        factory = self._factory
        signature = inspect.signature(factory)
        offered: dict[str, Any] = {"channel": model.channel, "seed": seed}
        if self.truth is not None:
            offered["truth"] = list(self.truth)
        elif (wanted := signature.parameters.get("truth")) and wanted.default is wanted.empty:
            offered["truth"] = drawn_truth(model, seed).tolist()
        # A problem file's keys have lost their letter case.
        spelt = {normal_name(name): name for name in signature.parameters}
        options = {k: v for k, v in offered.items() if k in signature.parameters} | {
            k if k in signature.parameters else spelt.get(k, k): v for k, v in self.options.items()
        }
        try:
            signature.bind(**options)
        except TypeError as error:
            hint = expected_names(
                next(iter(set(options) - set(signature.parameters)), ""), signature.parameters
            )
            raise InputError(f"device: the adapter {error}; {hint}") from None
        try:
            adapter = factory(**options)
        except Exception as error:
            raise MetroloopError(f"the adapter could not be opened: {in_words(error)}") from error
        if not isinstance(adapter, Adapter):
            raise InputError(
                "device.kind: an adapter needs the methods capabilities, run and close"
            )
        return adapter


@dataclass(frozen=True)
class _Installed:
    """An entry point, imported only in the process that opens the device."""

    reference: str

    @property
    def target(self) -> Any:
        try:
            return resolve_name(self.reference)
        except (ImportError, AttributeError) as error:
            raise InputError(f"device.kind: cannot import {self.reference}: {error}") from error

    def __call__(self, **options: Any) -> Any:
        return self.target(**options)
