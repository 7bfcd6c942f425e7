"""Ways to drive the product: in this process, and as real commands."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgpack
import numpy as np
import zmq

import metroloop as ml
from metroloop.backends.wire import messages

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"
COMMAND = [sys.executable, "-m", "metroloop"]
#: Added to the seeds of the tests' runs and data. A sound test passes with any value.
SEED_SHIFT = int(os.environ.get("METROLOOP_TEST_SEED_SHIFT", "0"))
#: In seconds. It only ends a test that hangs: no machine is so slow that a sound one needs it.
PATIENCE = 500
#: Keeps the truths that tests draw apart from the random numbers of a run with the same seed.
_TRUTH_STREAM = 99
#: The values of `diagnosis` that say that fringes are fainter than predicted, and that θ moves.
LOST_CONTRAST = {"noise", "fading", "beats", "readout"}
DRIFTING = {"trend", "jump"}


def generator(seed):
    """Random numbers for a test's own data."""
    return np.random.default_rng(seed + SEED_SHIFT)


def seeded(problem, seed=1):
    return problem.changed({"run.seed": seed + SEED_SHIFT})


def starter(name, **changes):
    """A starter problem. In `changes`, run__rounds stands for run.rounds, and run for [run].

    Where data/problems has a plainer form of it, with one circuit a round or fewer nuisances, it is
    that. Those are a release's own files, and so also show that such files still work.
    """
    plain = DATA / "problems" / f"{name}.toml"
    return _loaded(name, plain.read_text() if plain.exists() else ml.template(name), changes)


def as_printed(name, **changes):
    """A starter as `metroloop init` prints it."""
    return _loaded(name, ml.template(name), changes)


def _loaded(name, text, changes):
    path = Path(f"{name}.toml")
    path.write_text(text.replace("\nseed = 1\n", f"\nseed = {1 + SEED_SHIFT}\n"))
    sections = {key: changes.pop(key) for key in list(changes) if "__" not in key}
    problem = ml.load_problem(path, {key.replace("__", "."): v for key, v in changes.items()})
    return problem.changed(sections) if sections else problem


def at_random_truth(problem, seed):
    truth = problem.prior.draw(1, np.random.default_rng([seed + SEED_SHIFT, _TRUTH_STREAM]))[0]
    return problem.changed({"run.seed": seed + SEED_SHIFT, "device.truth": truth})


def finish(controller, device, watch=None):
    """Play the controller's jobs on the device until the run is over."""
    while not controller.finished:
        job = controller.suggest()
        controller.ingest(job, device.run(job))
        if watch:
            watch(job, controller, device)
    return controller.report()


def drive(problem, world=None, *, watch=None, **options):
    """Run with no socket. `world` changes what the device does but the controller does not know."""
    device = ml.open_device(problem.changed(world or {}))
    with ml.Controller(problem, capabilities=device.capabilities(), **options) as controller:
        return finish(controller, device, watch)


def diagnosis(controller):
    """The fault that the model check has found, such as "fading" or "readout", or None.

    No public name has it, so this is the one place where tests of whole runs look inside.
    """
    controller.report()  # Takes in the rounds that were put off.
    fault = controller._recorder.run.checks[0].fault
    return None if fault is None else fault.name.lower()


def losses(problem, result):
    """The true and the claimed loss."""
    true = problem.cost.value(np.array([problem.device.truth]), np.array(result.estimate))[0]
    scores = np.array([true, result.expected_score])
    return 1 - scores if problem.cost.maximize else scores


def cli(*arguments, status=0):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout) if "--json" in arguments and done.stdout else done


def start(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes | options)


def command_line(folder, arguments):
    """Be the command, in this process."""
    from metroloop.cli.main import main

    os.chdir(folder)
    sys.argv[1:] = arguments
    main()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


@contextlib.contextmanager
def served(problem, **options):
    """A controller in a thread, and a way to ask it things."""
    address = free_address()
    with ThreadPoolExecutor(1) as pool, zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger, socket.rcvtimeo = 0, 1000 * PATIENCE
        socket.connect(address)

        def ask(message):
            frame = message if isinstance(message, bytes) else msgpack.packb(message)
            socket.send(frame)
            return messages.decode(socket.recv(), max_bytes=2**30)

        yield (
            pool.submit(
                ml.run, problem.changed({"run.timeout": PATIENCE}), listen=address, **options
            ),
            ask,
            address,
        )
