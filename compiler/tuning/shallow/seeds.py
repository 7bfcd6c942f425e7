"""One-use circuits side by side, or one after another: starts that chance seldom finds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning.shallow.sketch import LAYER, Sketch, controlled_x, width
from metroloop.compiler.tuning.shallow.wiring import Wiring


def one_use(slots: Slots) -> Slots:
    return replace(slots, kind="parallel", copies=1)


def stacked(parts: Sequence[Sketch], slots: Slots, wiring: Wiring) -> Sketch | None:
    """Each use as one of the `parts`, on its own ancillas. None if the device has no such links."""
    spare = range(slots.probe_qubits, wiring.qubits)
    size = slots.qubits_per_use
    needed = sum(width(part, one_use(slots)) - size for part in parts) + size * (slots.layers - 1)
    for ancillas in permutations(spare, needed):
        sketch = _stacked(parts, slots, iter(ancillas))
        if wiring.carries(sketch):
            return sketch
    return None


def _stacked(parts: Sequence[Sketch], slots: Slots, ancillas: Iterator[int]) -> Sketch:
    size = slots.qubits_per_use
    layer = Gate(LAYER, ())
    before: list[Gate] = []
    after: list[Gate] = []
    for use, part in enumerate(parts):
        first = use * size if slots.kind == "parallel" else 0
        sites = [*range(first, first + size)]
        sites += [next(ancillas) for _ in range(size, width(part, one_use(slots)))]
        gates = [g._replace(qubits=tuple(sorted(sites[q] for q in g.qubits))) for g in part]
        if slots.kind == "parallel":
            before += gates[: gates.index(layer)]
            after += gates[gates.index(layer) + 1 :]
            continue
        # The probe's reading is copied out, and the next use starts from what it read.
        if use > 0:
            for qubit in range(size):
                before += controlled_x(qubit, next(ancillas))
        before += gates
    return (*before, layer, *after) if slots.kind == "parallel" else tuple(before)
