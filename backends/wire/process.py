"""The device as a second process that lives no longer than its controller."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from metroloop.backends.devices.base import Device
from metroloop.compiler.errors import InputError, MetroloopError, in_words
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

_log = logging.getLogger(__name__)
#: How long an adapter has to finish its job and close, once the controller is gone.
_GRACE_SECONDS = 120


class DeviceProcess:
    """Its settings go down a private pipe, whose closing is also its signal to stop."""

    def __init__(self, device: Device, model: Model, slots: Slots, seed: int, address: str) -> None:
        import cloudpickle

        try:
            settings = cloudpickle.dumps((device, model, slots, seed, address))
        except Exception as error:
            raise InputError(
                f"the problem cannot be copied to the device's process ({error}); "
                'name its functions as "file.py:function", or use a Controller directly'
            ) from error
        # -P keeps a lab's own modules in the working directory from shadowing libraries. Its own
        # session keeps Ctrl-C from it, and whatever it prints stays out of the JSON on stdout.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=2,
            start_new_session=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"},
        )
        assert self._process.stdin is not None
        self._pipe = self._process.stdin
        with suppress(BrokenPipeError):
            self._pipe.write(pickle.dumps((sys.path, settings)))
            self._pipe.flush()

    def check_alive(self) -> None:
        if (status := self._process.poll()) == 2:
            raise InputError("the device could not be opened, for the reason above")
        if status is not None:
            raise MetroloopError(f"the device's process ended with status {status}")

    def stop(self) -> None:
        with suppress(BrokenPipeError):
            self._pipe.close()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            _log.warning("waiting up to %d s for the device to close", _GRACE_SECONDS)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_GRACE_SECONDS)
            self._process.kill()
            self._process.wait()


def _stop_with_parent() -> None:
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGINT)
    threading.Event().wait(_GRACE_SECONDS)
    print(f"device: it did not close within {_GRACE_SECONDS} s, and was ended", file=sys.stderr)
    os._exit(1)


def _main() -> int:
    from metroloop.backends.wire.client import serve

    # The controller is this process's parent, so there is no doubt that it will answer.
    logging.getLogger(serve.__module__).setLevel(logging.ERROR)
    path, settings = pickle.load(sys.stdin.buffer)
    sys.path += [entry for entry in path if entry not in sys.path]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    device, model, slots, seed, address = pickle.loads(settings)
    try:
        adapter = device.open(model, slots, seed)
    except Exception as error:
        words = in_words(error)
        print(words if words.startswith("device") else f"device: {words}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    try:
        serve(adapter, address, keys=None, timeout=float("inf"))
    except MetroloopError:
        return 1  # The controller has been told why.
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        adapter.close()
    return 0


if __name__ == "__main__":
    try:
        sys.exit(_main())
    except (KeyboardInterrupt, EOFError):
        sys.exit(130)
