"""A channel computed by the user's own function."""

import inspect
import logging
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, reduce
from itertools import product
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler.conventions import PAULI, Array, choi_from_kraus
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.channels.base import Names, Time, Value
from metroloop.compiler.problem.channels.own import Constants, OwnModel
from metroloop.compiler.problem.channels.times import Times
from metroloop.compiler.problem.expansion import FULL_BASIS_SIDE, Expansion, chunks
from metroloop.compiler.problem.own_models import entries
from metroloop.compiler.problem.own_models.validity import (
    ROUNDING,
    defects_of,
    projection,
    trace_preserving,
)
from metroloop.compiler.problem.own_models.vectorised import (
    TRIAL_POINTS,
    Calls,
    Vectoriser,
    is_plain,
)
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Count, choice, within
from metroloop.compiler.schema.text import normal_name

_Returns = Literal["kraus", "choi"]
_log = logging.getLogger(__name__)
#: The models that this process has warned of. Not all callables can be hashed.
_projected: list[object] = []


class PythonChannel(OwnModel):
    """`model(θ)`, or `model(θ, time)` if `time` is set, with θ of shape (parameters,).

    It returns Kraus matrices, one unitary, a Qiskit channel, operator, gate or circuit, or QuTiP's
    operators or superoperator. With `returns="choi"` it returns a Choi matrix (input ⊗ output),
    whose `input_dim` is needed only if it differs from the output's. Every value is checked to be
    a channel, and one that misses by no more than an ODE solver's error is projected onto one.
    `parameters` names the entries of θ for results and plots. A further argument of the model is a
    knob, a nuisance or one of the `constants`, unless it is left at its default.

    A model that also works on θ of shape (parameters, n), and then returns matrices of shape
    (d_out, d_in, n), is called once for all points. So is one that is plain NumPy arithmetic.
    """

    kind: ClassVar[str] = "python"

    model: user_code.Function
    time: Times | None = None
    returns: Annotated[_Returns, choice(_Returns)] = "kraus"
    input_dim: Annotated[Count, within(1)] | None = None
    parameters: Names | None = None
    constants: Constants = {}  # noqa: RUF012  (reading a key copies it)

    def _check(self) -> None:
        super()._check()
        self._check_constants()
        # Made here, so that the copies which `expand` evaluates share them.
        vars(self)["_vectoriser"] = Vectoriser()
        vars(self)["_shape"] = []

    @cached_property
    def _arguments(self) -> dict[str, inspect.Parameter]:
        """The model's keyword arguments that may hold a number, by their normal names."""
        try:
            found = user_code.keyword_arguments(
                self.model, 1 if self.time is None else 2, self.constants
            )
        except InputError as error:
            raise InputError(f"channel.model: {error}") from error
        return {
            normal_name(each.name): each
            for each in found
            if normal_name(each.name) not in ("time", *self.numeric_keys())
            and (each.default is each.empty or each.default is None or _is_number(each.default))
        }

    @cached_property
    def _defaults(self) -> Mapping[str, float | None]:
        return {
            name: float(each.default) if _is_number(each.default) else None
            for name, each in self._arguments.items()
        }

    def missing(self) -> list[str]:
        required = [name for name, each in self._arguments.items() if each.default is each.empty]
        return [name for name in required if name not in self.constants]

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        return cls(**user_code.resolve(keys, cls.section, "model", files))

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.parameters

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.model)

    def dimensions(self, point: Array) -> tuple[int, int]:
        return self._dimensions(self._calls(point[None], self.times[0]))

    def _dimensions(self, calls: Calls) -> tuple[int, int]:
        """Learned from one call. A large channel's Choi matrix would not fit, so none is made."""
        known: list[int] = vars(self)["_shape"]
        if not known:
            matrices, inputs = self._parsed(self._value(calls, 0), calls.points[0])
            known += inputs, len(matrices) // inputs if matrices.ndim == 2 else matrices.shape[1]
        return known[0], known[1]

    def kraus(
        self, theta: ArrayLike, time: float | None = None, knobs: Mapping[str, float] | None = None
    ) -> Array:
        """Those of a large channel are the model's own, since its Choi matrix might not fit."""
        point = np.asarray(theta, dtype=float).ravel()
        channel = self._at(self.checked(knobs) if knobs else {})
        calls = channel._calls(point[None], self.times[0] if time is None else time)
        has_noise = channel.damping or channel.dephasing or channel.depolarizing
        inputs, outputs = self._dimensions(calls)
        if has_noise or inputs * outputs <= FULL_BASIS_SIDE:
            return super().kraus(theta, time, knobs)
        matrices, _ = self._parsed(self._value(calls, 0), point)
        if matrices.ndim == 2:
            return super().kraus(theta, time, knobs)
        if matrices.shape[1:] != (outputs, inputs):
            raise InputError(f"channel.model changes its dimensions at θ = {point.tolist()}")
        return trace_preserving(matrices, point)

    def broadcasts(self, points: Array, time: Time, /, **keys: Value) -> bool:
        return vars(self)["_vectoriser"].style(self._at(keys)._calls(points, time)) is not None

    def _calls(self, points: Array, time: Time) -> Calls:
        keywords = {self._arguments[name].name: value for name, value in self.constants.items()}
        return Calls(self.model, points, () if time is None else (time,), keywords)

    def _encode(self, points: Array, time: Time) -> Expansion:
        calls = self._calls(points, time)
        if (side := math.prod(self._dimensions(calls))) <= FULL_BASIS_SIDE:
            return entries.as_expansion(self._packed(calls))
        pieces = (self._packed(calls.part(few)) for few in chunks(len(points), side))
        return Expansion.spanning(map(entries.as_chois, pieces))

    def _packed(self, calls: Calls) -> Array:
        """The packed entries of the Choi matrices."""
        points = calls.points
        matrices = vars(self)["_vectoriser"].matrices(calls)
        if matrices is not None:
            # If these values are no channel, the points are called one by one before refusing.
            with suppress(InputError):
                return self._of_matrices(matrices, points)
        return self._of_values([self._value(calls, n) for n in range(len(points))], points)

    def _of_values(self, values: list[Any], points: Array) -> Array:
        """The entries of what the model returned when it was called for each point in turn."""
        if len(points) > TRIAL_POINTS and (matrices := _as_one_array(values)) is not None:
            return self._of_matrices(np.moveaxis(matrices, 0, -1), points)
        results = [self._converted(*each) for each in zip(values, points, strict=True)]
        dim = len(results[0][0])
        input_dim = results[0][1]
        for point, (choi, inputs) in zip(points, results, strict=True):
            if (len(choi), inputs) != (dim, input_dim):
                raise InputError(f"channel.model changes its dimensions at θ = {point.tolist()}")
        return self._mended(np.array([choi for choi, _ in results]), input_dim, points)

    def _of_matrices(self, matrices: Array, points: Array) -> Array:
        """The entries of the model's values, in one array whose last axis is the points."""
        try:
            input_dim = self._input_dim(matrices.shape[:-1])
        except Exception as error:
            raise _failure(points[0], error) from error
        if self.returns == "choi":
            packed = entries.of_chois(matrices)
            if not entries.are_positive(matrices, ROUNDING):
                return self._mended(np.moveaxis(matrices, -1, 0), input_dim, points)
        else:
            packed = entries.of_kraus(matrices.reshape(-1, *matrices.shape[-3:]))
        with np.errstate(invalid="ignore"):
            if entries.preserve_trace(packed, input_dim, ROUNDING):
                return packed
            return self._mended(entries.as_chois(packed), input_dim, points)

    def _mended(self, chois: Array, input_dim: int, points: Array) -> Array:
        """The entries of (points, d, d) Choi matrices, each projected onto a channel if need be.

        Raises an InputError if one is further from a channel than a solver's error explains.
        """
        defects = defects_of(chois, input_dim, points)
        if (inexact := defects > ROUNDING).any():
            chois[inexact] = projection(chois[inexact], input_dim)
            if self.model not in _projected:
                _projected.append(self.model)
                _log.warning(
                    "channel.model misses being trace preserving and completely positive by %.1g, "
                    "as an ODE solver's result does, and is projected back onto a channel. Tighten "
                    "the solver's tolerances if that error matters",
                    defects.max(),
                )
        return entries.of_chois(np.moveaxis(chois, 0, -1))

    def _value(self, calls: Calls, place: int) -> Any:
        try:
            value = calls.one(place)
        except Exception as error:
            raise _failure(calls.points[place], error) from error
        # The model may fill and return the same array every time.
        return _copied(value)

    def _converted(self, value: Any, point: Array) -> tuple[Array, int]:
        """The Choi matrix and the input dimension."""
        matrices, input_dim = self._parsed(value, point)
        return matrices if matrices.ndim == 2 else choi_from_kraus(matrices), input_dim

    def _parsed(self, value: Any, point: Array) -> tuple[Array, int]:
        """A Choi matrix or (rank, d_out, d_in) Kraus operators, and the input dimension."""
        try:
            return self._as_matrices(value)
        except Exception as error:
            raise _failure(point, error) from error

    def _as_matrices(self, value: Any) -> tuple[Array, int]:
        if any(base.__module__.startswith("qiskit") for base in type(value).__mro__):
            from qiskit.quantum_info import Choi

            channel = Choi(value)
            return channel.data, channel.dim[0]
        if isinstance(value, list | tuple) and len(value) == 1 and _is_qutip(value[0]):
            value = value[0]
        if _is_qutip(value) and value.issuper:
            return _qutip_choi(value)
        if isinstance(value, list | tuple) and any(map(_is_qutip, value)):
            if any(_is_qutip(each) and each.issuper for each in value):
                raise InputError("expected one superoperator, got several; return the last time's")
            value = [each.full() if _is_qutip(each) else each for each in value]
        try:
            matrices = np.asarray(value.full() if _is_qutip(value) else value, dtype=complex)
        except (TypeError, ValueError):
            raise InputError(f"expected matrices of one shape, got {value!r:.80}") from None
        input_dim = self._input_dim(matrices.shape)
        if self.returns == "choi":
            return matrices, input_dim
        return matrices.reshape(-1, *matrices.shape[-2:]), input_dim

    def _input_dim(self, shape: tuple[int, ...]) -> int:
        """The input dimension of a value of this shape, or an InputError if no channel has it."""
        if self.returns == "choi":
            input_dim = self.input_dim or round(shape[0] ** 0.5)
            fits = self.input_dim or input_dim**2 == shape[0]
            if len(shape) != 2 or shape[0] != shape[1] or shape[0] % input_dim or not fits:
                raise InputError(f"a Choi matrix of shape {shape} does not fit channel.input_dim")
            return input_dim
        if len(shape) not in (2, 3) or 0 in shape:
            raise InputError(f"expected Kraus matrices (rank, d_out, d_in), got shape {shape}")
        return shape[-1]


