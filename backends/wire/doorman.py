"""The thread that answers ZeroMQ's question whether a key may enter, and says who was refused."""

import logging
import threading
from collections.abc import Collection
from contextlib import suppress

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

_log = logging.getLogger(__name__)
#: Where ZeroMQ asks, by its authentication protocol (https://rfc.zeromq.org/spec/27).
_ZAP = "inproc://zeromq.zap.01"
#: A refused device tries again for ever, and strangers must not fill the log.
_MOST_WARNINGS = 10
#: When only one side has keys, whichever notices first hangs up, and the other sees just this.
_HANG_UP = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class Doorman(threading.Thread):
    """Admits only the allowed keys. Start it before the socket is bound. It ends when the socket's
    context is terminated.

    CURVE alone encrypts but admits any key, so this must outlive the socket. pyzmq's authenticator
    needs an event loop that Windows lacks, and refuses in silence.
    """

    def __init__(self, socket: "zmq.Socket[bytes]", allowed: Collection[bytes] | None) -> None:
        super().__init__(name="metroloop doorman", daemon=True)
        self._allowed = allowed
        self._said: set[str] = set()
        self._questions = socket.context.socket(zmq.REP)
        self._questions.linger = 0
        self._questions.bind(_ZAP)
        self._failures = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | _HANG_UP)

    def run(self) -> None:
        with self._questions, self._failures, suppress(zmq.ContextTerminated):
            while True:
                ready = zmq.select([self._questions, self._failures], [], [])[0]
                if self._questions in ready:
                    self._answer(self._questions.recv_multipart())
                if self._failures in ready:
                    event = recv_monitor_message(self._failures)
                    self._explain(None if event["event"] == _HANG_UP else event["value"])

    def _answer(self, question: list[bytes]) -> None:
        version, number, _, peer, _, mechanism, *credentials = question
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        admitted = self._allowed is None or key in self._allowed
        if not admitted:
            self._warn(
                f"refused a device at {peer.decode()}: its public key {key.decode()} is not in "
                "allowed/, which is read when the controller starts"
            )
        status = [b"200", b"OK"] if admitted else [b"400", b"not allowed"]
        self._questions.send_multipart([version, number, *status, b"", b""])

    def _explain(self, failure: int | None) -> None:
        what = "a device hung up in the handshake" if failure is None else "refused a device"
        if failure == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
            self._warn("refused a device: its controller.key is not this controller's")
        elif self._allowed is None:
            self._warn(f"{what}: it may use keys, and this controller has no --keys")
        else:
            self._warn(f"{what}: this controller needs --keys on both sides")

    def _warn(self, words: str) -> None:
        if words not in self._said and len(self._said) < _MOST_WARNINGS:
            self._said.add(words)
            _log.warning("%s", words)
