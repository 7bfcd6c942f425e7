"""The reported decision time never hides a wait. These are lower limits, not tests of speed."""

import time

import pytest
import zmq

from metroloop.controller.serving.pacer import Pacer


@pytest.fixture
def line():
    with (
        zmq.Context() as context,
        context.socket(zmq.PAIR) as ours,
        context.socket(zmq.PAIR) as device,
    ):
        ours.bind("inproc://line")
        device.connect("inproc://line")
        yield Pacer(ours), ours, device


def test_a_result_that_comes_during_other_work_is_charged_for_it(line):
    pacer, _, device = line
    assert not pacer.poll()
    device.send(b"result")
    time.sleep(0.05)
    assert pacer.poll(1000)
    assert pacer.replied(to_result=True) >= 0.05


def test_so_is_one_that_comes_during_work_in_another_thread(line):
    pacer, _, device = line
    pacer.watch_during(lambda: (device.send(b"result"), time.sleep(0.5)))
    assert pacer.poll()
    assert pacer.replied(to_result=True) > 0.25
    with pytest.raises(ZeroDivisionError):
        pacer.watch_during(lambda: 1 / 0)


def test_steps_are_taken_only_while_the_device_is_busy(line):
    pacer, ours, device = line
    taken = []
    pacer.while_there_is_time([(1, lambda: taken.append("nothing is known of the device"))])
    assert not pacer.poll(1000)
    device.send(b"result")
    assert pacer.poll(1000)
    assert ours.recv()
    assert pacer.replied(to_result=True) >= 0
    pacer.while_there_is_time([(10**6, lambda: taken.append("too long"))])
    steps = [
        lambda: taken.append("in time"),
        lambda: device.send(b"result"),
        lambda: taken.append("late"),
    ]
    pacer.while_there_is_time((1, step) for step in steps)
    assert taken == ["in time"]