def _failure(point: Array, error: Exception) -> InputError:
    return InputError(f"channel.model at θ = {point.tolist()}: {in_words(error)}")


def _copied(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_copied(part) for part in value]
    return value.copy() if isinstance(value, np.ndarray) else value


def _as_one_array(values: list[Any]) -> Array | None:
    """The values stacked along a first axis, or None unless all are plain and of one shape."""
    if not is_plain(values):
        return None
    try:
        return np.array(values, dtype=complex)
    except (TypeError, ValueError):
        return None


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_qutip(value: object) -> bool:
    """Whoever returns a Qobj has imported QuTiP, so it need not be imported here."""
    return isinstance(value, getattr(sys.modules.get("qutip"), "Qobj", ()))


def _qutip_choi(superoperator: Any) -> tuple[Array, int]:
    """QuTiP's Choi matrices are ordered input ⊗ output too."""
    qutip = sys.modules["qutip"]
    if superoperator.superrep == "pauli":
        # QuTiP cannot convert this form to a Choi matrix. Its basis is the transposed Paulis.
        qubits = (superoperator.shape[0].bit_length() - 1) // 2
        strings = product((PAULI[letter] for letter in "IXYZ"), repeat=qubits)
        paulis = np.array([reduce(np.kron, string) for string in strings])
        choi = np.einsum("ab,bij,apo->iojp", superoperator.full(), paulis, paulis, optimize=True)
        return choi.reshape(4**qubits, -1) / 2**qubits, 2**qubits
    choi = qutip.to_choi(superoperator)
    return choi.full(), int(np.prod(choi.dims[0][0]))
