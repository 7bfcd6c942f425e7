"""Checks that an adapter means by a job what the controller means.

They compare populations (see `gauge`), so a faint readout hides no fault: it takes more shots.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from metroloop.backends.adapter import Adapter
from metroloop.backends.devices.simulator import Simulator
from metroloop.backends.readings import Signal
from metroloop.backends.readings.bits import marginals
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import QUIET
from metroloop.compiler.circuits.simulation import noisy_tester
from metroloop.compiler.conventions import Array, choi_from_kraus
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.problem import Problem
from metroloop.controller.run_settings import RunSettings
from metroloop.controller.serving.checks.batch_check import check_batches
from metroloop.controller.serving.checks.gauge import SIGMAS, Gauge, Populations
from metroloop.controller.serving.checks.pulse_check import words_on_length
from metroloop.controller.serving.checks.signal_scale import ScaleMark
from metroloop.controller.serving.checks.slot_checks import SlotChecks
from metroloop.controller.serving.checks.verdicts import ERROR, Check, fit, stacked, verdict_on

#: Each further try at a faint readout aims this much below the error that it needs.
_NEARLY = 0.8
#: Enough for a rough estimate, which only tells a device where to put its drive.
_PRIOR_DRAWS = 500
#: The angles of `u` for a half turn from |0> to |1>.
_FLIP = (np.pi, 0.0, 0.0)
#: The angles of `u` for a quarter turn to the y axis, and for the turn back.
_THERE = (np.pi / 2, np.pi / 2, 0.0)
_BACK = (-np.pi / 2, 0.0, -np.pi / 2)
#: The gates are checked on this many random circuits, besides two that are easy to follow by hand.
_RANDOM_CIRCUITS = 4


def _likeliest_bits(populations: Array) -> str:
    """The bit string that these populations make likeliest, with the first qubit rightmost."""
    return "".join("1" if population > 0.5 else "0" for population in populations[::-1])


class _Checker:
    def __init__(self, adapter: Adapter, problem: Problem, shots: int) -> None:
        offer = adapter.capabilities()
        if not isinstance(offer, Capabilities):
            raise InputError(f"capabilities() must return a Capabilities, got {offer!r:.80}")
        self._learns_readout = READOUT in problem.model.columns or problem.run.calibration_shots > 0
        strategy = problem.strategy
        one_probe = Strategy(
            repeats=strategy.repeats,
            prepare=strategy.prepare,
            measure=strategy.measure,
            require=strategy.require,
        )
        plain = replace(problem, strategy=one_probe, run=RunSettings())
        self.apparatus = apparatus = Apparatus(plain, offer)
        points = problem.model.joint.draw(_PRIOR_DRAWS, np.random.default_rng(0))
        prior = Belief(problem.model, points, np.full(len(points), 1 / len(points)))
        self.gauge = Gauge(adapter, apparatus, shots, prior)
        self._target = apparatus.target
        #: False if the readout had to be measured, and was too faint for that.
        self.can_read = True
        self._noise = apparatus.device.noise_before_readout or QUIET
        is_light = apparatus.device.detector().photons
        self._qubits = tuple(range(1 if is_light else min(2, len(self._target.layout))))
        self.gauge.marks = self._marks

    def _marks(self) -> list[ScaleMark]:
        plain = [self._plain(gates, (0,)) for gates in ([], [Gate("u", (0,), _FLIP)])]
        return [ScaleMark(experiment, float(expected[0])) for experiment, expected in plain]

    def _first_states(self) -> tuple[list[Populations], Array]:
        """`_both_states`, of one qubit if it turns out that the device returns signals."""
        try:
            return self._both_states(ERROR)
        except InputError:
            if len(self._qubits) == 1 or self.gauge.try_out(self._plain([], (0,))[0]) is not Signal:
                raise
        self._qubits = (0,)
        return self._both_states(ERROR)

    @property
    def plays_any_gate(self) -> bool:
        return self.apparatus.capabilities.accepts == "circuits" and not self.apparatus.pulses

    def _plain(self, gates: list[Gate], measured: tuple[int, ...]) -> tuple[Experiment, Array]:
        """A circuit with no slot, and its populations under the declared gate noise."""
        placed = self._target.place(Circuit(tuple(gates), measured), None)
        # A tester needs a slot, so one that does nothing stands in front.
        opened = Circuit((Gate(SENSE, self._target.layout[:1]), *placed.gates), placed.measured)
        tester = noisy_tester(opened, Slots("parallel", 1, 2, 2), self._noise, None)
        chances = tester.probabilities(choi_from_kraus(np.eye(2, dtype=complex)[None]))
        experiment = Experiment(self.apparatus.device, Knobs(None), placed)
        return experiment, marginals(chances, len(measured))

    def _run_plain(
        self, gates: list[Gate], measured: tuple[int, ...], error: float = ERROR
    ) -> tuple[Populations, Array]:
        experiment, expected = self._plain(gates, measured)
        return self.gauge.measure(experiment, error), expected

    def _both_states(self, error: float) -> tuple[list[Populations], Array]:
        flips = [Gate("u", (qubit,), _FLIP) for qubit in self._qubits]
        runs = [self._run_plain(gates, self._qubits, error) for gates in ([], flips)]
        return [found for found, _ in runs], np.hstack([expected for _, expected in runs])

    def readout(self) -> Check:
        """Check the declared readout. One that is inverted, or that the run will learn, is
        measured, and the later checks use those levels."""
        seen, expected = self._first_states()
        if self.gauge.reads_signals:
            return Check("readout", True, "the offset and the scale of the signal were measured")
        if not (self._learns_readout or self._inverted(seen)):
            passed, miss = fit(seen, expected)
            detail = (
                f"|0> and |1> are read {miss:.2f} of the declared contrast away from the "
                "calibration: its `readout` or `photons` is wrong, or the flip u(π, 0, 0) is"
            )
            return verdict_on("readout", passed, detail, seen)
        error = ERROR
        # The contrast is not known beforehand, so the error narrows until it is small beside it.
        while not any(found.lacking for found in seen):
            wanted = ERROR / 2 * np.abs(seen[1].values - seen[0].values).min()
            if stacked(seen)[1].max() <= wanted:
                break
            error = max(_NEARLY * min(wanted, error), error / SIGMAS)
            seen = self._both_states(error)[0]
        self.can_read = not any(found.lacking for found in seen)
        inverted = self._inverted(seen)
        experiment = seen[0].experiment
        low, high = self.gauge.levels(experiment)
        signals = np.array([low + (high - low) * found.values for found in seen])
        for qubit, (zero, one) in zip(self.gauge.qubits(experiment), signals.T, strict=True):
            self.gauge.measured_levels[qubit] = zero, one
        detail = (
            f"the readout of qubit(s) {', '.join(map(str, inverted))} is inverted: |0> reads as 1, "
            "and |1> as 0. The other checks allow for that"
        )
        return verdict_on("readout", not inverted, detail, seen)

    def _inverted(self, seen: list[Populations]) -> list[int]:
        zero, one = seen
        falls = zero.values - one.values > SIGMAS * np.hypot(zero.errors, one.errors)
        return list(itertools.compress(self.gauge.qubits(zero.experiment), falls))

    def bit_order(self) -> Check:
        if len(self._qubits) < 2:
            return Check("bit order", None, "one qubit is read at a time")
        seen = []
        for flipped, measured in itertools.product((0, 1), ((0, 1), (1, 0))):
            found, expected = self._run_plain([Gate("u", (flipped,), _FLIP)], measured)
            if not fit([found], expected)[0]:
                swapped = fit([found], expected[::-1])[0]
                cause = "the bits are swapped" if swapped else "the outcomes are wrong"
                due = _likeliest_bits(expected)
                got = _likeliest_bits(found.values)
                detail = (
                    f"expected mostly '{due}', got '{got}'. Qubit measured[0] is the rightmost bit"
                )
                return Check("bit order", False, f"{cause}: {detail}")
            seen.append(found)
        return verdict_on("bit order", True, "qubit measured[0] is the rightmost bit", seen)

    def gates(self) -> Check:
        rng = np.random.default_rng(0)
        qubits = self._qubits
        link = [Gate("cx", qubits)] if len(qubits) == 2 else []
        quarters = [Gate("u", (0,), _THERE), Gate("u", (0,), _BACK)]
        circuits = [[Gate("u", (0,), _FLIP), *link], quarters]
        for _ in range(_RANDOM_CIRCUITS):
            before = [Gate("u", (qubit,), tuple(rng.uniform(0, 6, 3))) for qubit in qubits]
            after = [Gate("u", (qubit,), tuple(rng.uniform(0, 6, 3))) for qubit in qubits]
            circuits.append([*before, *link, *after])
        runs = [self._run_plain(gates, qubits) for gates in circuits]
        seen = [found for found, _ in runs]
        passed, miss = fit(seen, np.hstack([expected for _, expected in runs]))
        detail = f"random circuits differ from Qiskit's conventions by at most {miss:.2f}"
        return verdict_on("gates", passed, detail, seen)

    def batches(self) -> Check:
        try:
            marks = self._both_states(ERROR)[0] if self.plays_any_gate else []
            return check_batches(self.gauge, self.apparatus, marks)
        except Exception as error:
            return Check("batches", False, in_words(error))


def check_adapter(adapter: Adapter, problem: Problem, shots: int) -> list[Check]:
    """The checks of an adapter, with at least so many `shots` for each circuit.

    The readout has a row only if it does not pass. An exception from the adapter ends the checks,
    and becomes a failed row. A bundled adapter's batches are checked only for a run that will use
    them.
    """
    if problem.slots.kind == "ensemble":
        problem.slots.require_tester("`check`")
    checks = []
    try:
        bench = _Checker(adapter, problem, shots)
        width = len(bench.apparatus.target.layout)
        words = f"{width} connected qubits{words_on_length(bench.apparatus)}"
        checks.append(Check("capabilities", True, words))
        if bench.plays_any_gate:
            readout = bench.readout()
            if not readout.passed:
                checks.append(readout)
            if not bench.can_read:
                return checks
            checks += [bench.bit_order(), bench.gates()]
        truth = problem.device.truth or getattr(adapter, "truth", None)
        truth = None if isinstance(truth, Mapping) else truth  # A chip has none for all.
        slot = SlotChecks(problem, bench.apparatus, bench.gauge)
        checks += slot.run(None if truth is None else np.array(truth, dtype=float).ravel())
        is_bundled = isinstance(adapter, Simulator)
        if bench.gauge.most_circuits > 1 and (problem.run.circuits > 1 or not is_bundled):
            checks.append(bench.batches())
    except Exception as error:
        checks.append(Check("jobs" if checks else "capabilities", False, in_words(error)))
    return checks
