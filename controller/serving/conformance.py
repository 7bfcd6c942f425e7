"""Checks that an adapter means by a job what the controller means.

They compare populations (see `gauge`), so a faint readout hides no fault: it takes more shots.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from metroloop.backends.adapter import Adapter
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate, Stretch
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.circuits.simulation import noisy_tester
from metroloop.compiler.conventions import Array, choi_from_kraus
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.inference.observation import likelihoods
from metroloop.controller.problem import Problem
from metroloop.controller.run_settings import RunSettings
from metroloop.controller.serving.gauge import SIGMAS, Gauge, Populations, marginals

#: Room for noise that the device does not report, as a difference of populations.
_SLACK = 0.12
#: A check passes only on populations with at most this standard error: 200 perfectly read shots.
_ERROR = 0.035
#: θ and -θ are measured until they are this many standard errors apart.
_APART = 10
#: Values of the nuisances among which one has to fit, and the few that settings are chosen on.
_GUESSES, _FEW = 1024, 8
#: Numbers of repeats to choose from, and how near the best a shorter slot has to come.
_RUNGS, _NEARLY = 12, 0.8
#: Channels that are closer than this are the same.
_ROUNDING = 1e-9
_FLIP = (np.pi, 0.0, 0.0)
#: Rotations that take |0> to the z, x and y axes, and their inverses.
_AXES = [(0.0, 0.0, 0.0), (np.pi / 2, 0.0, 0.0), (np.pi / 2, np.pi / 2, 0.0)]
_UNDO = [(-theta, -lam, -phi) for theta, phi, lam in _AXES]
#: A control that every device can play, and whose absence shows.
_CONTROL = (Gate("u", (0,), (0.0, 0.0, np.pi / 2)),)
#: The fewest uses with a control between that the short form writes as a repeat.
_CONTROLLED = 3


@dataclass(frozen=True)
class Check:
    """`passed` is None if the check could not be made."""

    name: str
    passed: bool | None
    detail: str

    @property
    def verdict(self) -> str:
        """One of "ok", "FAILED", "skipped", or "UNDECIDED" if it takes more shots."""
        return {True: "ok", False: "FAILED", None: "skipped"}[self.passed]


class _Undecided(Check):
    @property
    def verdict(self) -> str:
        return "UNDECIDED"


def _verdict(name: str, passed: bool, detail: str, seen: list[Populations]) -> Check:
    """A fault stands however few the shots were. A pass needs enough of them."""
    if passed and (needed := max(found.lacking for found in seen)):
        unit = 10 ** (len(str(needed)) - 2)
        words = f"could not tell: this takes at least --shots {math.ceil(needed / unit) * unit}"
        return _Undecided(name, None, words)
    return Check(name, passed, detail)


def _stacked(seen: list[Populations]) -> tuple[Array, Array]:
    return np.hstack([found.values for found in seen]), np.hstack([found.errors for found in seen])


def _fit(seen: list[Populations], expected: Array) -> tuple[bool, float]:
    """Whether any of (guesses, populations) fits, and the largest difference from the best."""
    values, errors = _stacked(seen)
    misses = np.abs(np.atleast_2d(expected) - values)
    excess = (misses - SIGMAS * errors).max(axis=1)
    return bool(excess.min() <= _SLACK), float(misses[excess.argmin()].max())


class _Bench:
    def __init__(self, adapter: Adapter, problem: Problem, shots: int) -> None:
        offer = adapter.capabilities()
        if not isinstance(offer, Capabilities):
            raise InputError(f"capabilities() must return a Capabilities, got {offer!r:.80}")
        self._model, self._strategy = problem.model, problem.strategy
        self._learns_readout = READOUT in self._model.columns or problem.run.calibration_shots > 0
        one_probe = Strategy(repeats=problem.strategy.repeats)
        plain = replace(problem, strategy=one_probe, run=RunSettings())
        self.apparatus = apparatus = Apparatus(plain, offer)
        self._gauge, self._target = Gauge(adapter, apparatus, shots), apparatus.target
        #: False if the readout had to be measured, and was too faint for that.
        self.can_read = True
        self._noise = apparatus.noise_before_readout or Noise(Capabilities())
        is_light = self._target.noise.of_qubit(self._target.layout[0]).photons
        self._qubits = tuple(range(1 if is_light else min(2, len(self._target.layout))))

    def _plain(self, gates: list[Gate], measured: tuple[int, ...]) -> tuple[Experiment, Array]:
        """A circuit with no slot, and its populations under the declared gate noise."""
        placed = self._target.place(Circuit(tuple(gates), measured), None)
        # A tester needs a slot, so one that does nothing stands in front.
        opened = Circuit((Gate(SENSE, self._target.layout[:1]), *placed.gates), placed.measured)
        tester = noisy_tester(opened, Slots("parallel", 1, 2, 2), self._noise, None)
        chances = tester.probabilities(choi_from_kraus(np.eye(2, dtype=complex)[None]))
        return Experiment(self.apparatus, None, placed), marginals(chances, len(measured))

    def _run_plain(
        self, gates: list[Gate], measured: tuple[int, ...], error: float = _ERROR
    ) -> tuple[Populations, Array]:
        experiment, expected = self._plain(gates, measured)
        return self._gauge.measure(experiment, error), expected

    def _both_states(self, error: float) -> tuple[list[Populations], Array]:
        flips = [Gate("u", (qubit,), _FLIP) for qubit in self._qubits]
        runs = [self._run_plain(gates, self._qubits, error) for gates in ([], flips)]
        return [found for found, _ in runs], np.hstack([expected for _, expected in runs])

    def readout(self) -> Check:
        """One that is inverted, or that the run will learn, is measured for the later checks."""
        seen, expected = self._both_states(_ERROR)
        if not (self._learns_readout or self._inverted(seen)):
            passed, miss = _fit(seen, expected)
            detail = (
                f"|0> and |1> are read {miss:.2f} of the declared contrast away from the "
                "calibration: its `readout` or `photons` is wrong, or the flip u(π, 0, 0) is"
            )
            return _verdict("readout", passed, detail, seen)
        error = _ERROR
        # The contrast is not known beforehand, so the error narrows until it is small beside it.
        while not any(found.lacking for found in seen):
            wanted = _ERROR / 2 * np.abs(seen[1].values - seen[0].values).min()
            if _stacked(seen)[1].max() <= wanted:
                break
            error = max(_NEARLY * min(wanted, error), error / SIGMAS)
            seen = self._both_states(error)[0]
        self.can_read = not any(found.lacking for found in seen)
        inverted, experiment = self._inverted(seen), seen[0].experiment
        low, high = self._gauge.levels(experiment)
        signals = np.array([low + (high - low) * found.values for found in seen])
        for qubit, (zero, one) in zip(self._gauge.qubits(experiment), signals.T, strict=True):
            self._gauge.measured_levels[qubit] = zero, one
        detail = (
            f"the readout of qubit(s) {', '.join(map(str, inverted))} is inverted: |0> reads as 1, "
            "and |1> as 0. The other checks allow for that"
        )
        return _verdict("readout", not inverted, detail, seen)

    def _inverted(self, seen: list[Populations]) -> list[int]:
        zero, one = seen
        falls = zero.values - one.values > SIGMAS * np.hypot(zero.errors, one.errors)
        return list(itertools.compress(self._gauge.qubits(zero.experiment), falls))

    def bit_order(self) -> Check:
        if len(self._qubits) < 2:
            return Check("bit order", None, "one qubit is read at a time")
        seen = []
        for flipped, measured in itertools.product((0, 1), ((0, 1), (1, 0))):
            found, expected = self._run_plain([Gate("u", (flipped,), _FLIP)], measured)
            if not _fit([found], expected)[0]:
                swapped = _fit([found], expected[::-1])[0]
                cause = "the bits are swapped" if swapped else "the outcomes are wrong"
                due, got = (
                    "".join(str(int(p > 0.5)) for p in x[::-1]) for x in (expected, found.values)
                )
                detail = (
                    f"expected mostly '{due}', got '{got}'. Qubit measured[0] is the rightmost bit"
                )
                return Check("bit order", False, f"{cause}: {detail}")
            seen.append(found)
        return _verdict("bit order", True, "qubit measured[0] is the rightmost bit", seen)

    def gates(self) -> Check:
        rng, qubits = np.random.default_rng(0), self._qubits
        link = [Gate("cx", qubits)] if len(qubits) == 2 else []
        quarters = [Gate("u", (0,), (np.pi / 2, np.pi / 2, 0.0)), Gate("u", (0,), _UNDO[2])]
        circuits = [[Gate("u", (0,), _FLIP), *link], quarters]
        for _ in range(4):
            layers = [[Gate("u", (q,), tuple(rng.uniform(0, 6, 3))) for q in qubits] for _ in "ab"]
            circuits.append([*layers[0], *link, *layers[1]])
        runs = [self._run_plain(gates, qubits) for gates in circuits]
        seen = [found for found, _ in runs]
        passed, miss = _fit(seen, np.hstack([expected for _, expected in runs]))
        detail = f"random circuits differ from Qiskit's conventions by at most {miss:.2f}"
        return _verdict("gates", passed, detail, seen)

    def slot(self, truth: Array | None) -> Iterator[Check]:
        allowed = self._strategy.allowed_repeats
        names = ["slot", *["repeats"] * (allowed[-1] > 1)]
        if truth is None:
            advice = "set the device to a known parameter value and give it as device.truth"
            yield from (Check(name, None, advice) for name in (*names, "sign"))
            return
        if len(truth) != self._model.size:
            raise InputError(f"truth: expected {self._model.size} value(s), got {len(truth)}")
        beliefs = self._candidates(truth)
        groups = [self._experiments(*self._telling(beliefs, [1]))]
        if allowed[-1] > 1:
            places = np.geomspace(1 + (allowed[0] == 1), len(allowed), _RUNGS).round().astype(int)
            ladder = [allowed[place - 1] for place in np.unique(places)]
            time, repeats = self._telling(beliefs, ladder)
            groups.append(self._experiments(time, repeats))
            if self._strategy.control != "none":
                groups[-1] += self._experiments(time, min(_CONTROLLED, allowed[-1]), _CONTROL)
        planned = self._predicted(beliefs, [*itertools.chain(*groups)])
        gaps = planned[1:] - planned[0]
        # Noise that is not reported could make up a smaller difference.
        rivals = 1 + np.flatnonzero(np.median(np.abs(gaps).max(axis=2), axis=1) > _SLACK)
        distances = np.median(np.linalg.norm(gaps[rivals - 1], axis=2), axis=1)
        error, everything = min([_ERROR, *distances / _APART]), []
        for name, group in zip(names, groups, strict=True):
            seen = [self._gauge.measure(experiment, error) for experiment in group]
            lacking = max(found.lacking for found in seen)
            if lacking and error < _ERROR:  # The sign is out of reach, but the slot may not be.
                seen = [self._gauge.measure(experiment, _ERROR) for experiment in group]
            passed, miss = _fit(seen, self._predicted(beliefs[:1], [s.experiment for s in seen])[0])
            uses = f" after {group[0].uses} uses in a row" * (name == "repeats")
            detail = f"outcomes{uses} differ from the model at the truth by at most {miss:.2f}"
            yield _verdict(name, passed, detail, seen)
            everything += [found._replace(lacking=lacking) for found in seen]
        yield self._sign(beliefs, rivals, everything)

    def _sign(self, beliefs: list[Belief], rivals: Array, seen: list[Populations]) -> Check:
        """`rivals` are the places of those beliefs that can be told from the first, the truth."""
        alike = Check("sign", None, "θ and -θ look alike here; try another truth")
        if not len(rivals):
            return alike
        values, errors = _stacked(seen)
        predicted = self._predicted(beliefs, [found.experiment for found in seen])
        misfits = (((predicted - values) / errors) ** 2).sum(axis=2).min(axis=1)
        rival = rivals[misfits[rivals].argmin()]
        # A χ² that even the better one leaves unexplained could as well favour the other.
        margin = SIGMAS**2 + max(0, min(misfits[[0, rival]]) - len(values))
        if misfits[0] > misfits[rival] + margin:
            better = beliefs[rival].theta[0].tolist()
            return Check("sign", False, f"the sign is wrong: the outcomes fit θ = {better} better")
        if misfits[rival] < misfits[0] + margin and not any(found.lacking for found in seen):
            return Check("sign", None, "could not tell: the outcomes fit θ and -θ about as well")
        untold = [b.theta[0].tolist() for n, b in enumerate(beliefs) if n and n not in rivals]
        if (-beliefs[0].theta[0]).tolist() in untold:
            return alike
        rest = "".join(f"; θ = {theta} is too near to tell" for theta in untold)
        return _verdict("sign", True, f"the outcomes fit θ better than -θ{rest}", seen)

    def _candidates(self, truth: Array) -> list[Belief]:
        """The truth, then each change of sign that the channel allows, with guessed nuisances."""
        model, beliefs = self._model, list[Belief]()
        count = _GUESSES if model.columns else 1
        guesses = model.joint.draw(count, np.random.default_rng(0))
        guesses[:, model.columns.get(READOUT, slice(0))] = 0
        changed = [-truth, *(truth * (1 - 2 * row) for row in np.eye(len(truth)))]
        for theta in dict.fromkeys(tuple(candidate + 0.0) for candidate in (truth, *changed)):
            points = np.hstack([np.tile(theta, (count, 1)), guesses[:, model.size :]])
            try:
                model.expand(points[:1], self.apparatus.times[-1])
            except InputError:
                if not beliefs:
                    raise
            else:
                beliefs.append(Belief(model, points, np.full(count, 1 / count)))
        return beliefs

    def _telling(self, beliefs: list[Belief], ladder: list[int]) -> tuple[float | None, int]:
        """The shortest slot that shows the sign, and then a miscount, nearly as well as any."""
        truth, *rivals = [belief.thinned(_FEW) for belief in beliefs]

        def chois(belief: Belief, time: int, repeats: int) -> Array:
            return belief.expansion(self.apparatus.setting(time, repeats, ())).chois()

        def sign(time: int, repeats: int) -> list[Array]:
            return [chois(rival, time, repeats) for rival in rivals]

        def miscount(time: int, repeats: int) -> list[Array]:
            return [chois(truth, time, fewer) for fewer in (1, max(1, repeats - 1))]

        slots = list(itertools.product(range(len(self.apparatus.times)), ladder))
        slots.sort(key=lambda slot: self.apparatus.setting(slot[0], slot[1], ()).exposure)
        has_signal = False
        for mistakes in (sign, miscount):
            gaps = [
                sum(np.linalg.norm(wrong - chois(truth, *slot)) for wrong in mistakes(*slot))
                for slot in slots
            ]
            if max(gaps) > _ROUNDING:
                best = [gap >= _NEARLY * max(gaps) for gap in gaps]
                slots, has_signal = list(itertools.compress(slots, best)), True
        # With nothing to show, a slot should still last long enough for something to happen in it.
        time, repeats = slots[0 if has_signal else len(slots) // 2]
        return self.apparatus.times[time], repeats

    def _experiments(
        self, time: float | None, repeats: int, control: Gates = ()
    ) -> list[Experiment]:
        """Along each axis before the slot, and after it."""
        slots, experiments = self.apparatus.slots, []
        use = Gate(SENSE, tuple(range(slots.probe_qubits)))
        for before, after in itertools.product(_AXES if slots.input_dim > 1 else _AXES[:1], _UNDO):
            first = Stretch((Gate("u", (0,), before),), int(slots.input_dim > 1))
            last = Stretch((use, Gate("u", (0,), after)))
            stretches = first, Stretch((use, *control), repeats - 1), last
            circuit = Circuit.of_stretches(stretches, use.qubits)
            experiments.append(self.apparatus.of_circuit(circuit, time))
        return experiments

    def _predicted(self, beliefs: list[Belief], experiments: list[Experiment]) -> Array:
        """(beliefs, guesses, populations)."""
        columns = []
        for experiment in experiments:
            tester = experiment.under(self.apparatus.noise_before_readout)
            chances = np.stack([likelihoods(b, tester, experiment.setting) for b in beliefs], 1)
            columns.append(marginals(chances, self.apparatus.slots.probe_qubits))
        return np.moveaxis(np.concatenate(columns), 0, 2)


def check_adapter(adapter: Adapter, problem: Problem, shots: int) -> list[Check]:
    """The readout has a row only if it does not pass. So has an adapter's own exception."""
    checks = []
    try:
        bench = _Bench(adapter, problem, shots)
        width = len(bench.apparatus.target.layout)
        checks.append(Check("capabilities", True, f"{width} connected qubits"))
        if bench.apparatus.capabilities.accepts == "circuits":
            checks += [] if (readout := bench.readout()).passed else [readout]
            if not bench.can_read:
                return checks
            checks += [bench.bit_order(), bench.gates()]
        truth = problem.device.truth or getattr(adapter, "truth", None)
        checks += bench.slot(None if truth is None else np.array(truth, dtype=float).ravel())
    except Exception as error:
        checks.append(Check("jobs" if checks else "capabilities", False, in_words(error)))
    return checks
