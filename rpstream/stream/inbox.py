"""Where buffers wait for an element. Between threads of one process they pass as they are, without being encoded."""

import queue
from contextlib import suppress

from rpstream.stream.element import Buffer


class InboxClosedError(Exception):
    pass


class Inbox:
    """A queue for one reader and any number of writers, who block while `length` buffers wait.

    `queue.Queue` takes ten times as long for each buffer, and cannot wake its threads to end them.
    """

    def __init__(self, length: int) -> None:
        self._buffers: queue.SimpleQueue[Buffer | None] = queue.SimpleQueue()
        self._places: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._is_closed = False
        for _ in range(length):
            self._places.put(None)

    def put(self, buffer: Buffer) -> None:
        self._places.get()
        if self._is_closed:
            self._places.put(None)  # for the next writer
            raise InboxClosedError
        self._buffers.put(buffer)

    def get(self, timeout: float | None = None) -> Buffer | None:
        """None if no buffer comes in time."""
        with suppress(queue.Empty):
            buffer = self._buffers.get(timeout=timeout)
            if self._is_closed:
                raise InboxClosedError
            self._places.put(None)
            return buffer
        return None

    def close(self) -> None:
        """Whoever waits, or comes later, gets an `InboxClosedError`."""
        self._is_closed = True
        self._places.put(None)
        self._buffers.put(None)
