"""A cost computed by the user's own function."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.costs import Cost
from metroloop.compiler.problem.spaces import Circle, Rotations, Space
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import choice

_Sense = Literal["maximize", "minimize"]
_Space = Literal["flat", "circle", "su2"]

#: No more points than this are always taken one by one, since checking a joint call costs several.
_ONE_BY_ONE = 16
#: A joint call counts if it agrees with single calls, at a few points, to within this share.
_AGREEMENT = 1e-9


class PythonCost(Cost):
    """`function(θ, θ̂)` for two arrays of shape (parameters,), returning a number.

    It is far faster if it also accepts θ of shape (parameters, count) with θ̂ of shape
    (parameters, 1), as code that indexes `theta[0]` and uses NumPy does. That is detected.
    `space` is where error bars are measured, for a cost that is periodic.
    """

    kind: ClassVar[str] = "python"

    function: user_code.Function
    sense: Annotated[_Sense, choice(_Sense)]
    space: Annotated[_Space, choice(_Space)] = "flat"

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        return cls(**user_code.resolve(keys, cls.section, "function", files))

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.function)

    @property
    def geometry(self) -> type[Space]:
        return {"flat": Space, "circle": Circle, "su2": Rotations}[self.space]

    @property
    def maximize(self) -> bool:
        return self.sense == "maximize"

    def value(self, points: Array, estimate: Array) -> Array:
        values = self._all_at_once(points, estimate) if len(points) > _ONE_BY_ONE else None
        if values is None:
            values = self._one_by_one(points, estimate)
        if not np.isfinite(values).all():
            where = points[np.isfinite(values).argmin()].tolist()
            raise InputError(f"cost.function is not finite at θ = {where}, θ̂ = {estimate.tolist()}")
        return values

    def _one_by_one(self, points: Array, estimate: Array) -> Array:
        function = self.function
        guess = estimate.copy()
        try:
            values = np.array([function(point, guess) for point in points.copy()], dtype=float)
            return values.reshape(len(points))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"cost.function must return one number, but failed at θ̂ = {estimate.tolist()}: "
                f"{in_words(error)}"
            ) from error

    def _all_at_once(self, points: Array, estimate: Array) -> Array | None:
        """The values from one call for all the points, or None if the function cannot do that."""
        try:
            result = self.function(points.T.copy(), estimate[:, None].copy())
            values = np.asarray(result, dtype=float).reshape(len(points))
        except Exception:
            return None
        step = len(points) // 4
        singly = self._one_by_one(points[::step], estimate)
        return values if (abs(values[::step] - singly) <= _AGREEMENT * abs(singly)).all() else None
