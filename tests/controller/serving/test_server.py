import contextlib
import itertools
import json
import os
import resource
import signal
import sqlite3
import stat
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from fuzzing import VALUES, damaged, quick
from harness import PATIENCE, ROOT, cli, drive, free_address, served, start, starter, wait_until
from hypothesis import given
from hypothesis import strategies as st
from pooling import NEAR, assert_near

import metroloop as ml
from metroloop.backends.wire import messages

HELLO = {"type": "hello", "version": 1, "capabilities": {"qubits": 2}}


def answered(folder):
    with contextlib.suppress(sqlite3.Error):
        address = f"file:{folder}/run.sqlite?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as db:
            return db.execute("SELECT count(counts) FROM jobs").fetchone()[0]
    return 0


def test_the_main_job_from_the_command_line():
    problem = starter("su2", run__rounds=60)
    result = cli("run", "su2.toml", "--set", "run.rounds=60", "--json")
    same = drive(problem)
    assert result["estimate"] == same.estimate
    assert result["warnings"] == same.warnings
    assert result["truth"] == [0.3, -0.5, 0.8]
    assert result["expected_score"] > 0.95
    assert 1 - result["score"] < NEAR**2 * (1 - result["expected_score"])
    assert 0 < result["decision_ms"]["median"] <= result["decision_ms"]["p99"]
    (folder,) = Path("runs").iterdir()
    assert "95% region" in cli("resume", folder).stdout
    longer = cli("resume", folder, "--rounds", 70, "--json")
    assert longer["estimate"] == drive(problem.changed({"run.rounds": 70})).estimate


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_device_process_ends_with_its_controller(stop):
    starter("phase")
    run = start(
        "run", "phase.toml", "--out", "run", "--set", "run.rounds=1e6", start_new_session=True
    )
    wait_until(lambda: answered("run") > 5)
    (device,) = psutil.Process(run.pid).children()
    os.killpg(run.pid, stop)
    _, errors = run.communicate(timeout=PATIENCE)
    wait_until(lambda: not device.is_running() or device.status() == psutil.STATUS_ZOMBIE)
    assert "Traceback" not in errors
    assert ("metroloop resume run" in errors) == (stop == signal.SIGINT)
    assert not ml.load_run("run").result.finished


def test_a_dead_device_process_is_noticed():
    starter("phase")
    run = start("run", "phase.toml", "--out", "run", "--set", "run.rounds=1e6")
    wait_until(lambda: answered("run") > 5)
    psutil.Process(run.pid).children()[0].kill()
    assert "device's process ended" in run.communicate(timeout=PATIENCE)[1]
    assert run.returncode == 1


def test_a_full_disk_stops_the_run_and_loses_nothing():
    problem = starter("phase", run__rounds=150)
    drive(problem.changed({"run.rounds": 2}))  # Fills the kernel cache, which is on disk too.

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    run = start(
        "run", "phase.toml", "--out", "run", "--set", "run.rounds=150", preexec_fn=limit_files
    )
    errors = run.communicate(timeout=PATIENCE)[1]
    assert run.returncode == 1
    assert "disk may be full" in errors
    assert "Traceback" not in errors
    assert 0 < answered("run") < 150
    assert ml.resume("run").estimate == drive(problem).estimate


def test_a_silent_device_is_reported_and_then_given_up_on(caplog, monkeypatch):
    clock = SimpleNamespace(perf_counter=itertools.count(step=0.2).__next__)
    monkeypatch.setattr("metroloop.controller.serving.server.time", clock)
    with pytest.raises(ml.MetroloopError, match=r"silent for 0\.6 s"):
        ml.run(starter("phase", run__timeout=0.6), listen=free_address())
    assert "has been silent" in caplog.text


def test_the_standalone_device_may_start_first():
    source, address = ROOT / "examples/standalone_device.py", free_address()
    assert "import metroloop" not in source.read_text()
    assert "from metroloop" not in source.read_text().partition('\n"""')[2]
    device = subprocess.Popen([sys.executable, source, address])
    try:
        problem = starter("phase", run__rounds=100, run__shots=4, run__imperfections="none")
        result = ml.run(problem, listen=address)
        assert device.wait(PATIENCE) == 0
    finally:
        device.kill()
    assert_near(result, 2, max_error=0.2 / 3)
    assert result.truth is None


