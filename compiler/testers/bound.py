"""A proven limit on the gain of every tester of a class, from one semidefinite programme.

A protocol with estimates z_i defines B = Σ_i z_i z_iᵀ ⊗ T_i. Then B ⪰ 0, its blocks obey
B_ab = B_ba, Σ_a N_a B_aa = W, and the gain is Tr(B H). N is all ones for a curved cost and
(1, 0, ...) for a flat one. So for any Ω spanned by the class's constraints and any S with
S_ab = -S_ba, if Z = N ⊗ Ω + S - H ⪰ 0 then no gain exceeds Tr(W Ω), which is the same for all W.
The solver only suggests Ω and S: the bound is computed from the eigenvalues of Z.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.problem.costs import pair_index
from metroloop.compiler.testers import classes
from metroloop.compiler.testers.kernels import ZERO_ENTRY
from metroloop.compiler.testers.objective import FormObjective, Objective
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: Only testers up to this dimension are rotated, since that makes the constraints dense.
_ROTATED_DIM = 16
#: A state is rare if its weight in the mean Choi matrix, beside the largest, is between these.
_RARE = 3e-3
_IMPOSSIBLE = 1e-12
#: The weights below which `_cleaned` tries discarding the solver's S, in rising order.
_NOISE_THRESHOLDS = (1e-12, 1e-9, 1e-7, 1e-5, 1e-3)
#: Eigenvalues of the solver's own tester that are smaller than this are dropped.
_SOLVER_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Bound:
    """No tester gains more than `gain`. `total` is a valid W near the programme's optimum, and
    `tester` a valid one near it, if the programme's variables were a tester."""

    gain: float
    total: Array
    tester: Tester | None = None


@dataclass(frozen=True)
class NoBound:
    """`reason` is a warning for the user."""

    reason: str


def is_provable(objective: Objective, slots: Slots) -> bool:
    """Whether `prove_bound` would try."""
    if not isinstance(objective, FormObjective):
        return False
    return len(objective.index) * slots.dim <= limits.BOUND_DIMENSION


def solve_with_scs(programme: Any, **options: Any) -> None:
    """Run SCS for a point. Its status is ignored, since every point is checked or repaired."""
    import cvxpy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            programme.solve(solver=cvxpy.SCS, **options)
        except cvxpy.SolverError as error:
            raise MetroloopError(f"SCS failed: {error}") from error
        except ValueError as error:
            if "allocation" not in str(error):  # SCS's words for a lack of memory.
                raise
            raise MemoryError(str(error)) from error
    if any(variable.value is None for variable in programme.variables()):
        raise MetroloopError(f"SCS returned no point (status: {programme.status})")


def prove_bound(objective: Objective, slots: Slots, reached: float) -> Bound | NoBound:
    """A limit on the gain of every tester of the class, or the reason why there is none.

    `reached` is a gain that some tester attains, which sets the programme's scale.
    """
    if not isinstance(objective, FormObjective):
        return NoBound("no bound is known for a python cost")
    if not is_provable(objective, slots):
        return NoBound(
            "no bound was computed: its semidefinite block would have dimension "
            f"{len(objective.index) * slots.dim}, above the limit of {limits.BOUND_DIMENSION}"
        )
    try:
        if objective.is_discrimination:
            return _solved_by_hypothesis(objective, slots)
        return _solved(objective, slots, reached)
    except MemoryError:
        return NoBound("no bound was computed: its semidefinite programme ran out of memory")
    except MetroloopError as error:
        return NoBound(f"no bound was computed: {error}")


def _solved(objective: FormObjective, slots: Slots, reached: float) -> Bound:
    import cvxpy

    form = _ScaledForm(objective, slots, reached)
    side = form.blocks * slots.dim
    basis = form.dual_basis()
    weights = np.outer(form.whitening, form.whitening)
    _, values = classes.constraints(slots)
    y = cvxpy.Variable(basis.shape[1])
    offset = _as_real(weights * form.h)
    linear = _real_embedding(scipy.sparse.diags_array(weights.ravel()) @ basis, side)
    slack = cvxpy.reshape(linear @ y, offset.shape, order="C") - offset
    programme = cvxpy.Problem(cvxpy.Minimize(values[0] * y[0]), [slack >> 0])
    solve_with_scs(programme, eps=1e-8, max_iters=_iterations(side))

    dual = (basis @ y.value).reshape(side, side)
    gain = form.scale * (values[0] * y.value[0] + form.repair_cost(dual))
    primal = weights * _as_complex(programme.constraints[0].dual_value)
    total = np.einsum("a,aiaj->ij", form.norm, primal.reshape((form.blocks, slots.dim) * 2))
    total = classes.repair(slots, form.axes @ total @ dagger(form.axes))
    return Bound(min(float(gain), objective.frame.loss), total)


