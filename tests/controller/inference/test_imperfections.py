"""On a qubit with real pulses, error bars stay honest and say what limits them."""

import numpy as np
import pytest
from benches import Bench, Physics, pi_amplitude
from harness import generator, seeded, starter
from pooling import assert_near, assert_rate_at_most, assert_standard

import metroloop as ml

BATCHES = {"rounds": 2, "circuits": 20, "shots": "auto", "total_shots": 10_000, "particles": 2000}
IN_BATCHES = {f"run__{key}": value for key, value in BATCHES.items()}
FAULTS = {"too_far": 0.04, "excited": 0.02, "readout": (0.02, 0.06)}
DETUNING = 73.2e3


def played(problem, bench, **options):
    with ml.Controller(problem, capabilities=bench.capabilities(), **options) as controller:
        return finished(controller, bench)


def finished(controller, bench):
    while not controller.finished:
        for job in controller.suggest_batch():
            controller.ingest(job, bench.run(job))
    return controller.report()


def ramsey(**changes):
    return starter("ramsey", channel__t2=60e-6, **changes)


def lifetime(**changes):
    return starter("t1", **changes)


def test_a_hundred_times_the_shots_are_still_honest():
    result = played(
        ramsey(**IN_BATCHES | {"run__total_shots": 10**6}), Bench(0, detuning=DETUNING, **FAULTS)
    )
    assert_near(result, DETUNING, max_error=20)


def test_a_model_that_is_taken_as_exact_is_sharp_and_wrong():
    problem = lifetime(**IN_BATCHES | {"run__total_shots": 10**5})
    allowing = played(problem, Bench(0, **FAULTS))
    assert_near(allowing, Physics.t1, max_error=0.01 * Physics.t1)
    exact = played(problem.changed({"run.imperfections": "none"}), Bench(0, **FAULTS))
    assert abs(exact.estimate[0] - Physics.t1) > 5 * exact.uncertainty[0]
    assert [*exact.error_budget] == ["statistical"]


def test_rounds_of_one_circuit_come_to_measure_the_bench():
    """With the best wait alone, the contrast would leave 4% of the lifetime unknown."""
    result = played(lifetime(run__shots=1000, run__particles=2000), Bench(0, **FAULTS))
    assert_near(result, Physics.t1, max_error=0.01 * Physics.t1)


def test_the_pi_amplitude_is_found_by_trains_near_it():
    bench = Bench(0, length=40e-9, compression=0.1, **FAULTS)
    problem = starter("amplitude", strategy__repeats=15, run__particles=2000)
    truth = 1 / (2 * 40e-9 * pi_amplitude(bench.qubit))
    assert_near(played(problem, bench), truth, max_error=1e-3 * truth)


def test_a_scan_through_a_compressed_amplifier():
    bench = Bench(0, length=40e-9, rabi=20e6, compression=0.1, **FAULTS)
    amplitudes = np.linspace(0, 1, 41)
    circuit = ml.Circuit((ml.Gate("sense", (0,)),), (0,))
    jobs = [ml.Job("", 0, 1, 4000, 40e-9, circuit, knobs={"amplitude": a}) for a in amplitudes]
    table = {"amplitude": amplitudes, "shots": [4000] * 41, "ones": [bench.run(j)[1] for j in jobs]}
    result = ml.analyse(starter("amplitude", prior__low=5e6), table)
    truth = 1 / (2 * 40e-9 * pi_amplitude(bench.qubit))
    assert_near(result, truth, max_error=5e-3 * truth)


class WarmThermometer:
    """A qubit in a bath at the temperature 7, which starts in |1> once in fifty shots."""

    def __init__(self):
        self.rng = generator(3)

    def capabilities(self):
        return ml.Capabilities(qubits=1)

    def run(self, job):
        state = np.diag([0.98, 0.02 + 0j])
        occupation = 1 / np.expm1(1 / 7)
        for gate in job.circuit.gates:
            if gate.name == "sense":
                kept = np.exp(-(2 * occupation + 1) * job.time)
                upper = state[1, 1] * kept + (1 - kept) * occupation / (2 * occupation + 1)
                state = state * np.sqrt(kept) * (1 - np.eye(2)) + np.diag([1 - upper, upper])
            else:
                state = gate.matrix() @ state @ gate.matrix().conj().T
        ones = int(self.rng.binomial(job.shots, state[1, 1].real))
        return {0: job.shots - ones, 1: ones}


