"""Admit the CURVE clients whose keys are in a folder now."""

import logging
import time
from contextlib import suppress
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

log = logging.getLogger(__name__)

_CHECK_EVERY = 1.0


class Gatekeeper:
    def __init__(self, socket: zmq.Socket, folder: Path) -> None:
        self._socket, self._folder = socket, folder
        self._admitted: set[bytes] = set()
        self._checked = time.monotonic()
        self._unbound: str | None = None
        self._authenticator = ThreadAuthenticator(socket.context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(credentials_provider=self)

    def callback(self, domain: str, key: bytes) -> bool:
        """Called at each handshake, in the authenticator's thread."""
        if is_listed := key in self._listed():
            self._admitted.add(key)
        return is_listed

    def check(self) -> None:
        """Cut off a client whose key has gone. Only the socket's own thread may call it.

        ZeroMQ cannot drop one peer, so all are dropped. The others reconnect by themselves.
        """
        if self._admitted and time.monotonic() > self._checked + _CHECK_EVERY:
            self._checked = time.monotonic()
            if self._admitted.copy() - self._listed():
                log.warning("a client's key has been removed, so all clients must connect again")
                self._admitted.clear()
                self._unbound = self._socket.get_string(zmq.LAST_ENDPOINT)
                self._socket.unbind(self._unbound)
                time.sleep(0.05)  # The listener closes in another thread, and would take a new ipc file with it.
        if self._unbound:
            with suppress(zmq.ZMQError):
                self._socket.bind(self._unbound)
                self._unbound = None

    def stop(self) -> None:
        self._authenticator.stop()

    def _listed(self) -> set[bytes]:
        keys = set()
        for path in self._folder.glob("*.key"):
            with suppress(OSError, ValueError, IndexError):  # One bad file must not lock the others out.
                keys.add(zmq.auth.load_certificate(path)[0])
        return keys
