"""What users' own models share: names of their own, which can be set as a channel's keys can."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.channels.base import Channel, Value
from metroloop.compiler.schema.keys import table_of
from metroloop.compiler.schema.text import normal_name, parse_number


def _read_constants(value: object) -> dict[str, float]:
    constants = {}
    for name, entry in table_of(lambda entry: entry)(value).items():
        if normal_name(name) in constants:
            raise InputError(f"'{name}' is given twice")
        try:
            constants[normal_name(name)] = parse_number(entry)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return constants


Constants = Annotated[dict[str, float], _read_constants]


def value_at(value: Value, point: int) -> float:
    return float(value[point] if isinstance(value, np.ndarray) else value)


class OwnModel(Channel):
    """A subclass has the key `constants`, which gives values to its names."""

    if TYPE_CHECKING:
        constants: dict[str, Any]

    @property
    @abstractmethod
    def _defaults(self) -> Mapping[str, float | None]:
        """Each of the model's own names, with the number that it stands for if it is not set."""

    def _check_constants(self) -> None:
        for name in self.constants:
            if name not in self._defaults:
                hint = expected_names(name, self._defaults)
                raise InputError(f"the model has no use for constants.{name}; {hint}")

    def settable(self) -> list[str]:
        return [*self.numeric_keys(), *self._defaults]

    def states(self, name: str) -> bool:
        return name in self.constants or super().states(name)

    def value_of(self, name: str) -> float | None:
        if name in self._defaults:
            return self.constants.get(name, self._defaults[name])
        return super().value_of(name)

    def _without_value(self, name: str, given: Collection[str]) -> str:
        known = [*(self.names or ()), *self.constants, *given]
        hint = f"; if it is misspelt, {expected_names(name, known)}" if known else ""
        return (
            f"channel: '{name}' has no value. Give it one in channel.constants, or list it under "
            f"[knobs] or [nuisance]{hint}"
        )

    def _as_keys(self, values: Mapping[str, Value]) -> dict[str, Any]:
        own = {name: value for name, value in values.items() if name in self._defaults}
        keys = {name: value for name, value in values.items() if name not in own}
        return keys | {"constants": self.constants | own}
