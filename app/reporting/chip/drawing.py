"""A drawing of a chip: where its qubits go on the page, and a colour for each target."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from scipy.sparse import coo_array, csgraph

from metroloop.compiler.conventions import Array
from metroloop.compiler.quantities import amount
from metroloop.controller.record.stored_run import StoredRun
from metroloop.reporting.chip.wording import anchor_of, has_a_value, value_of

#: In pixels: the length of a coupling, and the room round the drawing.
_SPACING = 44
_MARGIN = 24
#: The layout is improved this many times, after which it hardly moves.
_STEPS = 200
#: It is quick for up to this many qubits. More go on a plain grid.
_MOST_LAID_OUT = 1500
#: The colours span the estimates but for this share at each end, so that one outlier dulls none.
_TAILS = 0.03
#: The legend shows this many shades.
_SHADES = 9
#: Below this share of the scale, a colour is so dark that its label is written in white.
_DARK = 0.6
#: The colour of a target with no data or no signal.
_NO_VALUE = "#dddddd"
#: A longer name does not fit in its dot, and is shown when the pointer is on it.
_LETTERS = 4


class Mark(NamedTuple):
    """A target: a dot on its qubit, or a bar from one qubit of a pair to the other."""

    ends: list[tuple[float, float]]
    colour: str
    is_dark: bool
    anchor: str
    label: str
    title: str
    is_doubtful: bool


class ChipMap(NamedTuple):
    size: tuple[float, float]
    qubits: dict[int, tuple[float, float]]
    couplings: list[tuple[tuple[float, float], tuple[float, float]]]
    marks: list[Mark]
    #: The colour scale: its name, its shades, and the values at its ends.
    name: str
    shades: list[str]
    ends: tuple[str, str]


def chip_map(run: StoredRun) -> ChipMap:
    """Coloured by the estimate of the first parameter."""
    targets = run.result.targets
    device = run.capabilities
    pairs = {*(device.coupling or () if device else ())}
    pairs |= {(t.target[0], t.target[1]) for t in targets if len(t.target) == 2}
    qubits = sorted({q for t in targets for q in t.target} | {q for pair in pairs for q in pair})
    points = _places(qubits, sorted(pairs))
    points = (points - points.min(axis=0)) * _SPACING + _MARGIN
    at = {qubit: (x, y) for qubit, (x, y) in zip(qubits, points.round(1).tolist(), strict=True)}

    unit = run.problem.model.parameters.theta_units[0]
    colours = colormaps["viridis"]
    alive = [*filter(has_a_value, targets)] or targets
    low, high = np.quantile([t.estimate[0] for t in alive], [_TAILS, 1 - _TAILS]).tolist()
    scale = Normalize(low, high, clip=True)
    shares = [float(scale(target.estimate[0])) for target in targets]
    marks = [
        Mark(
            ends=[at[qubit] for qubit in target.target],
            colour=to_hex(colours(share)) if has_a_value(target) else _NO_VALUE,
            is_dark=share < _DARK and has_a_value(target),
            anchor=anchor_of(target),
            label=target.name[-_LETTERS:],
            title=f"{target.label}: {value_of(target, 0, unit)}",
            is_doubtful=target.doubtful,
        )
        for target, share in zip(targets, shares, strict=True)
    ]
    width, height = (points.max(axis=0) + _MARGIN).round().tolist()
    error = float(np.median([target.uncertainty[0] for target in alive]))
    return ChipMap(
        size=(width, height),
        qubits=at,
        couplings=[(at[a], at[b]) for a, b in sorted(pairs)],
        marks=marks,
        name=run.result.parameters[0],
        shades=[to_hex(colours(share)) for share in np.linspace(0, 1, _SHADES)],
        ends=(amount(low, error, unit), amount(high, error, unit)),
    )


def _places(qubits: list[int], pairs: list[tuple[int, int]]) -> Array:
    """(qubits, 2), in units of a coupling's length.

    No device says where its qubits lie. So distances on the page are made to match the numbers of
    couplings between them, by stress majorisation (Gansner, Koren and North, 2004).
    """
    count = len(qubits)
    if not pairs or count > _MOST_LAID_OUT or len(pairs) > 4 * count:
        in_a_row = math.ceil(math.sqrt(2 * count))
        return np.column_stack(np.divmod(np.arange(count), in_a_row)[::-1]).astype(float)
    rows, columns = np.searchsorted(qubits, np.array(pairs).T)
    graph = coo_array((np.ones(len(pairs)), (rows, columns)), (count, count)).tocsr()
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True)
    is_linked = np.isfinite(hops)
    hops[~is_linked] = hops[is_linked].max() / 2 + 2  # A part that is cut off lies near the rest.
    centring = np.eye(count) - 1 / count
    sizes, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points: Array = axes[:, :-3:-1] * np.sqrt(sizes[:-3:-1].clip(0))
    weights = (hops > 0) / np.maximum(hops, 1) ** 2
    spread = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_STEPS):
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        pulls = weights * hops / np.maximum(apart, 1e-9)
        points = spread @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    return points
