"""Whether what a user's model returns is a channel, and the nearest one if it just misses."""

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.errors import InputError

#: A matrix that is this close to a channel is one, but for rounding.
ROUNDING = 1e-8
#: ODE solvers at their usual settings miss by 1e-6 to 1e-4. A leak of 0.1% is physics.
_SOLVER_ERROR = 3e-4


def _marginals(chois: Array, input_dim: int) -> Array:
    """The partial trace over the output, (points, d_in, d_in). For a channel it is the identity."""
    blocks = chois.reshape(-1, *[input_dim, chois.shape[1] // input_dim] * 2)
    marginals: Array = np.einsum("niojo->nij", blocks)
    return marginals


def trace_preserving(kraus: Array, point: Array) -> Array:
    """The operators, rescaled if Σ K†K misses the identity by a solver's error. A trial vector
    shows in far fewer products than the whole sum that it does not miss."""
    tall = kraus.reshape(-1, kraus.shape[-1])
    trial = np.exp(1j * np.arange(tall.shape[1]) ** 2)
    with np.errstate(invalid="ignore"):
        if np.abs((tall @ trial).conj() @ tall - trial.conj()).max() <= ROUNDING:
            return kraus
        total = dagger(tall) @ tall
    if not (defect := np.abs(total - np.eye(len(total))).max()) <= _SOLVER_ERROR:
        raise InputError(
            f"channel.model at θ = {point.tolist()} is not trace preserving: Σ K†K differs from "
            f"the identity by {defect:.3g}"
        )
    sizes, axes = np.linalg.eigh(total)
    rescaled: Array = kraus @ (axes / np.sqrt(sizes) @ dagger(axes))
    return rescaled


def projection(chois: Array, input_dim: int) -> Array:
    """Channels near these Choi matrices.

    Negative eigenvalues are dropped, and the input is then rescaled to preserve the trace.
    """
    sizes, axes = np.linalg.eigh((chois + dagger(chois)) / 2)
    chois = axes * np.maximum(sizes, 0)[:, None] @ dagger(axes)
    sizes, axes = np.linalg.eigh(_marginals(chois, input_dim))
    scale = np.kron(
        axes / np.sqrt(sizes)[:, None] @ dagger(axes), np.eye(len(chois[0]) // input_dim)
    )
    projected: Array = scale @ chois @ scale
    return projected


def defects_of(chois: Array, input_dim: int, points: Array) -> Array:
    """How far each matrix is from a channel. Raises if no solver's error explains that."""
    worst = np.zeros(len(chois))

    def refuse(defects: Array, fault: str) -> None:
        np.maximum(worst, defects, out=worst)
        if defects.max() > _SOLVER_ERROR:
            where = points[defects.argmax()].tolist()
            raise InputError(f"channel.model at θ = {where} {fault.format(defects.max())}")

    refuse(
        np.sum(~np.isfinite(chois), axis=(1, 2)),
        "has entries that are not finite; if θ cannot be that, set prior.low and prior.high",
    )
    refuse(
        np.abs(_marginals(chois, input_dim) - np.eye(input_dim)).max(axis=(1, 2)),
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
    return worst
