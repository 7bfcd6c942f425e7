"""The controller's bound socket: who may reach it, and which copy of a message is answered."""

from collections import deque
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import zmq

from metroloop.backends.wire import access, addresses, messages
from metroloop.backends.wire.doorman import Doorman
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.controller.record.disk import PathLike

#: As a plain number, since arithmetic on ZeroMQ's flags is slow.
_MORE = int(zmq.SNDMORE)
#: A device that repeats itself may have a newer copy on its way, which is waited for this long.
_GATHER_MILLISECONDS = 20
#: The most messages that wait on either side of the socket, and so the most copies skipped at once.
_QUEUE = 100
#: On closing, the last reply gets this long to leave.
_LINGER_MILLISECONDS = 500


class Listener:
    """With no address, any port on loopback. Beyond this machine it needs `keys` or `insecure`."""

    def __init__(self, address: str | None, keys: PathLike | None, insecure: bool) -> None:
        if address is None and (keys or insecure):
            raise InputError("--keys and --insecure go with --listen")
        is_private = address is None
        address = addresses.full_address(address or "127.0.0.1:*")
        endpoints = addresses.endpoints(address)
        self.keys = str(Path(keys).absolute()) if keys else None
        if not (all(map(addresses.is_local, endpoints)) or keys or insecure):
            raise InputError(
                f"--listen {address} can be reached from other machines: pass --keys DIR (made by "
                "`metroloop keys`), or --insecure to admit anyone"
            )
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            self.socket = context.socket(zmq.ROUTER)
            stack.callback(self.socket.close, linger=_LINGER_MILLISECONDS)
            # ZeroMQ drops a larger message with no word, so leave room to answer one with an error.
            self.socket.maxmsgsize = 4 * limits.MESSAGE_BYTES
            self.socket.rcvhwm = self.socket.sndhwm = _QUEUE
            allowed = access.secure_controller(self.socket, Path(keys)) if keys else None
            if not is_private:
                Doorman(self.socket, allowed).start()
            self.address = self._bind(address, endpoints)
            self._cleanup = stack.pop_all()
        #: A message that was read while looking for copies of another.
        self.held: deque[list[bytes]] = deque()
        self._watched = [(self.socket, int(zmq.POLLIN))]
        self._message = [b""]
        self._is_repeat = False

    def _bind(self, address: str, endpoints: list[str]) -> str:
        """To all of a name's addresses that this machine has. Returns `address` with its port."""
        bound = ""
        fault = 0
        for endpoint in endpoints:
            self.socket.ipv6 = addresses.needs_ipv6(endpoint)
            try:
                self.socket.bind(addresses.with_port_of(endpoint, bound) if bound else endpoint)
                bound = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)
            except zmq.ZMQError as error:
                if (fault := error.errno or 0) == zmq.EADDRINUSE:
                    break
        if not bound or fault == zmq.EADDRINUSE:
            raise InputError(f"cannot listen on {address}: {zmq.strerror(fault)}")
        return bound if bound.startswith("ipc://") else addresses.with_port_of(address, bound)

    def poll(self, milliseconds: int) -> bool:
        """Whether a message is waiting, or arrives within this time."""
        return bool(self.held or zmq.zmq_poll(self._watched, milliseconds))

    def receive(self) -> bytes:
        """The next message, which `reply` answers."""
        message = self.held.popleft() if self.held else self.socket.recv_multipart()
        self._is_repeat = self._is_copy(message)
        self._message = message
        return message[-1]

    def reply(self, message: dict[str, Any] | bytes) -> None:
        """Answer in the request's encoding, and only its newest copy.

        A socket with REQ_CORRELATE discards the answers to older copies. A device that sends again
        on each such discard would otherwise stay one answer behind for ever.
        """
        if not isinstance(message, bytes):
            message = messages.encode(message, messages.encoding_of(self._message[-1]))
        wait = _GATHER_MILLISECONDS if self._is_repeat else 0
        for _ in range(_QUEUE if _is_numbered(self._message) else 0):
            if not self.poll(wait):
                break
            later = self.socket.recv_multipart()
            if not self._is_copy(later):
                self.held.append(later)
                break
            self._message = later
            wait = 0
        for part in self._message[:-1]:
            self.socket.send(part, _MORE)
        self.socket.send(message)

    def _is_copy(self, message: list[bytes]) -> bool:
        last = self._message
        return message[-1] == last[-1] and message[:-3] == last[:-3] and _is_numbered(message)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()


def _is_numbered(message: list[bytes]) -> bool:
    """Such a message is [sender, request number, empty frame, content]."""
    return len(message) > 3