def test_malformed_messages_get_an_error_and_the_run_goes_on():
    with served(starter("su2", run__rounds=2)) as (running, ask, _):
        assert (
            "never issued" in ask({"type": "result", "run": "x", "id": 1, "counts": {}})["message"]
        )
        assert "version 1" in ask(HELLO | {"version": 2})["message"]
        job = ask(HELLO)
        result = {"type": "result", "run": job["run"], "id": 1, "counts": {"01": 1}}
        for bad in [
            b"",
            b"\xc1",
            b"{",
            b"[" * 100_000,
            b"\x91" * 5000,
            b"x" * (5 * 2**20),
            [1],
            {"type": "exec"},
            result | {"id": 7},
            result | {"id": "1"},
            result | {"counts": {"01": 2}},
            result | {"counts": {"2": 1}},
            result | {"counts": {"01": -1}},
            result | {"truth": [1]},
            result | {"outcomes": [1]},
            HELLO | {"capabilities": {"qubits": -1}},
            HELLO | {"capabilities": {"two_qubit_gate": "cz"}},
        ]:
            assert ask(bad)["type"] == "error", bad
        assert ask(HELLO) == job
        second = ask(result)
        assert ask(result | {"counts": {"11": 1}}) == second == ask(json.dumps(result).encode())
        as_matlab = {"type": "result", "run": job["run"], "id": 2, "outcomes": 3}
        assert ask(json.dumps(as_matlab).encode())["type"] == ask(as_matlab)["type"] == "done"
        ask({"type": "bye"})
        assert running.result().shots == 2


def test_a_new_calibration_holds_from_the_next_job_and_is_replayed():
    noisy = {"qubits": 2, "calibration": {"qubits": [{"readout": [0.2, 0.2]}]}}
    with served(starter("phase", run__rounds=4), out="run") as (running, ask, _):
        job = ask(HELLO)
        while job["type"] == "job":
            if job["id"] == 2:
                assert ask(HELLO | {"capabilities": noisy}) == job
            job = ask({"type": "result", "run": job["run"], "id": job["id"], "outcomes": [0]})
        ask({"type": "bye"})
        result = running.result()
    stored = ml.load_run("run")
    assert stored.capabilities.calibration.qubits[0].readout == (0.2, 0.2)
    assert list(stored.records())[-1].estimate == result.estimate


def test_only_a_listed_key_is_admitted():
    made = ml.make_keys("keys") + ml.make_keys("strangers")
    assert all(stat.S_IMODE(path.stat().st_mode) == 0o600 for path in made)
    Path("strangers/controller.key").write_bytes(Path("keys/controller.key").read_bytes())
    problem = starter("phase", run__rounds=3)
    with served(problem, keys="keys") as (running, _, address):
        for keys in ("strangers", None):
            with pytest.raises(ml.MetroloopError, match="refused the connection"):
                ml.serve_device(problem, connect=address, keys=keys, timeout=PATIENCE)
        assert ml.serve_device(problem, connect=address, keys="keys", timeout=PATIENCE) == 3
        assert running.result().rounds == 3
    with pytest.raises(ml.InputError, match="already has a key"):
        ml.make_keys("keys")


@pytest.mark.parametrize(
    "address", ["tcp://*:5555", "0.0.0.0:5555", "tcp://[::]:5555", "tcp://eth0:1"]
)
def test_listening_beyond_loopback_is_refused_before_any_socket_opens(address):
    with pytest.raises(ml.InputError, match=r"--keys.*--insecure"):
        ml.run(starter("phase"), listen=address, out="run")
    assert not Path("run").exists()


MESSAGES = [
    HELLO
    | {
        "capabilities": {
            "qubits": [0, 1],
            "coupling": [[0, 1]],
            "calibration": {"qubits": [{"t1": 1e-4}]},
        }
    },
    {"type": "result", "run": "ab", "id": 3, "counts": {"01": 1}, "truth": [0.5]},
    {"type": "lost", "run": "ab", "id": 3, "message": "gone"},
]
JOB = {
    "type": "job",
    "run": "ab",
    "id": 1,
    "round": 1,
    "shots": 1,
    "time": 1.0,
    "circuit": {"gates": [["u", [0], [1.0, 2.0, 3.0]], ["sense", [0], []]], "measure": [0]},
}


@quick
@given(
    damaged([messages.encode(m, e) for m in [*MESSAGES, JOB] for e in ("json", "msgpack")])
    | st.builds(
        lambda message, key, value: messages.encode(message | {key: value}, "json"),
        st.sampled_from([*MESSAGES, JOB]),
        st.sampled_from(
            ["type", "id", "counts", "capabilities", "circuit", "tester", "time", "self"]
        ),
        VALUES,
    )
)
def test_a_damaged_message_gives_only_clean_errors(frame):
    with contextlib.suppress(ml.InputError):
        assert isinstance(messages.parse_request(frame), messages.Request)
    with contextlib.suppress(ml.InputError):
        assert ml.Job.from_data(messages.decode(frame, max_bytes=2**20)).outcomes >= 2
