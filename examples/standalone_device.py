"""A whole device in JSON, with nothing from metroloop: two simulated qubits and a phase to find.

metroloop init phase > phase.toml
metroloop run phase.toml --listen tcp://127.0.0.1:5555 &
python examples/standalone_device.py tcp://127.0.0.1:5555
"""

import sys
import time
from contextlib import suppress

import numpy as np
import zmq

PHASE = 2.0
rng = np.random.default_rng(0)


def run(job):
    """Put the hardware here. This returns the outcome of every shot."""
    state = np.array([[1, 0], [0, 0]], dtype=complex)  # state[qubit 0, qubit 1]
    for name, qubits, params in job["circuit"]["gates"]:
        state = state.T if qubits[0] == 1 else state  # The gate's first qubit comes first.
        if name == "cx":
            state = np.array([state[0], state[1, ::-1]])
        else:
            theta, phi, lam = params if name == "u" else (0, 0, PHASE * job["time"])  # "sense"
            c, s, p, q = np.cos(theta / 2), np.sin(theta / 2), np.exp(1j * phi), np.exp(1j * lam)
            state = np.array([[c, -q * s], [p * s, p * q * c]]) @ state
        state = state.T if qubits[0] == 1 else state
    shots = rng.choice(4, job["shots"], p=np.abs(state.T.ravel()) ** 2)
    measure = job["circuit"]["measure"]  # The qubit measure[0] is the rightmost bit.
    return ["".join(str(shot >> qubit & 1) for qubit in reversed(measure)) for shot in shots]


def ask(message):
    """Send until a reply comes. The wait doubles, so that a slow reply is heard in the end."""
    wait = 2
    while True:
        socket.send_json(message)
        deadline, wait = time.monotonic() + wait, 2 * wait
        while (left := deadline - time.monotonic()) > 0:
            socket.poll(1000 * left)
            with suppress(zmq.Again):  # The reply to an older copy wakes `poll`, and is discarded.
                return socket.recv_json(zmq.NOBLOCK)


socket = zmq.Context().socket(zmq.REQ)
socket.req_relaxed = socket.req_correlate = True  # These allow sending again after silence.
socket.linger = 0
socket.ipv6 = "[" in sys.argv[1]
socket.connect(sys.argv[1])
message = {"type": "hello", "version": 1, "capabilities": {"name": "bench", "qubits": 2}}
while (reply := ask(message))["type"] != "done":
    if reply["type"] == "error":
        sys.exit(reply["message"])
    if (reply["run"], reply["id"]) != (message.get("run"), message.get("id")):
        message = {"type": "result", "run": reply["run"], "id": reply["id"], "outcomes": run(reply)}
