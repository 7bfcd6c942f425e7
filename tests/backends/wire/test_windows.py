"""What differs on Windows, emulated: the module is told that it is there."""

import asyncio
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from harness import PATIENCE, served, starter, wait_until

import metroloop as ml
from metroloop.backends.wire import access, process
from metroloop.controller.serving.listener import Listener

WINDOWS = SimpleNamespace(platform="win32", executable=sys.executable, path=sys.path)
#: An adapter that is busy for ever, in a process whose `os.kill` ends it as Windows' does.
BUSY = """
import os, signal, sys, time, types
from pathlib import Path

class Busy:
    def __init__(self, windows):
        if windows:
            sys.modules["__main__"].sys = types.SimpleNamespace(platform="win32", exit=sys.exit)
            os.kill = lambda *_: os._exit(9)
            del signal.pthread_kill
        self.pause = 0.01 if windows else 600  # Only on Windows does raise_signal end a sleep.
        self.has_no_input = os.path.samestat(os.fstat(0), os.stat(os.devnull))

    def capabilities(self):
        Path("busy").touch()
        while True:
            time.sleep(self.pause)

    def run(self, job): pass

    def close(self):
        Path("closed").write_text(str(self.has_no_input))
"""


@pytest.mark.parametrize("windows", [False, True])
def test_a_busy_adapter_is_closed_and_nothing_reads_its_standard_input(windows):
    Path("busy.py").write_text(BUSY)
    problem = starter("phase", device__kind="busy.py:Busy", device__windows=windows)
    with Listener(None, None, False) as listener:
        device = process.DeviceProcess(
            problem.device, problem.model, problem.slots, 1, listener.address
        )
        try:
            wait_until(Path("busy").exists)
        finally:
            device.stop()
    assert Path("closed").read_text() == "True"


def test_the_device_gets_a_process_group_of_its_own(monkeypatch):
    def popen(command, **options):
        raise SystemExit(options)

    monkeypatch.setattr(process, "sys", WINDOWS)
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "Popen", popen)
    problem = starter("phase")
    with pytest.raises(SystemExit) as started:
        process.DeviceProcess(problem.device, problem.model, problem.slots, 1, "")
    assert started.value.code["creationflags"] == 0x200
    assert "start_new_session" not in started.value.code


def test_keys_need_no_event_loop(monkeypatch):
    monkeypatch.delattr(asyncio, "new_event_loop")
    monkeypatch.setitem(sys.modules, "tornado", None)
    ml.make_keys("keys")
    problem = starter("phase", run__rounds=1)
    with served(problem, keys="keys") as (running, _, address):
        assert ml.serve_device(problem, connect=address, keys="keys", timeout=PATIENCE) == 1
        assert running.result().rounds == 1


def test_a_secret_is_restricted_before_it_is_written_or_else_warned_of(monkeypatch, caplog):
    sizes = {}

    def icacls(command, **_):
        assert command[2:4] == ["/inheritance:r", "/grant:r"]
        if (path := Path(command[1])).stem == "unlucky":
            raise subprocess.CalledProcessError(5, command)
        sizes[path.name] = path.stat().st_size

    monkeypatch.setattr(access, "sys", WINDOWS)
    monkeypatch.setattr(subprocess, "run", icacls)
    ml.make_keys("keys")
    assert sizes == {"controller.key_secret": 0, "device.key_secret": 0}
    assert not caplog.text
    ml.make_keys("keys", name="unlucky")
    assert "restrict it by hand" in caplog.text
