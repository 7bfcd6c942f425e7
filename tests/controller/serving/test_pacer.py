"""The reported decision time never hides a wait. The tests move the pacer's clock by hand."""

from types import SimpleNamespace

import pytest
import zmq
from harness import wait_until

from metroloop.controller.serving.pacer import Pacer


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    time = SimpleNamespace(perf_counter=lambda: clock.now)
    monkeypatch.setattr("metroloop.controller.serving.pacer.time", time)
    return clock


@pytest.fixture
def line(clock):
    with (
        zmq.Context() as context,
        context.socket(zmq.PAIR) as ours,
        context.socket(zmq.PAIR) as device,
    ):
        ours.bind("inproc://line")
        device.connect("inproc://line")
        yield Pacer(ours), ours, device


def test_a_result_that_comes_during_other_work_is_charged_for_it(line, clock):
    pacer, _, device = line
    assert not pacer.poll()
    device.send(b"result")
    clock.now += 5
    assert pacer.poll()
    assert pacer.replied(to_result=True) == 5


def test_so_is_one_that_comes_during_work_in_another_thread(line, clock):
    pacer, _, device = line

    def work():
        device.send(b"result")
        wait_until(lambda: pacer._arrival is not None)
        clock.now += 5

    pacer.watch_during(work)
    assert pacer.poll()
    assert pacer.replied(to_result=True) == 5
    with pytest.raises(ZeroDivisionError):
        pacer.watch_during(lambda: 1 / 0)


def test_steps_are_taken_only_while_the_device_is_busy(line, clock):
    pacer, ours, device = line
    taken = []
    pacer.while_there_is_time([(1, lambda: taken.append("nothing is known of the device"))])
    clock.now += 1
    assert not pacer.poll()
    device.send(b"result")
    assert pacer.poll()
    assert ours.recv()
    assert pacer.replied(to_result=True) == 0
    pacer.while_there_is_time([(10**6, lambda: taken.append("too long"))])
    steps = [
        lambda: taken.append("in time"),
        lambda: device.send(b"result"),
        lambda: taken.append("late"),
    ]
    pacer.while_there_is_time((1, step) for step in steps)
    assert taken == ["in time"]