def test_a_warm_start_is_not_a_hotter_bath_and_the_budget_says_why():
    problem = starter("thermometry", run__rounds=20, run__shots=50_000, run__particles=2000)
    problem = problem.changed(
        {"imperfections": {"readout": 0, "pulse_loss": 0}, "run.precision": 1e-3}
    )
    result = played(problem, WarmThermometer())
    assert_near(result, 7.0, max_error=0.5)
    parts = {key: part for key, (part,) in result.error_budget.items()}
    assert "readout" not in parts
    assert np.linalg.norm([*parts.values()]) == pytest.approx(result.uncertainty[0])
    assert any("cannot reach run.precision" in warning for warning in result.warnings)


def test_the_budget_has_the_closed_form_of_one_wait():
    """At one wait t, a phase error φ cannot be told from the detuning φ / 2πt."""
    only_phase = dict.fromkeys(ml.Imperfections().keyed(), 0) | {"pulse_phase": 0.05}
    problem = ramsey(channel__time=2e-6, prior__low=0, prior__high=150e3, **IN_BATCHES)
    problem = problem.changed({"imperfections": only_phase, "run.total_shots": 10**6})
    result = played(
        problem, Bench(0, detuning=DETUNING, readout=(0, 0), length=1e-9, anharmonicity=-1e11)
    )
    assert result.error_budget["pulse_phase"][0] == pytest.approx(
        0.05 / (2 * np.pi * 2e-6), rel=0.03
    )
    assert any("most of all `pulse_phase`" in warning for warning in result.warnings)


def test_an_exact_device_is_spared_unless_it_is_asked_for():
    problem = ramsey(device__kind="ideal", run__rounds=40, run__particles=500)
    for choice, is_allowed in ("auto", False), ("usual", True):
        own = problem.changed({"run.imperfections": choice})
        result = played(own, ml.open_device(own))
        assert ("readout" in result.error_budget) == is_allowed


@pytest.mark.parametrize("changes", [{"run__shots": 100, "run__rounds": 24}, IN_BATCHES])
def test_a_resumed_run_repeats_itself(changes):
    problem = lifetime(**changes | {"run__particles": 500})
    whole = played(problem, Bench(0, **FAULTS))
    bench = Bench(0, **FAULTS)
    with ml.Controller(problem, capabilities=bench.capabilities(), out="run") as controller:
        for _ in range(problem.run.rounds // 2):
            for job in controller.suggest_batch():
                controller.ingest(job, bench.run(job))
        controller.report()
    with ml.Controller.resume("run") as controller:
        resumed = finished(controller, bench)
    assert (resumed.estimate, resumed.uncertainty) == (whole.estimate, whole.uncertainty)
    assert ml.load_run("run").result.error_budget == whole.error_budget


def test_a_size_must_be_one():
    with pytest.raises(ml.InputError, match=r"imperfections\.readout"):
        ramsey(imperfections__readout=-0.1)


def drawn_faults(seed):
    rng = generator(seed)
    readout = rng.uniform(0.005, 0.04), rng.uniform(0.02, 0.08)
    return {"too_far": rng.normal(0, 0.03), "excited": rng.uniform(0, 0.03), "readout": readout}


@pytest.mark.slow
@pytest.mark.parametrize("changes", [IN_BATCHES, {"run__shots": 100, "run__particles": 2000}])
@pytest.mark.parametrize(("make", "truth"), [(ramsey, DETUNING), (lifetime, Physics.t1)])
def test_error_bars_are_calibrated(make, truth, changes):
    benches = [Bench(seed, detuning=DETUNING, **drawn_faults(seed)) for seed in range(100)]
    results = [played(seeded(make(**changes), n), bench) for n, bench in enumerate(benches)]
    assert_standard([(np.array(each.estimate) - truth) / each.uncertainty for each in results])
    assert_rate_at_most([each.doubtful for each in results], 0.05)
