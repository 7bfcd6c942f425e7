"""What a posterior keeps in order to fit its bench again."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

from metroloop.compiler.storable import storable
from metroloop.controller.inference.bench.fit import Anchor
from metroloop.controller.inference.bench.knowledge import BenchKnowledge
from metroloop.controller.inference.observation import Observation


@storable
@dataclass(frozen=True, eq=False)
class BenchState:
    """`knowledge` was fitted to the first `fitted_shots` of the `shots`.

    `rows` has the observations since the `anchor`, which is the prior if it `has_all_rows`.
    """

    knowledge: BenchKnowledge
    anchor: Anchor
    rows: dict[Hashable, Observation] = field(default_factory=dict)
    has_all_rows: bool = True
    shots: float = 0.0
    fitted_shots: float = 0.0
    #: While it `is_waiting` for its first fit: the weight of readings that the posterior lacks.
    withheld: tuple[Observation, ...] = ()
    is_waiting: bool = False

    def with_rows(self, observations: Sequence[Observation]) -> "BenchState":
        rows = dict(self.rows)
        for row in observations:
            if row.weight:
                key = row.merge_key
                rows[key] = rows[key].merged(row) if key in rows else row
        return replace(self, rows=rows, shots=self.shots + shots_of(observations))


def shots_of(observations: Sequence[Observation]) -> float:
    return sum(row.weight * row.shots for row in observations)
