"""The Qibolab adapter, on the unchanged emulator and on Qibolab's dummy platform."""

import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness import ROOT, finish, starter
from qibolab import Pulse

import metroloop as ml
from metroloop.examples.emulated_platform import B, platform_of

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
#: Shots that resolve a population to 0.005, and what the emulator's pulses may miss it by.
SHOTS = 10_000
NEAR = 0.06
HALF, FLIP, SENSE = (ml.Gate(name, (0,)) for name in ("sx", "x", "sense"))
QUARTER = ml.Gate("rz", (0,), (np.pi / 2,))


@pytest.fixture(autouse=True)
def signal_handlers():
    """A platform takes them over as it is made."""
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield before
    for number, handler in before.items():
        signal.signal(number, handler)


def counted(platform):
    """The arguments of each call of the platform's `execute`."""
    calls = []
    execute = platform.execute

    def counting(sequences, sweepers=None, **options):
        calls.append((sequences, sweepers, options))
        return execute(sequences, sweepers, **options)

    platform.execute = counting
    return calls


def ones(problem, *jobs):
    """The share of ones for each of (gates, time, knobs), all in one submission."""
    device = ml.open_device(problem)
    calls = counted(device.platform)
    batch = [
        ml.Job("", number, 1, SHOTS, time, ml.Circuit(gates, (0,)), knobs=knobs)
        for number, (gates, time, knobs) in enumerate(jobs)
    ]
    found = [counts.get("1", 0) / SHOTS for counts in device.run_batch(batch)]
    assert len(calls) == 1
    return found


def on(name, *qubits, **changes):
    return starter(name, device=ml.QibolabDevice(platform=platform_of(*qubits)), **changes)


@pytest.mark.parametrize(("detuning", "shift"), [(2e6, 0.0), (0.0, 2e6)])
def test_a_drive_above_the_qubit_is_a_positive_detuning(detuning, shift):
    problem = on("ramsey", replace(B, detuning=detuning), channel__shift=shift)
    gates = (HALF, SENSE, QUARTER, HALF)
    # A quarter turn of the frame, and 2 MHz for 105 ns and one pulse's length: half a turn in all.
    assert ones(problem, (gates, 105e-9, {})) == pytest.approx([0], abs=NEAR)


def test_an_echo_undoes_a_detuning_and_a_wait_lets_the_qubit_decay():
    echo = on("echo", replace(B, detuning=1e6))
    assert ones(echo, ((HALF, SENSE, HALF), 250e-9, {})) == pytest.approx([1], abs=NEAR)
    decay = on("t1", replace(B, t1=200, t2=300))
    found = ones(decay, ((FLIP, SENSE), 100e-9, {}), ((SENSE,), 10e-9, {}))
    assert found == pytest.approx([np.exp(-110 / 200), 0], abs=NEAR)


def test_the_knobs_scan_the_pi_pulse_and_the_tone(caplog):
    scan = [((SENSE,), 20e-9, {"amplitude": share * B.amplitude}) for share in (0.5, 1.0)]
    assert ones(on("amplitude", B, channel__time=20e-9), *scan) == pytest.approx([0.5, 1], abs=NEAR)
    assert not caplog.records
    tone = on("rabi", B, channel__amplitude=0.01)
    assert ones(tone, ((SENSE,), 100e-9, {})) == pytest.approx([1], abs=NEAR)
    line = on("spectroscopy", B, channel__rabi=10e6, channel__time=50e-9)
    sweep = [((SENSE,), 50e-9, {"frequency": B.frequency + off}) for off in (17.32e6, 0, -10e6)]
    assert ones(line, *sweep) == pytest.approx([0, 1, 0.317], abs=NEAR)


