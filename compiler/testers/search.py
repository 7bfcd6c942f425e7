"""The fast solver's search for the best tester of a class: climb, prove, widen, then shrink."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.discrimination import lift_of_odds
from metroloop.compiler.testers import classes
from metroloop.compiler.testers.ansatz import (
    Ansatz,
    FixedTotal,
    ancilla_range,
    point_of,
    with_ancillas,
)
from metroloop.compiler.testers.bound import Bound, NoBound, is_provable, prove_bound
from metroloop.compiler.testers.comb import realise
from metroloop.compiler.testers.kernels import new_history
from metroloop.compiler.testers.objective import (
    Climb,
    Effort,
    FormObjective,
    Objective,
    objective_for,
)
from metroloop.compiler.testers.seesaw import Seesaw
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: The share of the gain that a smaller circuit may give up, and below which a gap is closed.
NEGLIGIBLE = 4e-7
#: Complex multiplications that one climb may spend: about a minute and a half.
_WORK = 8e10
#: A full climb is allowed this many steps, even if they take more than that.
_FEWEST_STEPS = 100
#: The multiplications in one step below which it counts as cheap, and from which as costly.
_CHEAP_STEP = 1e6
_COSTLY_STEP = 3e7
#: The operators that a user's cost is taken to have when a step's work is estimated.
_TYPICAL_OPERATORS = 8
#: A climb has ended if three steps add less than this share of the gain.
_TOLERANCE = 1e-11
#: It is also given up if a whole leg adds less than this share for each of its steps.
_STALLED = 1e-10
#: Up to each of these dimensions, the testers are cheap enough for a further kind of effort. They
#: are those of two uses of a qubit, two of a qubit with a qutrit output, and two of a qutrit.
_SMALL_DIM = 16
_MEDIUM_DIM = 36
LARGE_DIM = 81
#: Random starts by the tester's dimension. Any other gets one.
_STARTS = {4: 4, 16: 2}
#: For one parameter, the most times that the exact measurement takes turns with a climb.
_ALTERNATIONS = 3
#: Memory states with less amplitude than this are dropped, if the gain can be climbed back.
_TRIM = 3e-2
#: The climb that prepares a start for telling hypotheses apart.
_WARM_UP = Effort(60, 1e-6)


class Search:
    """Holds the best tester found so far. Its effort is counted in steps, so it is repeatable."""

    def __init__(
        self,
        objective: Objective,
        slots: Slots,
        ancillas: int | None,
        report: Callable[[str], None],
        seed: int = 0,
    ) -> None:
        self.objective = objective
        self.slots = slots
        self.report = report
        self.rng = np.random.default_rng(seed)
        #: What came of the proof, if one was tried.
        self.proof: Bound | NoBound | None = None
        self._climbs: list[Climb] = []
        self._quick = isinstance(objective, FormObjective)
        # With one parameter a projective measurement is optimal; with more it may not be.
        # The same holds for two hypotheses. Either way, the cost's vectors have two entries.
        self._projective = isinstance(objective, FormObjective) and len(objective.index) == 2
        self._smooth: Objective | None = None
        if isinstance(objective, FormObjective) and objective.is_discrimination:
            odds = objective.belief.scored_by(lift_of_odds(objective.belief.theta))
            self._smooth = objective_for(odds, objective.copies, objective.setting)
        self._starts = _STARTS.get(slots.dim, 1) if self._quick else 1
        self._least, self._full = ancilla_range(slots)
        widest = self._full
        if not self._projective:
            widest += 1 if slots.dim > _SMALL_DIM else 2
        self._budgeted = ancillas is not None and ancillas < self._full
        self._most = widest if ancillas is None else min(widest, ancillas)

    @property
    def best(self) -> Climb:
        return max(self._climbs, key=lambda climb: climb.gain)

    @property
    def bound(self) -> Bound | None:
        return self.proof if isinstance(self.proof, Bound) else None

    def run(self, *, prove: bool) -> Tester:
        provable = is_provable(self.objective, self.slots)
        if self.slots.kind == "general":
            self._search_general(provable)
            return self.best.tester
        first = min(self._most, self._full + 1)
        self._restart(with_ancillas(self.slots, first), self._starts)
        if self._projective and not self._budgeted:
            self._alternate()
        if prove and provable:
            self._prove()
        if self.bound and self.bound.tester and not (self._budgeted or self._is_closed()):
            self._release(self.bound.tester)
        if not self._is_closed() and self.slots.dim <= LARGE_DIM:
            self._widen()
        return self._smallest()

    def _alternate(self) -> None:
        """Climb on from the exact best measurement for the best W, for as long as that helps."""
        for _ in range(_ALTERNATIONS):
            before = self.best.gain
            tester = self.best.tester
            self._release(self._measure(tester.total, tester.outcomes, share=0.01).tester)
            if before >= self._nearly(self.best.gain):
                break

    def _is_closed(self, share: float = 0) -> bool:
        """Whether the gap to the bound is negligible, give or take `share` of the gain."""
        if self.bound is None:
            return False
        return self.best.gain >= self._nearly(self.bound.gain * (1 - share))

    def _nearly(self, gain: float) -> float:
        """The least gain that counts as being as good as this one."""
        return gain * (1 - NEGLIGIBLE * (1 if self._quick else 10)) - self.objective.floor

    def _prove(self) -> None:
        self.report(f"score {self.objective.score(self.best.gain):.8g}; proving the bound")
        self.proof = prove_bound(self.objective, self.slots, self.best.gain)

    def _climb(self, ansatz: Ansatz, x: Array, target: float = np.inf, share: float = 1) -> Climb:
        """Climb in legs, so as to report progress and to give up on a `target` out of reach.

        The climb may take `share` of the usual number of steps.
        """
        # A user's cost has no fixed operators, so it is reckoned with a typical number of them.
        operators = _TYPICAL_OPERATORS
        if isinstance(self.objective, FormObjective):
            operators = len(self.objective.operators)
        work = (operators + 4) * ansatz.outcomes * self.slots.dim**2  # Of one step.
        # The costlier a step, the fewer of them, and the shorter the legs between two reports.
        if work < _CHEAP_STEP:
            most = 3000
            leg = 300
        elif work < _COSTLY_STEP:
            most = 800
            leg = 50
        else:
            most = 800
            leg = 10
        budget = int(share * np.clip(_WORK / work, _FEWEST_STEPS, most))
        effort = Effort(leg, _TOLERANCE, target, new_history(len(x)))
        before = -np.inf
        for legs_left in reversed(range(-(-budget // leg))):
            climb = self.objective.climb(ansatz, x, effort)
            self.report(f"searching: score {self.objective.score(climb.gain):.8g}")
            rise = climb.gain - before
            hopeless = np.isfinite(target) and rise * legs_left < target - climb.gain
            if climb.ended or hopeless or rise < _STALLED * leg * climb.gain:
                break
            x = climb.x
            before = climb.gain
        self._climbs = [max([*self._climbs, climb], key=lambda found: found.gain)]
        return climb

    def _start(self, ansatz: Ansatz) -> Array:
        """A random point. The chance to be right has no slope towards a hypothesis that no outcome
        favours yet, so for that cost the point first climbs a smooth one."""
        x = ansatz.random(self.rng)
        return x if self._smooth is None else self._smooth.climb(ansatz, x, _WARM_UP).x

    def _restart(self, ansatz: Ansatz, starts: int) -> None:
        for _ in range(starts):
            if not (self._climbs and self._is_closed()):
                self._climb(ansatz, self._start(ansatz))

    def _measure(self, total: Array, outcomes: int, share: float = 1) -> Climb:
        """Find the measurement for a given W."""
        fixed = FixedTotal.of(self.slots, total, outcomes)
        if self._projective and isinstance(self.objective, FormObjective):
            return self._climb(
                fixed, fixed.near(self.objective.best_measurement(fixed.root)), share=share
            )
        return self._climb(fixed, self._start(fixed), share=share)

    def _release(self, tester: Tester, cutoff: float = 1e-9, target: float = np.inf) -> Climb:
        """Climb on from a tester of this class or a smaller one."""
        comb = realise(Tester.of_rows(self.slots, tester.amplitudes), cutoff=cutoff)
        return self._climb(*point_of(comb), target, share=0.3)

    def _widen(self) -> None:
        """Search further: from the programme's W, with more starts and outcomes, and from below."""
        widest = with_ancillas(self.slots, self._most)
        if self.bound is not None and not self._budgeted:
            self._release(self._measure(self.bound.total, widest.outcomes, share=0.3).tester)
        if self.slots.dim <= _MEDIUM_DIM or self._budgeted:
            self._restart(widest, 4 * self._starts if self._budgeted else self._starts)
        small = self.slots.dim <= _MEDIUM_DIM and not self._budgeted
        if self.slots.kind == "sequential" and small and not self._is_closed():
            tester = self._below("parallel")
            if len(tester.amplitudes) <= widest.outcomes:
                self._release(tester)

    def _below(self, kind: str) -> Tester:
        """The best tester of a smaller class, which is also a tester of this one."""
        slots = replace(self.slots, kind=kind)  # type: ignore[arg-type]
        return Search(self.objective, slots, None, self.report).run(prove=False)

    def _search_general(self, provable: bool) -> None:
        """No chain of isometries covers the class, so W comes from semidefinite programmes."""
        dim = self.slots.dim
        outcomes = dim if self._projective else 2 * dim

        def measure_again(tester: Tester) -> None:
            fixed = FixedTotal.of(self.slots, tester.total, max(outcomes, tester.outcomes))
            heaviest = np.argsort(-np.linalg.norm(tester.amplitudes, axis=1))[: fixed.outcomes]
            self._climb(fixed, fixed.near(tester.amplitudes[heaviest]))

        if provable:
            fixed = FixedTotal.of(self.slots, classes.centre(self.slots), outcomes)
            self._climb(fixed, self._start(fixed), share=0.03)
            self._prove()
        if self.bound is not None:
            if self.bound.tester is not None:
                measure_again(self.bound.tester)
            self._measure(self.bound.total, outcomes)
            self._restart(
                FixedTotal.of(self.slots, self.bound.total, outcomes), 2 * self._starts - 1
            )
            if self._is_closed(1e-4 if dim > _MEDIUM_DIM else 0):
                return
        measure_again(self._below("sequential"))
        if not self._is_closed(1e-3) and (dim <= _SMALL_DIM or self.bound is None):
            start = self.best.tester
            seesaw = Seesaw(self.slots, start.outcomes)
            measure_again(seesaw.search(self.objective, self.rng, start=start, steps=12))

    def _smallest(self) -> Tester:
        """The tester with the fewest qubits, then the least memory, that is as good as the best."""
        chosen = self.best
        enough = self._nearly(self.best.gain)
        # Aim halfway, so that trimming the memory afterwards has some room too.
        aim = (enough + chosen.gain) / 2
        share = 1.0 if self.slots.dim <= LARGE_DIM else 0.5
        for ancillas in range(self._most, self._least - 1, -1):
            ansatz = with_ancillas(self.slots, ancillas)
            if ansatz.outcomes >= chosen.ansatz.outcomes:
                continue
            for _ in range(2 * self._starts if self.slots.dim <= _MEDIUM_DIM else 1):
                climb = self._climb(ansatz, self._start(ansatz), aim, share)
                if climb.gain >= enough:
                    chosen = climb
                    break
            else:
                break
        whole = realise(chosen.tester).memories
        if realise(chosen.tester, cutoff=_TRIM).memories != whole:
            trimmed = self._release(chosen.tester, _TRIM, aim)
            chosen = trimmed if trimmed.gain >= enough else chosen
        if self.slots.dim <= _MEDIUM_DIM and self._quick:
            chosen = self._climb(chosen.ansatz, chosen.x)
        return chosen.tester
