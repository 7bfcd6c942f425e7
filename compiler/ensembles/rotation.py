"""A qubit's channel as a rotation by an unknown angle, followed by known noise."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.transform import Rotation as Turning

from metroloop.compiler.conventions import GOLDEN, PAULI, Array
from metroloop.compiler.ensembles.spin import AxialNoise
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.expansion import Expansion, coordinates
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.setting import Knobs

#: The key of a channel for a random phase that all probes share.
JITTER = "jitter"
#: Bloch matrices that differ by less than this are the same. A user's model is checked to 1e-8.
_SAME = 1e-7
#: A change that is smaller than this is rounding, and has no direction.
_ROUNDING = 1e-12
#: The noise is rounded to so many digits, so that the same noise is recognised at other knobs.
_DIGITS = 13
#: Points enough to show a channel's axis, and whether its noise changes.
_POINTS = 32
#: The trace of a Choi matrix with each of these is Tr(σ_a Λ(σ_b)) / 2.
_BLOCH_BASIS = np.array([np.kron(PAULI[b].T, PAULI[a]) / 2 for a in "XYZ" for b in "IXYZ"])
_Z = np.array([0.0, 0.0, 1.0])
#: Rz(φ) multiplies this vector by exp(−i φ).
_PLANE = np.array([1, 1j, 0])


class Euler(NamedTuple):
    """Rotations about z, x and z, in the order in which they are played."""

    first: float
    tilt: float
    last: float

    @classmethod
    def of(cls, matrix: Array) -> Self:
        x, y, z, w = Turning.from_matrix(matrix).as_quat()
        total = np.arctan2(z, w)
        difference = np.arctan2(y, x) if np.hypot(x, y) > _ROUNDING else total
        tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
        return cls(float(total - difference), float(tilt), float(total + difference))


def about(axis: str, angle: float) -> Array:
    """The rotation of Bloch vectors about "x" or "z"."""
    cosine, sine = np.cos(angle), np.sin(angle)
    if axis == "z":
        return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
    return np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]])


@dataclass(frozen=True, eq=False)
class NoisyRotation:
    """Λ_θ = `leaving` ∘ `noise` ∘ Rx(`tilt`) ∘ Rz(φ(θ) + ε) ∘ `entering`, on each probe.

    ε is Gaussian with the standard deviation `jitter`, and is the same for all probes. `entering`
    and `leaving` are rotations of Bloch vectors, which a protocol can undo. What lies between them
    is the *working frame*.
    """

    knobs: Knobs
    entering: Array
    tilt: float
    noise: AxialNoise
    leaving: Array
    jitter: float

    @classmethod
    def of(cls, belief: Belief, knobs: Knobs) -> Self:
        """Raises an InputError if the channel does not have this form on the belief's points."""
        model = belief.model
        if JITTER in model.columns:
            raise InputError(f"nuisance.{JITTER}: an ensemble needs it known, as channel.{JITTER}")
        maps = _bloch_maps(_without_jitter(belief, knobs).chois())
        shift, matrix = maps[0, :, 0], maps[0, :, 1:]
        changes = (maps - maps[0])[:, :, 1:].reshape(-1, 3)
        _, sizes, axes = np.linalg.svd(changes, full_matrices=False)
        entering = _frame(axes[-1] if sizes[0] > _ROUNDING else _Z, _Z)
        fixed = matrix @ entering.T
        leaving = _frame(_axis_of_noise(fixed, shift), fixed[:, 2])
        left, _, right = np.linalg.svd(leaving @ fixed)
        left[:, -1] *= np.linalg.det(left @ right)
        middle = Euler.of(left @ right)
        scales = np.diag(leaving @ fixed @ (left @ right).T)
        pull = (leaving @ shift)[2]
        noise = scales[0], (1 - scales[2] - pull) / 2, (1 - scales[2] + pull) / 2
        found = cls(
            knobs,
            entering,
            middle.tilt if middle.tilt > _SAME else 0.0,
            AxialNoise(*np.clip(noise, 0, 1).round(_DIGITS).tolist()),
            leaving.T @ about("z", middle.last),
            dict(knobs.others).get(JITTER, getattr(model.channel, JITTER, 0.0)),
        )
        found._check(maps)
        return found

    @property
    def after_rotation(self) -> tuple[Array, Array]:
        """The matrix and the shift with which tilt and noise map a Bloch vector."""
        coherence, up, down = self.noise
        scales = np.array([[coherence], [coherence], [1 - up - down]])
        return scales * about("x", self.tilt), (down - up) * _Z

    def angles(self, belief: Belief) -> Array:
        """φ at each of the belief's points, up to whole turns."""
        expansion = _without_jitter(belief, self.knobs)
        turns = self._turns(_bloch_maps(expansion.basis))
        coefficients = expansion.coefficients
        angles: Array = np.arctan2(turns.imag @ coefficients, turns.real @ coefficients)
        return angles

    def _turns(self, maps: Array) -> Array:
        """A multiple of exp(i φ) for each of these Bloch maps. It is linear in them."""
        planes = self.leaving.T @ maps[:, :, 1:] @ self.entering.T @ _PLANE
        turns: Array = planes.conj() @ (self.after_rotation[0] @ _PLANE)
        return turns

    def _check(self, maps: Array) -> None:
        matrix, shift = self.after_rotation
        matrices = self.leaving.T @ maps[:, :, 1:] @ self.entering.T
        phases = np.exp(-1j * np.angle(self._turns(maps)))
        misses = [
            matrices @ _PLANE - np.outer(phases, matrix @ _PLANE),
            matrices[:, :, 2] - matrix[:, 2],
            maps[:, :, 0] @ self.leaving - shift,
        ]
        if np.abs(misses).max() > _SAME:
            raise InputError(
                'strategy.kind: "ensemble" needs a channel that turns a qubit about a fixed axis, '
                "followed by known dephasing, damping or depolarizing. Here the axis or the noise "
                'changes with the unknowns, or the noise is of another kind; use "parallel"'
            )

    def washout(self, harmonics: int) -> Array:
        """The factor that the jitter leaves of exp(i n φ), for n from 0 to `harmonics`."""
        factors: Array = np.exp(-((np.arange(harmonics + 1) * self.jitter) ** 2) / 2)
        return factors