def test_a_chips_jobs_are_played_side_by_side_and_keep_their_own_bits():
    device = ml.open_device(on("t1", B, replace(B, frequency=4.9e9), run__targets="all"))
    calls = counted(device.platform)
    jobs = []
    for layer, flipped in enumerate((0, 1)):
        for qubit in (0, 1):
            gates = [ml.Gate("x", (qubit,))] * (qubit == flipped) + [ml.Gate("sense", (qubit,))]
            circuit = ml.Circuit(tuple(gates), (qubit,))
            time = 3.4e-9 * (1 + qubit)
            jobs.append(ml.Job("", len(jobs), 1, 999, time, circuit, target=(qubit,), layer=layer))
    found = [counts.get("1", 0) / 999 for counts in device.run_batch(jobs)]
    assert found == pytest.approx([1, 0, 0, 1], abs=NEAR)
    assert device.realised_time == pytest.approx([3e-9, 7e-9] * 2, abs=1e-15)
    assert [len(sequences) for sequences, _, _ in calls] == [2]


@pytest.mark.parametrize(
    ("name", "targets"),
    [("t1", "all"), ("spectroscopy", [0, 1]), ("amplitude", None), ("cz", None), ("zz", [[0, 2]])],
)
def test_a_round_is_one_submission(name, targets):
    changes = {"run__rounds": 1, "run__circuits": 6, "run__shots": 600, "run__total_shots": None}
    changes |= {"run__targets": targets, "run__particles": 200, "nuisance": {}}
    if name in ("cz", "zz"):  # A design for one pair of fixed pulses is quick.
        changes |= {"strategy__prepare": "sx", "strategy__measure": "sx"}
    if name == "cz":
        changes["strategy__repeats"] = 2
    if name == "zz":
        del changes["nuisance"]
    problem = starter(name, device=ml.QibolabDevice(platform="dummy"), **changes)
    device = ml.open_device(problem)
    calls = counted(device.platform)
    with ml.Controller(problem, capabilities=device.capabilities()) as controller:
        jobs = controller.suggest_batch()
    counts = device.run_batch(jobs)
    assert [sum(each.values()) for each in counts] == [job.shots for job in jobs]
    ((sequences, _, _),) = calls
    has_flux = any("flux" in channel and isinstance(p, Pulse) for channel, p in sequences[0])
    assert has_flux == (name == "cz")


def test_a_platform_is_found_by_file_folder_or_name(monkeypatch, signal_handlers):
    source = (ROOT / "examples" / "emulated_platform.py").read_text()
    Path("lab.py").write_text(source)
    Path("bench").mkdir()
    Path("bench/platform.py").write_text(f"{source}\ncreate = b\n")
    Path("platforms").mkdir()
    Path("platforms/named").symlink_to(Path("bench").absolute())
    for platform in ("lab.py:b", "bench", "named"):
        if platform == "named":
            monkeypatch.setenv("QIBOLAB_PLATFORMS", "platforms")
        problem = starter("t1", device__kind="qibolab", device__platform=platform, run__rounds=1)
        device = ml.open_device(problem)
        assert device.capabilities().calibration.gates[0].duration == pytest.approx(20e-9)
        device.close()
        assert signal.getsignal(signal.SIGINT) == signal_handlers[signal.SIGINT]
    with pytest.raises(ml.InputError, match=r"device\.platform: .*nowhere not found"):
        ml.open_device(starter("t1", device=ml.QibolabDevice(platform="nowhere")))


@pytest.mark.slow
def test_a_run_finds_the_detuning_of_an_emulated_qubit():
    changes = {"channel__time": [20e-9, 60e-9, 150e-9, 400e-9], "prior__low": -2e6}
    changes |= {"prior__high": 2e6, "run__rounds": 2, "run__circuits": 8, "run__shots": "auto"}
    problem = on("ramsey", replace(B, detuning=0.7e6), run__total_shots=4000, **changes)
    device = ml.open_device(problem)
    with ml.Controller(problem, capabilities=device.capabilities()) as controller:
        result = finish(controller, device)
    assert result.estimate[0] == pytest.approx(0.7e6, abs=5 * result.uncertainty[0])
