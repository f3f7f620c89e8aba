"""Bound the connections to a listening socket. ZeroMQ itself accepts all, and has no call to drop one."""

import logging
import math
import os
import resource
import select
import socket
import threading
import time
from contextlib import suppress

import zmq
from zmq.utils.monitor import parse_monitor_message

log = logging.getLogger(__name__)

_SHARE_OF_DESCRIPTORS = 1 / 4
_HANDSHAKE_MS = 10_000
_COMPLAIN_EVERY = 60.0  # seconds
_POLL_MS = 2000  # An event wakes the watcher at once.
_MOST_EVENTS = 4096  # at a time


class Connections:
    """Make it before the socket binds, and close it before the socket. A peer is known by its file descriptor.

    Beyond `most` connections, the oldest that has never spoken is cut off. A peer that is at work thus keeps its place.
    """

    def __init__(self, listener: zmq.Socket, most: int) -> None:
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        is_limited = descriptors != resource.RLIM_INFINITY
        self.most = min(most, int(descriptors * _SHARE_OF_DESCRIPTORS)) if is_limited else most
        self._listener, self._complained = listener, -math.inf
        self._endpoints: dict[int, str] = {}  # that each peer came in by
        self._silent: dict[int, None] = {}  # oldest first
        self._topics: dict[int, set[bytes]] = {}
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._waking = socket.socketpair()  # Closing the second wakes whoever polls the first.
        listener.setsockopt(zmq.HANDSHAKE_IVL, _HANDSHAKE_MS)
        address = f"inproc://connections-{id(self)}"
        listener.monitor(address, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._events = listener.context.socket(zmq.PAIR)
        self._events.linger = 0
        self._events.connect(address)
        # A burst of connections must be dealt with even while the socket's own thread is busy.
        self._thread = threading.Thread(target=self._watch, args=(self._events.FD,), name="connections", daemon=True)
        self._thread.start()

    def heard(self, frame: zmq.Frame) -> int | None:
        """The peer that sent a frame, unless it has gone."""
        try:
            peer = int(frame.get(zmq.SRCFD))
        except zmq.ZMQError:  # ZeroMQ unsubscribes in the name of a peer that has left.
            return None
        with self._lock:
            self._take_events()
            self._silent.pop(peer, None)
            return peer if peer in self._endpoints else None

    def topics(self, peer: int) -> set[bytes]:
        """A place for its subscriptions, which lasts as long as its connection."""
        return self._topics.get(peer, set())

    def receivers(self, topic: bytes) -> list[int]:
        with self._lock:
            return [peer for peer, topics in self._topics.items() if topic.startswith(tuple(topics))]

    def cut_off(self, peer: int, cause: str) -> None:
        """A ZeroMQ peer connects again by itself."""
        with self._lock:
            if endpoint := self._forget(peer):
                with suppress(OSError):
                    _shut_down(peer, endpoint)
            if time.monotonic() > self._complained + _COMPLAIN_EVERY:
                self._complained = time.monotonic()
                log.warning("a peer of %s is cut off: %s", endpoint, cause)

    def close(self) -> None:
        self._listener.monitor(None, 0)
        self._closed.set()
        self._waking[1].close()
        self._thread.join()
        self._waking[0].close()
        self._events.close()

    def _watch(self, descriptor: int) -> None:
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        poller.register(self._waking[0], select.POLLIN)
        while not self._closed.is_set():
            self._take_events()
            with self._lock:  # The descriptor tells only of events that come after the last was taken.
                is_drained = not self._events.poll(0)
            poller.poll(_POLL_MS if is_drained else 0)

    def _take_events(self) -> None:
        with self._lock:
            for _ in range(_MOST_EVENTS):
                try:
                    event = parse_monitor_message(self._events.recv_multipart(zmq.NOBLOCK))
                except zmq.Again:
                    break
                self._forget(peer := event["value"])
                if event["event"] == zmq.EVENT_ACCEPTED:
                    self._endpoints[peer] = os.fsdecode(event["endpoint"])
                    self._silent[peer], self._topics[peer] = None, set()
            while len(self._endpoints) > self.most:
                self.cut_off(next(iter(self._silent)), f"there are over {self.most} connections")

    def _forget(self, peer: int) -> str | None:
        self._silent.pop(peer, None)
        self._topics.pop(peer, None)
        return self._endpoints.pop(peer, None)


def _shut_down(descriptor: int, endpoint: str) -> None:
    """ZeroMQ then closes it. It may just have done so, and the number have passed to something else."""
    connection = socket.socket(fileno=descriptor)
    try:
        name = connection.getsockname()
        ending = f":{name[1]}" if isinstance(name, tuple) else "//" + os.fsdecode(name).replace("\0", "@")
        if endpoint.endswith(ending):
            connection.shutdown(socket.SHUT_RDWR)
    finally:
        connection.detach()


def allow_all_descriptors() -> None:
    """Raise this process's limit on open files as far as it may be raised. The usual one is only 1024."""
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
