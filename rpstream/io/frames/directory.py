"""The frame files of one detector in a directory, and its subfolders, that another program fills."""

import bisect
import os
import time
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from rpstream.io.frames.arrivals import Arrivals
from rpstream.io.strain.names import FileName, detector_in, parse_name
from rpstream.times import gps_now

FURTHEST_AHEAD = 3600
"""Seconds beyond this machine's clock from which data are taken for misdated."""

_SETTLED = 0.05  # Seconds after which a change to a directory is sure to show in its modification time.
_RESCAN, _ACTIVE = 1.0, 60.0  # A folder that has not changed for the second time is only looked at every first.
_DEEPEST = 4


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


@dataclass
class _Folder:
    depth: int
    names: set[str] = field(default_factory=set)
    modified: float | None = None
    scanned: float = 0.0
    checked: float = 0.0


class FrameDirectory:
    """Knows frames by name only. `waiting` holds those seen and not yet taken, oldest first."""

    def __init__(self, directory: Path, pattern: str, ifo: str) -> None:
        self.waiting: list[Frame] = []
        self.arrivals = Arrivals()
        self._pattern, self._ifo = pattern, ifo
        self._folders = {directory: _Folder(0)}

    def refresh(self) -> list[str]:
        """Returns why each new file that matches the pattern cannot be used."""
        now, refused, paths = time.time(), [], list(self._folders)
        for path in paths:  # It grows as subfolders are found.
            folder = self._folders[path]
            for name in self._new_names(path, folder, now):
                parts = parse_name(name)
                if name.startswith(".") or (parts and self._is_another_detectors(name, parts)):
                    continue
                if not (parts and parts.duration and fnmatch(name, self._pattern)):
                    if folder.depth < _DEEPEST and os.path.isdir(path / name):  # noqa: PTH112 (`is_dir` may raise)
                        paths += [] if path / name in self._folders else [path / name]
                        self._folders.setdefault(path / name, _Folder(folder.depth + 1))
                    elif name.endswith(".gwf") and fnmatch(name, self._pattern):
                        refused.append(f"{path / name}: its name gives no GPS start and duration")
                elif parts.start + parts.duration > gps_now() + FURTHEST_AHEAD:
                    refused.append(f"{path / name}: it is dated over an hour ahead of this machine's clock")
                else:
                    bisect.insort(self.waiting, Frame(parts.start, parts.start + parts.duration, path / name))
        return refused

    def _is_another_detectors(self, name: str, parts: FileName) -> bool:
        """A site may have several, such as E1, E2 and E3."""
        site, named = self._ifo[0], detector_in(name) or self._ifo
        is_neighbours = named != self._ifo and named[0] == site and named in parts.description
        return site not in parts.observatory or is_neighbours

    def _new_names(self, path: Path, folder: _Folder, now: float) -> set[str]:
        is_active = not folder.depth or folder.modified is None or now - folder.modified < _ACTIVE
        if not is_active and now - folder.checked < _RESCAN:
            return set()
        folder.checked = now
        try:
            modified = path.stat().st_mtime
            is_known = modified == folder.modified and abs(folder.scanned - modified) > _SETTLED
            if is_known and (not is_active or now - folder.scanned < _RESCAN):
                return set()
            names = set(os.listdir(path))  # noqa: PTH208 (making paths would cost more than the scan)
        except OSError:  # A directory that has gone may come back; until then it is silent.
            if folder.depth and not os.path.isdir(path):  # noqa: PTH112
                del self._folders[path]
                self._folders.get(path.parent, folder).names.discard(path.name)
            return set()
        new, folder.names, folder.modified, folder.scanned = names - folder.names, names, modified, now
        if new and (not folder.depth or now - modified < _ACTIVE):
            self.arrivals.found_in(path)
        return new
