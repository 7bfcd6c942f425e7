"""Numbers that stand for a value at every point, so that code written for one point runs for all.

NumPy holds them in arrays of objects, where `np.exp(x)` calls `x.exp()`. Whatever needs a single
value, such as `if`, `math.exp` or an array of complex numbers, raises a TypeError.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from metroloop.compiler.conventions import Array

_OPERATORS: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
    "mod": np.mod,
}
_FUNCTIONS = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "conj", "conjugate", "hypot"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan", "arctan2"),
    *("deg2rad", "radians"),
)


class Lockstep:
    """`values` has one entry for each point."""

    __slots__ = ("values",)

    def __init__(self, values: Array) -> None:
        self.values = values

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("this number has a value for each point")

    __bool__ = __eq__ = __ne__ = _refuse

    @property
    def real(self) -> "Lockstep":
        return Lockstep(self.values.real)

    @property
    def imag(self) -> "Lockstep":
        return Lockstep(self.values.imag)


def _method(function: np.ufunc, *, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: Lockstep, *others: Any) -> Any:
        operands: list[Any] = [self.values]
        for other in others:
            if not isinstance(other, Lockstep | int | float | complex | np.number):
                return NotImplemented  # An array then applies this to each of its entries.
            if function is np.multiply and not isinstance(other, Lockstep) and other in (0, 1):
                return self if other else other  # As most entries of a fixed matrix are.
            operands.append(other.values if isinstance(other, Lockstep) else other)
        return Lockstep(function(*(operands[::-1] if is_reflected else operands)))

    return method


for _name, _function in _OPERATORS.items():
    setattr(Lockstep, f"__{_name}__", _method(_function))
    setattr(Lockstep, f"__r{_name}__", _method(_function, is_reflected=True))
for _name, _function in {"neg": np.negative, "pos": np.positive, "abs": np.absolute}.items():
    setattr(Lockstep, f"__{_name}__", _method(_function))
for _name in _FUNCTIONS:
    setattr(Lockstep, _name, _method(getattr(np, _name)))
