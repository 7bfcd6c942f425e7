"""kill -9 of either side or both, with a proxy between them that drops, doubles and delays."""

import multiprocessing
import random
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq
from harness import PATIENCE, command_line, drive, free_address, starter, wait_until

import metroloop as ml


def start(*arguments):
    """The command in a real process, forked from one that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["metroloop.cli.main", "metroloop.controller.serving.launch", "qiskit_aer"]
    )
    process = context.Process(target=command_line, args=[Path.cwd(), arguments])
    process.start()
    return process


class Proxy(threading.Thread):
    def __init__(self, seed):
        super().__init__(daemon=True)
        self.front, self.back = free_address(), free_address()
        self.rng, self.stopped = random.Random(seed), threading.Event()
        self.results, self.acknowledged, self.mischief = {}, 0, 0

    def run(self):
        with (
            zmq.Context() as context,
            context.socket(zmq.ROUTER) as front,
            context.socket(zmq.DEALER) as back,
        ):
            front.linger = back.linger = 0
            front.bind(self.front)
            back.connect(self.back)
            late = []
            while not self.stopped.is_set():
                for source in zmq.select([front, back], [], [], 0.05)[0]:
                    frames = source.recv_multipart()
                    message, uniform = msgpack.unpackb(frames[-1]), self.rng.random()
                    if message["type"] == "result":
                        self.results[message["id"]] = message["counts"]
                    elif message["type"] == "job":
                        self.acknowledged = max(self.acknowledged, message["id"] - 1)
                    copies = 0 if uniform < 0.03 else 2 if uniform < 0.13 else 1
                    self.mischief += copies != 1
                    for _ in range(copies):
                        (back if source is front else front).send_multipart(frames)
                    if source is front and uniform > 0.9:
                        late.append(frames)
                    if len(late) > 2:
                        back.send_multipart(late.pop(0))


@pytest.mark.parametrize("kills", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_no_shot_is_lost_or_doubled(kills):
    rounds, rng, proxy = 16 * kills + 100, random.Random(kills), Proxy(kills)
    problem = starter("noisy-su2", run__rounds=rounds, run__particles=1000)
    settings = ["noisy-su2.toml", "--set", f"run.rounds={rounds}", "--set", "run.particles=1000"]
    commands = {
        "controller": ["resume", "run"],
        "device": ["device", *settings, "--connect", proxy.front],
    }
    proxy.start()
    running = {
        "controller": start("run", *settings, "--out", "run", "--listen", proxy.back),
        "device": start(*commands["device"]),
    }
    try:
        for _ in range(kills):
            goal = proxy.acknowledged + rng.randint(2, 20)
            wait_until(lambda goal=goal: proxy.acknowledged >= goal)
            time.sleep(rng.random() * 0.01)
            victims = rng.choice([["controller"], ["device"], ["controller", "device"]])
            for name in victims:
                running[name].kill()
            for name in victims:
                running[name].join()
            promised = proxy.acknowledged
            with closing(sqlite3.connect("run/run.sqlite")) as db:
                assert db.execute("SELECT count(counts) FROM jobs").fetchone()[0] >= promised
            for name in victims:
                running[name] = start(*commands[name])
        for process in running.values():
            process.join(PATIENCE)
            assert process.exitcode == 0
    finally:
        proxy.stopped.set()
        for process in running.values():
            process.kill()
            process.join()
    assert proxy.mischief > kills
    result = ml.resume("run")
    assert result.rounds == result.shots == rounds
    assert {r.job.id: r.counts for r in ml.load_run("run").records()} == proxy.results
    assert result.estimate == drive(problem).estimate


def test_a_chip_that_is_killed_loses_nothing_and_holds_few_files():
    keys = {"rounds": 4, "shots": 200, "circuits": 4, "particles": 300}
    problem = starter("chip", device__kind="ideal", **{f"run__{k}": v for k, v in keys.items()})
    settings = [f"--set=run.{key}={value}" for key, value in keys.items()]

    def answered():
        try:
            with closing(sqlite3.connect("file:run/run.sqlite?mode=ro", uri=True)) as db:
                return db.execute("SELECT count(counts) FROM jobs").fetchone()[0]
        except sqlite3.OperationalError:
            return 0

    process = start("run", "chip.toml", "--set=device.kind=ideal", *settings, "--out", "run")
    try:
        wait_until(answered)
        files = [each.path for each in psutil.Process(process.pid).open_files()]
    finally:
        process.kill()
        process.join()
    assert sum(Path(path).parent == Path("run").resolve() for path in files) <= 4
    resumed, whole = ml.resume("run").targets, drive(problem).targets
    assert [(t.shots, t.estimate) for t in resumed] == [(t.shots, t.estimate) for t in whole]
