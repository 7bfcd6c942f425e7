"""The device as a second process that lives no longer than its controller."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import closing, suppress
from functools import partial
from typing import Any, BinaryIO

from metroloop.backends.devices.base import Device, Workload
from metroloop.compiler.errors import InputError, MetroloopError, in_words, text_of
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

_log = logging.getLogger(__name__)
#: How long an adapter has to finish its job and close, once the controller is gone.
_GRACE_SECONDS = 120
#: A device that takes longer than this to close is waited for with a warning.
_QUIET_SECONDS = 5
#: The process's exit statuses. They are those of the command line, and a shell's for Ctrl-C.
_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130


class DeviceProcess:
    """Its settings go down a private pipe, whose closing is also its signal to stop."""

    def __init__(
        self,
        device: Device,
        model: Model,
        slots: Slots,
        seed: int,
        address: str,
        workload: Workload | None = None,
    ) -> None:
        import cloudpickle

        try:
            settings = cloudpickle.dumps((device, model, slots, seed, address, workload))
        except Exception as error:
            raise InputError(
                f"the problem cannot be copied to the device's process ({text_of(error)}); "
                'name its functions as "file.py:function", or use a Controller directly'
            ) from error
        # -P keeps a lab's own modules in the working directory from shadowing libraries. Whatever
        # the process prints stays out of the JSON on stdout.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=2,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"},
            **_out_of_ctrl_c(),
        )
        assert self._process.stdin is not None
        self._pipe = self._process.stdin
        with suppress(OSError):  # A broken pipe, which Windows reports as EINVAL
            self._pipe.write(pickle.dumps((sys.path, settings)))
            self._pipe.flush()

    def check_alive(self) -> None:
        if (status := self._process.poll()) == _BAD_INPUT:
            raise InputError("the device could not be opened, for the reason above")
        if sys.platform != "win32" and status == -signal.SIGKILL:
            raise MetroloopError(
                f"the device's process ended with status {status}: it was killed, which the "
                "system does when memory runs out"
            )
        if status is not None:
            raise MetroloopError(f"the device's process ended with status {status}")

    def stop(self) -> None:
        with suppress(OSError):  # A broken pipe, which Windows reports as EINVAL
            self._pipe.close()
        try:
            self._process.wait(_QUIET_SECONDS)
        except subprocess.TimeoutExpired:
            _log.warning("waiting up to %d s for the device to close", _GRACE_SECONDS)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_GRACE_SECONDS)
            self._process.kill()
            self._process.wait()


def _out_of_ctrl_c() -> dict[str, Any]:
    """Ctrl-C goes to the controller alone, so that a second one cannot cut `close` short."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def _take_pipe() -> BinaryIO:
    """Move the controller's pipe away from standard input.

    On Windows, libraries inspect standard input as they load, and wait for any read of it to end.
    """
    pipe = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe


def _interrupt_main_thread() -> None:
    """Raise a KeyboardInterrupt there, even if it sleeps. On Windows `os.kill` would instead end
    the process, with the hardware still live."""
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGINT)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _stop_with_parent(pipe: BinaryIO) -> None:
    with suppress(OSError):
        while os.read(pipe.fileno(), 1):
            pass
    _interrupt_main_thread()
    threading.Event().wait(_GRACE_SECONDS)
    print(f"device: it did not close within {_GRACE_SECONDS} s, and was ended", file=sys.stderr)
    os._exit(_FAILED)


def _main() -> int:
    from metroloop.backends.wire.client import serve
    from metroloop.backends.wire.line import Connection

    log = logging.getLogger("metroloop")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False  # An adapter may give the root logger a handler too.
    # The controller is this process's parent, so there is no doubt that it will answer.
    logging.getLogger(Connection.__module__).setLevel(logging.ERROR)
    # The controller has said all there is to say about the channel.
    logging.getLogger("metroloop.compiler.problem").setLevel(logging.ERROR)
    pipe = _take_pipe()
    path, settings = pickle.load(pipe)
    sys.path += [entry for entry in path if entry not in sys.path]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_stop_with_parent, args=[pipe], daemon=True).start()
    device, model, slots, seed, address, workload = pickle.loads(settings)
    try:
        open_device = partial(device.open_for, workload) if workload else device.open
        adapter = open_device(model, slots, seed)
    except Exception as error:
        words = in_words(error)
        print(words if words.startswith("device") else f"device: {words}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    with closing(adapter):
        try:
            serve(adapter, address, keys=None, timeout=float("inf"))
        except MetroloopError:
            return _FAILED  # The controller has been told why.
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(_main())
    except (KeyboardInterrupt, EOFError):
        sys.exit(_INTERRUPTED)
