"""When a solve tries other circuit sizes than the last, and when it restarts from random points.

Time is counted in solves. Each kind of extra work has its own turn, so that few solves are slow.
"""

from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.diligence import Diligence

#: In the first so many solves the belief changes its shape, and the last optimum is a poor start.
EARLY = 24
#: After so many solves, a run may slow its pace.
_LATE = 64
#: A larger and a smaller circuit each get one try in a cycle of this many solves.
_SIZE_CYCLE = 8
#: The places in their cycles at which each kind of extra work has its turn.
_LARGER_TURN = 3
_SMALLER_TURN = 5
_RESTART_TURN = 1
#: A qubit and one ancilla: up to this many dimensions or outcomes, a climb is cheap.
SMALL = 4


class Schedule:
    def __init__(self, apparatus: Apparatus, diligence: Diligence, *, has_choice: bool) -> None:
        self._ansatzes: dict[int, Ansatz] = apparatus.ansatzes
        self._slots = apparatus.slots
        self._diligence = diligence
        # Noise, or another setting, can change which size is best from one round to the next.
        self._always_tries_small = has_choice or apparatus.device.noise is not None

    def _is_turn(self, solves: int, cycle: int, turn: int) -> bool:
        pace = self._diligence.late_pace if solves > _LATE else 1
        return solves % pace == 0 and solves // pace % cycle == turn % cycle

    def sizes(self, last: int, solves: int) -> list[int]:
        """The numbers of ancillas to try after a solve that chose `last`, in rising order."""
        tried = {last}
        if self._is_turn(solves, _SIZE_CYCLE, _LARGER_TURN):
            tried.add(last + 1)
        # The first solve sees the prior's symmetry, which may need more outcomes than any later.
        if solves == 2 or self._is_turn(solves, _SIZE_CYCLE, _SMALLER_TURN):
            tried.add(last - 1)
        if solves <= EARLY or self._always_tries_small:
            tried |= {size for size, ansatz in self._ansatzes.items() if ansatz.outcomes <= SMALL}
        return [size for size in self._ansatzes if size in tried]

    def restarts(self, solves: int) -> int:
        """How many climbs from random points are held against the last solve's winner."""
        if self._is_turn(solves, self._diligence.restart_cycle, _RESTART_TURN):
            return self._diligence.restarts if self._slots.dim <= SMALL else 1
        return 1 if solves <= EARLY else 0