def _solved_by_hypothesis(objective: FormObjective, slots: Slots) -> Bound:
    """Here H is block-diagonal, so S drops out: Ω must lie above each hypothesis's H_aa, and the
    multipliers of those conditions are the best tester itself."""
    import cvxpy

    rows, values = classes.constraints(slots)
    loss = objective.frame.loss or 1.0
    others = objective.operators[objective.index.diagonal()[1:]] / loss
    blocks = [np.zeros_like(others[0]), *others]
    y = cvxpy.Variable(rows.shape[0])
    omega = cvxpy.reshape(_real_embedding(rows.T, slots.dim) @ y, (2 * slots.dim,) * 2, order="C")
    conditions = [omega - _as_real(block) >> 0 for block in blocks]
    programme = cvxpy.Problem(cvxpy.Minimize(values[0] * y[0]), conditions)
    solve_with_scs(programme, eps=1e-9, max_iters=_iterations(slots.dim))

    spectra = np.linalg.eigvalsh((rows.T @ y.value).reshape(slots.dim, -1) - np.array(blocks))
    shift = 8 * np.finfo(float).eps * np.abs(spectra).max() - spectra.min()
    gain = loss * (values[0] * y.value[0] + shift * slots.output_dim**slots.copies)
    elements = np.array([_as_complex(condition.dual_value) for condition in conditions])
    tester = classes.repaired(Tester.of_elements(slots, elements, cutoff=_SOLVER_NOISE))
    return Bound(min(float(gain), objective.frame.loss), tester.total, tester)


def _iterations(side: int) -> int:
    """An iteration's time grows nearly as the cube of the side, so large blocks get fewer."""
    return int(np.clip(3.6e10 / (2 * side) ** 2.8, 250, 3000 if side > 16 else 10_000))


def _as_real(matrix: Array) -> Array:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _as_complex(multiplier: Array) -> Array:
    """The multiplier of a complex condition, from that of its real form."""
    side = len(multiplier) // 2
    real = multiplier.reshape(2, side, 2, side)
    matrix: Array = real[0, :, 0] + real[1, :, 1] + 1j * (real[1, :, 0] - real[0, :, 1])
    return matrix


