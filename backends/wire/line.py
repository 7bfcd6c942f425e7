"""The device's socket: a message is sent until it is answered, so either side may start first."""

import logging
import math
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from metroloop.backends.wire import access, addresses, messages
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, MetroloopError

_log = logging.getLogger(__name__)
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = _REFUSED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_SUCCEEDED
#: The wait before a message is sent again doubles, so that copies cannot choke a slow link.
_FIRST_WAIT_SECONDS = 0.25
_LONGEST_WAIT_SECONDS = 60.0
#: On Windows an interrupt does not end a poll, so none lasts longer.
_POLL_SECONDS = 0.2
#: After this long with no reply, the user is told what the device is waiting for.
_PATIENCE_SECONDS = 30
#: One dropped handshake may be a controller that was just stopping.
_HANG_UPS = 3
_HANG_UP_HINT = (
    "it hangs up on every handshake: controller.key may be another controller's, only one side "
    "may use --keys, or a tunnel may lead nowhere"
)
#: As plain numbers, since arithmetic on ZeroMQ's flags is slow.
_NOW = int(zmq.NOBLOCK)
_NOW_AND_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_READ = int(zmq.POLLIN)
_READ_OR_WRITE = int(zmq.POLLIN | zmq.POLLOUT)


class Connection:
    """All copies of a message carry one number, so a reply counts however late it comes."""

    def __init__(self, stack: ExitStack, address: str, keys: Path | None, timeout: float) -> None:
        self._address = address
        self._timeout = timeout
        self._number = self._hang_ups = 0
        self._has_connected = False
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        self._socket = socket = context.socket(zmq.DEALER)
        socket.immediate = True  # Nothing is queued for an address at which nobody listens.
        socket.maxmsgsize = limits.JOB_BYTES
        if keys is not None:
            access.secure_device(socket, keys)
        self._monitor = socket.get_monitor_socket(_EVENTS)
        self._poller = zmq.Poller()
        self._poller.register(self._monitor, zmq.POLLIN)
        try:
            for endpoint in addresses.endpoints(address):
                socket.ipv6 = addresses.needs_ipv6(endpoint)
                socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {address}: {error.strerror}") from None

    def ask(self, message: dict[str, Any] | bytes, timeout: float | None = None) -> dict[str, Any]:
        self._number += 1
        tag = self._number.to_bytes(8)
        frame = message if isinstance(message, bytes) else messages.encode(message)
        due = started = time.monotonic()
        timeout = timeout or self._timeout
        deadline = started + timeout
        wait = _FIRST_WAIT_SECONDS
        warned = False
        while (now := time.monotonic()) < deadline:
            if now >= due and self._send(tag, frame):
                due = now + wait
                wait = min(2 * wait, _LONGEST_WAIT_SECONDS)
            self._poller.register(self._socket, _READ if now < due else _READ_OR_WRITE)
            ready = dict(self._poller.poll(math.ceil(1000 * min(_POLL_SECONDS, deadline - now))))
            if ready.get(self._socket, 0) & _READ:
                *envelope, reply = self._socket.recv_multipart()
                if envelope[:1] == [tag]:
                    return messages.decode(reply, max_bytes=limits.JOB_BYTES)
            elif self._monitor in ready and self._has_reconnected():
                due = now
                wait = _FIRST_WAIT_SECONDS
            if not warned and now - started > _PATIENCE_SECONDS:
                warned = True
                _log.warning("waiting for the controller at %s", self._address)
        hint = f"; {_HANG_UP_HINT}" if self._hang_ups >= _HANG_UPS else ""
        raise MetroloopError(f"no controller answered at {self._address} for {timeout:g} s{hint}")

    def _send(self, tag: bytes, frame: bytes) -> bool:
        with suppress(zmq.Again):
            self._socket.send(tag, _NOW_AND_MORE)
            self._socket.send(b"", _NOW_AND_MORE)
            self._socket.send(frame, _NOW)
            return True
        return False

    def _has_reconnected(self) -> bool:
        """Read one handshake's event, and tell whether it replaced an earlier connection. What
        was sent on that one may be lost."""
        event = recv_monitor_message(self._monitor)["event"]
        if event & _REFUSED:
            raise MetroloopError(
                f"the controller at {self._address} refused the connection: its allow-list "
                "lacks this key, or only one side uses --keys"
            )
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            was_connected = self._has_connected
            self._has_connected = True
            self._hang_ups = 0
            return was_connected
        self._hang_ups += 1
        if self._hang_ups == _HANG_UPS:
            _log.warning("something listens at %s, but %s", self._address, _HANG_UP_HINT)
        return False
