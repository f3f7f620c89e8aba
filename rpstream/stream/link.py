"""A link to a process on another host, which may come and go."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from threading import Event

import zmq

from rpstream.errors import RpstreamError
from rpstream.stream.connections import Connections
from rpstream.stream.element import Buffer
from rpstream.stream.runner import describe, receive
from rpstream.stream.security import Security
from rpstream.stream.wire import LARGEST_FRAME, MalformedMessageError

_HEARTBEAT_MS, _DEAD_AFTER_MS = 2000, 20_000
_MOST_CONNECTIONS = 8
_MOST_OVERDUE = 64  # Malformed messages that are passed over once time is up.


def _socket(kind: int, stack: ExitStack) -> zmq.Socket:
    socket = stack.enter_context(stack.enter_context(zmq.Context()).socket(kind))
    socket.linger, socket.maxmsgsize = 0, LARGEST_FRAME
    socket.sndhwm = 0  # Nothing is dropped: the near end sends only a stride ahead of the replies.
    socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, _DEAD_AFTER_MS
    return socket


class Listener:
    """The near end. `peer` is the connection that spoke last, and is the one that `send` reaches."""

    def __init__(self, endpoint: str, security: Security, stack: ExitStack) -> None:
        self.peer = b""
        self._socket = _socket(zmq.ROUTER, stack)
        self._connections = stack.enter_context(closing(Connections(self._socket, _MOST_CONNECTIONS)))
        self._gatekeeper = security.bind(self._socket, endpoint)
        if self._gatekeeper:
            stack.callback(self._gatekeeper.stop)

    def send(self, buffer: Buffer) -> None:
        self._socket.send_multipart([self.peer, *buffer.to_frames()], copy=False)

    def receive(self, timeout: float) -> Buffer | None:
        """A bare `Buffer` means that a peer has just connected."""
        if self._gatekeeper:
            self._gatekeeper.check()
        deadline, overdue = time.monotonic() + timeout, 0
        while overdue < _MOST_OVERDUE and self._socket.poll(max(0, round((deadline - time.monotonic()) * 1000))):
            received = self._socket.recv_multipart(copy=False)
            peer, *frames = (frame.bytes for frame in received)
            try:
                buffer = Buffer() if frames == [b""] else Buffer.from_frames(frames)
            except MalformedMessageError:
                overdue += time.monotonic() > deadline
                continue
            self._connections.heard(received[-1])
            self.peer = peer
            return buffer
        return None


def serve(endpoint: str, security: Security, reply: Callable[[Buffer], Iterable[Buffer]], stopping: Event) -> None:
    """The far end. It connects again whenever the link breaks, and announces itself each time."""
    with ExitStack() as stack:
        socket = _socket(zmq.DEALER, stack)
        socket.setsockopt(zmq.PROBE_ROUTER, 1)
        socket.setsockopt(zmq.CONNECT_TIMEOUT, _HEARTBEAT_MS)
        security.connect(socket, endpoint)
        while not stopping.is_set():
            if not socket.poll(200):
                continue
            try:
                for buffer in reply(receive(socket)):
                    socket.send_multipart(buffer.to_frames(), copy=False)
            except MalformedMessageError:
                continue
            except RpstreamError:
                raise
            except Exception as error:  # Buffers are internal, and their fields are not checked one by one.
                cause = f"cannot use what it sent ({describe(error)}); is it the same release?"
                raise RpstreamError(f"{endpoint}: {cause}") from error
