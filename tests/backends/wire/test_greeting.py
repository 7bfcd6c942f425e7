"""A device of today greets a controller of an earlier release."""

from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest
import zmq
from harness import starter

import metroloop as ml
from metroloop.backends.wire.client import serve


@pytest.mark.parametrize("unknown", [(), ("exact",), ("max_circuits", "simulated", "exact")])
def test_only_the_capabilities_that_a_controller_refuses_are_left_out(unknown):
    device = ml.open_device(starter("t1", device=ml.IdealDevice()))
    with ThreadPoolExecutor(1) as pool, zmq.Context() as context, context.socket(zmq.REP) as socket:
        socket.linger, socket.rcvtimeo = 0, 120_000
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        served = pool.submit(serve, device, address, keys=None, timeout=120)
        while True:
            offer = msgpack.unpackb(socket.recv())["capabilities"]
            if not (refused := [key for key in unknown if key in offer]):
                break
            socket.send(msgpack.packb({"type": "error", "message": f"{refused[0]}: unknown key"}))
        socket.send(msgpack.packb({"type": "done"}))
        assert served.result() == 0
    assert {"max_circuits", "simulated", "exact"} - offer.keys() == set(unknown)
