"""The simulator that the runtime's local mode is given."""

from typing import Any

import numpy as np
from qiskit_aer import AerSimulator


class ReseedingAer(AerSimulator):  # type: ignore[misc]
    """Local mode runs the circuits of a job one by one, all with the same seed.

    The copies of a circuit would then be one sample counted many times. Here each further run with
    a seed gets another, which follows from that seed.
    """

    _given_seed: int | None = None
    _runs_with_it = 0

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> Any:
        seed = options.get("seed_simulator")
        self._runs_with_it = self._runs_with_it + 1 if seed == self._given_seed else 0
        self._given_seed = seed
        if seed is not None and self._runs_with_it:
            state = np.random.SeedSequence([seed, self._runs_with_it]).generate_state(1)
            options["seed_simulator"] = int(state[0])
        return super().run(circuits, parameter_binds, **options)
