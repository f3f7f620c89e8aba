"""Sleep until a file appears in a folder. Looking a hundred times a second costs more than a small search does."""

import ctypes
import os
import select
import weakref
from contextlib import suppress
from pathlib import Path

POLL = 0.01
"""Seconds between looks where the system does not tell of new files."""

_LONGEST_SLEEP = 0.5  # seconds, where it does
_IN_MOVED_TO, _IN_CREATE = 0x80, 0x100  # of <sys/inotify.h>
_EVENT_BYTES = 2**16


class Arrivals:
    """Linux's inotify is silent on what another host writes, so it is relied on only while it tells of every file."""

    def __init__(self) -> None:
        self._library, self._poller = ctypes.CDLL(None), select.poll()
        has_inotify = hasattr(self._library, "inotify_init1")
        self._descriptor = self._library.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC) if has_inotify else -1
        if self._descriptor >= 0:
            weakref.finalize(self, os.close, self._descriptor)
            self._poller.register(self._descriptor, select.POLLIN)
        self._was_told = self.is_reliable = False

    def found_in(self, folder: Path) -> None:
        """Note that a look has found new files there. If the folder cannot be watched, its next ones come untold."""
        self.is_reliable = self._was_told or bool(self._poller.poll(0))
        if self._descriptor >= 0:
            self._library.inotify_add_watch(self._descriptor, os.fsencode(folder), _IN_CREATE | _IN_MOVED_TO)

    def wait(self, longest: float) -> None:
        """Until it is worth looking again, and for at most so many seconds."""
        seconds = min(longest, _LONGEST_SLEEP if self.is_reliable else POLL)
        self._was_told = bool(self._poller.poll(max(seconds, POLL) * 1000))
        if self._was_told:
            with suppress(BlockingIOError):
                os.read(self._descriptor, _EVENT_BYTES)
