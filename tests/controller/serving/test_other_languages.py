"""Devices as other languages and networks make them, over real sockets on loopback."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import msgpack
import pytest
import zmq
from harness import PATIENCE, free_address, served, starter, wait_until

import metroloop as ml
from metroloop.backends.wire import messages
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.serving.listener import Listener
from metroloop.controller.serving.remote import RemoteDevice

HELLO = {"type": "hello", "version": 1}


def has_ipv6():
    with suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return True
    return False


@pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6")
@pytest.mark.parametrize(
    ("listen", "connect"),
    [("lab", "lab"), ("[::1]", "localhost"), ("localhost", "[::1]"), ("127.0.0.1", "localhost")],
)
def test_a_name_may_stand_for_an_ipv6_address(listen, connect, monkeypatch):
    real = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *a, **k: real("::1", *a, **k))
    problem, port = (
        starter("phase", run__rounds=2, run__timeout=PATIENCE),
        free_address().split(":")[-1],
    )
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(ml.run, problem, listen=f"tcp://{listen}:{port}")
        assert ml.serve_device(problem, connect=f"{connect}:{port}", timeout=PATIENCE) == 2
        assert running.result().rounds == 2


def test_a_device_that_resends_sooner_than_the_controller_replies_gets_through(monkeypatch):
    """It also sends again whenever a stale reply wakes it, as a plain reading of the rule does."""
    decide = Recorder.jobs

    def slowly(recorder):
        time.sleep(0.25 * (not recorder.run.ledger.pending))
        return decide(recorder)

    monkeypatch.setattr(Recorder, "jobs", slowly)
    with (
        served(starter("phase", run__rounds=4)) as (running, _, address),
        zmq.Context() as context,
        context.socket(zmq.REQ) as line,
    ):
        line.req_relaxed = line.req_correlate = True
        line.linger = 0
        line.connect(address)

        def ask(message):
            for _ in range(1000 * PATIENCE // 40):
                line.send_json(message)
                if line.poll(40):
                    with suppress(zmq.Again):
                        return line.recv_json(zmq.NOBLOCK)
            pytest.fail("every reply was to an older copy")

        job = ask(HELLO)
        while job["type"] == "job":
            job = ask({"type": "result", "run": job["run"], "id": job["id"], "outcomes": [0]})
        ask({"type": "bye"})
        assert running.result().shots == 4


@pytest.mark.parametrize(
    ("controller", "device", "said", "hinted"),
    [
        ("keys", "unlisted", "is not in allowed/", "allow-list lacks this key"),
        ("keys", "strangers", "controller.key is not this controller's", "another controller's"),
        ("keys", None, "needs --keys on both sides", "only one side"),
        (None, "keys", "has no --keys", "only one side"),
    ],
)
def test_a_refused_key_is_explained_on_both_sides(
    controller, device, said, hinted, caplog, monkeypatch
):
    def clock():
        """The device's patience runs out as soon as both sides have spoken."""
        have_spoken = said in caplog.text and "something listens" in caplog.text
        return time.monotonic() + PATIENCE * have_spoken

    monkeypatch.setattr("metroloop.backends.wire.line.time", SimpleNamespace(monotonic=clock))
    for folder in ("keys", "unlisted", "strangers"):
        ml.make_keys(folder)
    Path("unlisted/controller.key").write_bytes(Path("keys/controller.key").read_bytes())
    with Listener(free_address(), controller, False) as listener, ThreadPoolExecutor(1) as pool:
        options = {"connect": listener.address, "keys": device, "timeout": PATIENCE}
        serving = pool.submit(ml.serve_device, starter("phase"), **options)
        wait_until(lambda: listener.poll(10) or (serving.done() and said in caplog.text))
        assert not listener.poll(0)
        with pytest.raises(ml.MetroloopError, match=hinted):
            serving.result()


def test_scalars_for_lists_of_one_and_nulls_for_keys_left_out():
    matlab = {
        "name": None,
        "qubits": [0, 1],
        "probes": 1,
        "coupling": [1, 0],
        "max_shots": None,
        "delay_step": [],
        "calibration": {
            "qubits": {"qubit": [], "readout": [0.01, 0.02], "t1": None},
            "gates": {"name": "U", "qubits": 1, "error": 1e-3, "duration": None},
        },
    }
    meant = ml.Capabilities(
        qubits=(0, 1),
        probes=(1,),
        coupling=((1, 0),),
        calibration={
            "qubits": [{"readout": (0.01, 0.02)}],
            "gates": [{"name": "u", "qubits": (1,), "error": 1e-3}],
        },
    )
    with served(starter("phase", run__rounds=4), out="run") as (running, ask, _):
        job = ask(json.dumps(HELLO | {"capabilities": matlab, "truth": 2}).encode())
        for reading in (
            {"outcomes": 1},
            {"outcomes": [], "counts": {"0x0": 1}},
            {"outcomes": 0, "counts": None},
            {"outcomes": [1.0]},
        ):
            # Some languages have only floats.
            head = {"type": "result", "run": job["run"], "id": float(job["id"]), "truth": None}
            job = ask(msgpack.packb(head | reading))
        ask({"type": "bye"})
        assert (running.result().shots, running.result().truth) == (4, [2])
    assert ml.load_run("run").capabilities == meant
    for nothing in (None, [], {}):
        hello = messages.parse_request(json.dumps(HELLO | {"capabilities": nothing}).encode())
        assert hello.capabilities == ml.Capabilities()


def test_an_error_says_whether_the_run_goes_on_and_a_devices_may_name_its_job():
    with served(starter("phase"), out="run") as (running, ask, _):
        head = {"run": ask(HELLO)["run"], "id": 1}
        assert ask(head | {"type": "result", "outcomes": [9]})["stopped"] is False
        assert ask(head | {"type": "result", "outcomes": [0]})["id"] == 2
        assert ask(head | {"type": "error", "id": 2, "message": "no lock"})["stopped"] is True
        with pytest.raises(ml.MetroloopError, match="the device reported: no lock"):
            running.result()
    assert ml.load_run("run").result.rounds == 1


def test_a_device_that_cannot_run_the_problem_is_told_that_the_run_has_stopped():
    with served(starter("phase", run__shots=10)) as (running, ask, _):
        reply = ask(HELLO | {"capabilities": {"max_shots": 5}})
        assert reply["stopped"] is True
        assert "at most 5" in reply["message"]
        with pytest.raises(ml.InputError):
            running.result()


def test_a_check_stops_at_a_malformed_message_and_tells_the_device():
    with (
        Listener(free_address(), None, False) as listener,
        zmq.Context() as context,
        context.socket(zmq.REQ) as line,
    ):
        line.connect(listener.address)
        line.send_json(HELLO | {"capabilities": {"qbits": 1}})
        with pytest.raises(ml.MetroloopError, match="did you mean 'qubits'"):
            RemoteDevice(listener, 20).capabilities()
        assert line.recv_json()["stopped"] is True
