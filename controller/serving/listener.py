"""The controller's bound socket, and who may reach it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Self

import zmq

from metroloop.backends.wire import access
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.controller.record.disk import PathLike


class Listener:
    """With no address, any port on loopback. Beyond this machine it needs `keys` or `insecure`."""

    def __init__(self, address: str | None, keys: PathLike | None, insecure: bool) -> None:
        if address is None and (keys or insecure):
            raise InputError("--keys and --insecure go with --listen")
        address = access.full_address(address or "tcp://127.0.0.1:*")
        self.keys = str(Path(keys).absolute()) if keys else None
        if not (access.is_local(address) or keys or insecure):
            raise InputError(
                f"--listen {address} can be reached from other machines: pass --keys DIR (made by "
                "`metroloop keys`), or --insecure to admit anyone"
            )
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            self.socket = context.socket(zmq.ROUTER)
            stack.callback(self.socket.close, linger=500)
            # ZeroMQ drops a larger message with no word, so leave room to answer one with an error.
            self.socket.maxmsgsize = 4 * limits.MESSAGE_BYTES
            self.socket.rcvhwm = self.socket.sndhwm = 100
            self.socket.ipv6 = "[" in address
            if keys:
                stack.callback(access.secure_controller(self.socket, Path(keys)).stop)
            try:
                self.socket.bind(address)
            except zmq.ZMQError as error:
                raise InputError(
                    f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}"
                ) from None
            self._cleanup = stack.pop_all()
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
