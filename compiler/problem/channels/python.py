"""A channel computed by the user's own function."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from metroloop.compiler.conventions import Array, choi_from_kraus, dagger
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.channels.base import Channel, Times
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Count, choice, within

_TOLERANCE = 1e-8
_Returns = Literal["kraus", "choi"]


class PythonChannel(Channel):
    """`model(θ)`, or `model(θ, time)` if `time` is set, with θ of shape (parameters,).

    It returns Kraus matrices, one unitary, or a Qiskit channel, operator, gate or circuit. With
    `returns="choi"` it returns a Choi matrix (input ⊗ output), whose `input_dim` is needed only
    if it differs from the output's. Every value is checked to be a channel.
    """

    kind: ClassVar[str] = "python"

    model: user_code.Function
    time: Times | None = None
    returns: Annotated[_Returns, choice(_Returns)] = "kraus"
    input_dim: Annotated[Count, within(1)] | None = None

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        return cls(**user_code.resolve(keys, cls.section, "model", files))

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.model)

    def dimensions(self, point: Array) -> tuple[int, int]:
        choi, input_dim = self._evaluate(point, self.times[0])
        return input_dim, len(choi) // input_dim

    def _encode(self, points: Array, time: float | None) -> Expansion:
        results = [self._evaluate(point, time) for point in points]
        dim, input_dim = len(results[0][0]), results[0][1]
        for point, (choi, inputs) in zip(points, results, strict=True):
            if (len(choi), inputs) != (dim, input_dim):
                raise InputError(f"channel.model changes its dimensions at θ = {point.tolist()}")
        chois = np.array([choi for choi, _ in results])
        _check_channels(chois, input_dim, points)
        return Expansion.of(chois)

    def _evaluate(self, point: Array, time: float | None) -> tuple[Array, int]:
        """The Choi matrix and the input dimension."""
        try:
            value = self.model(point.copy()) if time is None else self.model(point.copy(), time)
            return self._as_choi(value)
        except Exception as error:
            raise InputError(f"channel.model at θ = {point.tolist()}: {in_words(error)}") from error

    def _as_choi(self, value: Any) -> tuple[Array, int]:
        if any(base.__module__.startswith("qiskit") for base in type(value).__mro__):
            from qiskit.quantum_info import Choi

            channel = Choi(value)
            return channel.data, channel.dim[0]
        try:
            matrices = np.asarray(value, dtype=complex)
        except (TypeError, ValueError):
            raise InputError(f"expected matrices of one shape, got {value!r:.80}") from None
        shape = matrices.shape
        if self.returns == "choi":
            input_dim = self.input_dim or round(shape[0] ** 0.5)
            fits = self.input_dim or input_dim**2 == shape[0]
            if len(shape) != 2 or shape[0] != shape[1] or shape[0] % input_dim or not fits:
                raise InputError(f"a Choi matrix of shape {shape} does not fit channel.input_dim")
            return matrices, input_dim
        if len(shape) not in (2, 3) or not matrices.size:
            raise InputError(f"expected Kraus matrices (rank, d_out, d_in), got shape {shape}")
        return choi_from_kraus(matrices.reshape(-1, *shape[-2:])), shape[-1]


def _check_channels(chois: Array, input_dim: int, points: Array) -> None:
    def refuse(defects: Array, fault: str) -> None:
        if defects.max() > _TOLERANCE:
            where = points[defects.argmax()].tolist()
            raise InputError(f"channel.model at θ = {where} {fault.format(defects.max())}")

    refuse(np.sum(~np.isfinite(chois), axis=(1, 2)), "has entries that are not finite")
    output_dim = chois.shape[1] // input_dim
    marginal = np.einsum("niojo->nij", chois.reshape(-1, *[input_dim, output_dim] * 2))
    refuse(
        np.abs(marginal - np.eye(input_dim)).max(axis=(1, 2)),
        "is not trace preserving: Σ K†K differs from the identity by {:.3g}",
    )
    refuse(
        np.abs(chois - dagger(chois)).max(axis=(1, 2)),
        "is not completely positive: its Choi matrix is not Hermitian, by {:.3g}",
    )
    refuse(
        -np.linalg.eigvalsh(chois)[:, 0],
        "is not completely positive: its Choi matrix has the eigenvalue -{:.3g}",
    )
