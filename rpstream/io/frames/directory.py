"""The frame files of one detector in a directory that another program fills."""

import bisect
import os
import time
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from rpstream.io.strain.names import parse_name
from rpstream.times import gps_now

_FURTHEST_AHEAD = 3600
_SETTLED = 0.05  # Seconds after which a change to a directory is sure to show in its modification time.
_RESCAN = 1.0


class Frame(NamedTuple):
    """`start` and `stop` are the GPS seconds that the name promises."""

    start: int
    stop: int
    path: Path

    def arrived(self) -> float | None:
        """Unix time, or None if the file has vanished."""
        try:
            return self.path.stat().st_ctime
        except OSError:
            return None


class FrameDirectory:
    """Knows frames by name only. `waiting` holds those seen and not yet taken, oldest first."""

    def __init__(self, directory: Path, pattern: str, ifo: str) -> None:
        self.waiting: list[Frame] = []
        self.misdated = 0
        self._directory, self._pattern, self._site = directory, pattern, ifo[0]
        self._names: set[str] = set()
        self._scanned = self._modified = 0.0

    def refresh(self) -> None:
        now = time.time()
        try:
            modified = self._directory.stat().st_mtime
            if (
                modified == self._modified
                and abs(self._scanned - modified) > _SETTLED
                and now - self._scanned < _RESCAN
            ):
                return
            names = set(os.listdir(self._directory))  # noqa: PTH208 (making paths would cost more than the scan)
        except OSError:
            return  # A directory that has gone may come back; until then it is silent.
        self._scanned, self._modified = now, modified
        for name in names - self._names:
            parts = parse_name(name)
            if parts and parts.duration and self._site in parts.observatory and fnmatch(name, self._pattern):
                # Time never runs backwards, so one frame from the future would end the search for good.
                if parts.start + parts.duration > gps_now() + _FURTHEST_AHEAD:
                    self.misdated += 1
                else:
                    bisect.insort(
                        self.waiting, Frame(parts.start, parts.start + parts.duration, self._directory / name)
                    )
        self._names = names
