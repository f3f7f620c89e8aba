"""A service's standard output, which may be a full disk or a pipe that nobody reads."""

import logging
import os
import sys
import threading
from collections import deque

log = logging.getLogger(__name__)

_MOST_WAITING = 2**24  # bytes
_CHUNK = 4096  # Bytes, so that a slow reader can be told from one that has stopped.
_PATIENCE = 5.0  # Seconds without progress after which the last lines are given up.


class LineWriter:
    """It never blocks or raises. Lines that cannot be written are dropped, and the log says how many."""

    def __init__(self) -> None:
        self._descriptor = sys.stdout.fileno() if sys.stdout else -1
        self._lines: deque[bytes] = deque()
        self._waiting = self._written = 0  # bytes
        self._dropped = 0  # lines, since output last kept up
        self._is_mid_line = self._is_closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, name="output", daemon=True)
        self._thread.start()

    def write(self, text: str) -> None:
        line = f"{text}\n".encode(errors="replace")
        with self._changed:
            if self._waiting > _MOST_WAITING:
                self._drop("nothing reads it")
                return
            self._lines.append(line)
            self._waiting += len(line)
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        written = None
        while self._thread.is_alive() and written != self._written:
            written = self._written
            self._thread.join(_PATIENCE)
        if lost := self._dropped + len(self._lines):
            log.warning("%d lines of standard output were lost; the journal has every event", lost)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines or self._is_closed)
            if not self._lines:
                return
            failure = self._put(self._lines[0])
            with self._changed:
                self._waiting -= len(self._lines.popleft())
                if failure:
                    self._drop(failure)
                elif self._dropped and not self._lines:
                    log.warning("standard output is written again, after %d lost lines", self._dropped)
                    self._dropped = 0

    def _put(self, line: bytes) -> str | None:
        """Returns why it failed. A line that was cut short is ended, so that it does not spoil the next."""
        rest = b"\n" * self._is_mid_line + line
        try:
            while rest:
                count = os.write(self._descriptor, rest[:_CHUNK])
                self._written += count
                self._is_mid_line, rest = not rest[:count].endswith(b"\n"), rest[count:]
        except OSError as error:
            return error.strerror or str(error)
        return None

    def _drop(self, cause: str) -> None:
        if not self._dropped:
            log.warning("lines of standard output are being lost: %s; the search goes on", cause)
        self._dropped += 1