class _ScaledForm:
    """H and N in coordinates where SCS sees numbers of order 1, however sharp the belief.

    Estimates are measured in units of the square root of the gain. A sharp belief also makes
    some outcomes rare; small problems are then rotated to `axes`, the eigenbasis of the mean
    Choi matrix, so that the diagonal `whitening` evens out the lower blocks.
    """

    def __init__(self, objective: FormObjective, slots: Slots, reached: float) -> None:
        lift = objective.frame.lift
        dim = slots.dim
        self.slots = slots
        self.blocks = len(objective.index)
        self.scale = max(reached, 1e-12 * objective.frame.loss, 1e-100)
        step = np.sqrt(self.scale / lift.unit)
        stretch = np.array([1] + [step] * (self.blocks - 1))
        h = objective.operators[objective.index]
        h[objective.index == ZERO_ENTRY] = 0
        h = h * np.outer(stretch, stretch)[:, :, None, None] / self.scale
        self.norm = stretch**2 if objective.curved else np.eye(self.blocks)[0]

        rarity, axes = np.linalg.eigh(-h[1, 1])
        rarity = np.abs(rarity) / np.abs(rarity).max(initial=1e-300) + self.norm[1]
        self._rotated = dim <= _ROTATED_DIM and bool(
            np.any((rarity > _IMPOSSIBLE) & (rarity < _RARE))
        )
        self.axes = axes if self._rotated else np.eye(dim)
        lower = (rarity + 1e-5) ** -0.5 if self._rotated else np.ones(dim)
        self.whitening = np.concatenate([np.ones(dim), np.tile(lower, self.blocks - 1)])
        self.h = (dagger(self.axes) @ h @ self.axes).swapaxes(1, 2).reshape(self.blocks * dim, -1)

        # A best estimate lies in the cone of the points: always if the cost is flat, and if it is
        # curved, when they are within 45° of the centre. Then Σ_a B_aa ⪯ reach · B_00 over a > 0.
        moments = objective.frame.forward @ lift.products[pair_index(self.blocks)].T
        squares = np.einsum("jab,ab->aj", moments, objective.frame.forward)
        reach = max(float(np.max(squares[1:].sum(axis=0) / np.maximum(squares[0], 1e-200))), 1e-12)
        in_cone = reach < 1 or not objective.curved
        cone = np.array([1] + [step**2 / reach] * (self.blocks - 1))
        self.metric: Array
        self.metric, self.mass = (cone, 2.0) if in_cone else (self.norm, 1.0)

    def dual_basis(self) -> Any:
        """The matrices N ⊗ P_n and then a basis of the S, flat, as sparse columns."""
        rows, _ = classes.constraints(self.slots)
        if self._rotated:
            rows = scipy.sparse.csr_array(rows @ np.kron(self.axes.conj(), self.axes))
        parts = [_in_blocks(np.diag(self.norm), rows, self.slots.dim)]
        for a, b in zip(*np.triu_indices(self.blocks, 1), strict=True):
            pattern = np.zeros((self.blocks, self.blocks), dtype=complex)
            pattern[a, b], pattern[b, a] = 1j, -1j
            parts.append(_in_blocks(pattern, classes.entry_basis(self.slots.dim), self.slots.dim))
        return scipy.sparse.vstack(parts).T.tocsr()

    def repair_cost(self, dual: Array) -> float:
        """What must be added to Tr(W Ω) to make up for Z's negative eigenvalues.

        Z + t · metric ⪰ 0 costs t Tr(B · metric), which is at most t · mass · Tr W.
        """
        weights = np.repeat(self.metric**-0.5, self.slots.dim)
        shifts = []
        for slack in [dual - self.h, *self._cleaned(dual)]:
            values = np.linalg.eigvalsh(weights[:, None] * slack * weights)
            rounding = 8 * np.finfo(float).eps * np.abs(values).max()
            shifts.append(rounding - values[0])
        shift = min(shifts)
        trace = self.slots.output_dim**self.slots.copies
        return float(shift * trace * (self.mass if shift > 0 else 1))

    def _cleaned(self, dual: Array) -> list[Array]:
        """Slacks for other choices of S, free of the solver's noise where outcomes are rare.

        In the eigenbasis of the mean Choi matrix, noise in S between states of small eigenvalue
        is magnified by the repair, so there S is replaced by the choice of least norm. Shrinking S
        in the lower blocks trades a little of the bound for making those positive.
        """
        dim = self.slots.dim
        h = self.h.reshape(self.blocks, dim, self.blocks, dim).swapaxes(1, 2)
        rarity, axes = np.linalg.eigh(-h[1, 1])
        rarity = np.maximum(rarity, 1e-16)
        h = dagger(axes) @ h @ axes
        found = dagger(axes) @ dual.reshape(self.blocks, dim, -1, dim).swapaxes(1, 2) @ axes
        least = np.zeros_like(found)
        least[0, 1:] = h[0, 1:] * (rarity[:, None] - rarity) / (rarity[:, None] + rarity)
        least[1:, 0] = -least[0, 1:]
        diagonal = np.eye(self.blocks, dtype=bool)[:, :, None, None]
        lower = np.ones((self.blocks, self.blocks, 1, 1)) - diagonal
        lower[0] = lower[:, 0] = 0
        slacks = []
        smallest, *larger = _NOISE_THRESHOLDS
        for threshold in [smallest, *(each for each in larger if each > rarity[0])]:
            keep = diagonal | (np.minimum.outer(rarity, rarity) > threshold)
            for shrink in (0,) if self.blocks == 2 else 10.0 ** np.arange(-8, -1.5, 0.5):
                slack = np.where(keep, found * (1 - shrink * lower), least) - h
                slacks.append(slack.swapaxes(1, 2).reshape(self.h.shape))
        return slacks


def _in_blocks(pattern: Array, matrices: Any, dim: int) -> Any:
    """pattern ⊗ M for each flat row M of a sparse array."""
    entries = matrices.tocoo()
    side = len(pattern) * dim
    row, column = np.divmod(entries.col.astype(np.int64), dim)
    a, b = np.nonzero(pattern)
    flat = (a[:, None] * dim + row) * side + b[:, None] * dim + column
    data = pattern[a, b][:, None] * entries.data
    places = np.tile(entries.row, len(a)), flat.ravel()
    return scipy.sparse.coo_array((data.ravel(), places), shape=(matrices.shape[0], side**2))


def _real_embedding(columns: Any, side: int) -> Any:
    """Each flat complex column M as the flat real matrix [[Re M, -Im M], [Im M, Re M]]."""
    real = _in_blocks(np.eye(2), columns.T.real, side)
    imaginary = _in_blocks(np.array([[0, -1], [1, 0]]), columns.T.imag, side)
    embedded = (real + imaginary).T.tocsc()
    embedded.eliminate_zeros()
    return embedded