def rotation_of(model: Model, knobs: Knobs) -> NoisyRotation:
    """From a few points of the prior, so that its frames do not depend on a posterior."""
    places = np.outer(np.arange(1, _POINTS + 1), np.arange(1, model.joint.size + 1) ** 0.5)
    points = model.joint.transform(places * GOLDEN % 1)
    return NoisyRotation.of(Belief(model, points, np.full(_POINTS, 1 / _POINTS)), knobs)


def _without_jitter(belief: Belief, knobs: Knobs) -> Expansion:
    model = belief.model
    keys = dict(knobs.others) | ({JITTER: 0.0} if hasattr(model.channel, JITTER) else {})
    return model.expand(belief.points, knobs.time, keys)


def _bloch_maps(chois: Array) -> Array:
    """(count, 3, 4): each channel's shift of a Bloch vector, and then its matrix."""
    return coordinates(chois, _BLOCH_BASIS, 1).reshape(-1, 3, 4)


def _frame(axis: Array, side: Array) -> Array:
    """A rotation that takes a unit vector to z, or its opposite if that is nearer to `side`."""
    axis = axis if axis @ side >= 0 else -axis
    matrix: Array = Turning.align_vectors(_Z, axis)[0].as_matrix()
    return matrix


def _axis_of_noise(matrix: Array, shift: Array) -> Array:
    """The direction that the noise singles out, or else where the rotation's axis ends up."""
    left, sizes, _ = np.linalg.svd(matrix)
    axis: Array = _Z
    if np.linalg.norm(shift) > _SAME:
        axis = shift / np.linalg.norm(shift)
    elif sizes[0] - sizes[2] > _SAME:
        axis = left[:, 0 if sizes[0] - sizes[1] > sizes[1] - sizes[2] else 2]
    elif sizes[2] > _SAME:
        axis = matrix[:, 2] / sizes[2]
    return axis
