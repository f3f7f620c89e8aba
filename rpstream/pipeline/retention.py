"""Remove old trigger files, but for their events and candidates and the data around those."""

from collections import deque
from contextlib import suppress
from pathlib import Path

from rpstream.errors import InputError, RpstreamError
from rpstream.io.results.excerpt import found_times, write_excerpt
from rpstream.io.strain.names import FileName, parse_name
from rpstream.io.table import filled_lines, parse_number
from rpstream.io.text import read_text

KEEP_LIST = "keep.txt"
"""GPS times, one a line, around which data are kept too. A network lists its candidates in its daemons'."""

_MOST_AT_ONCE = 64  # files, so that a first clean-up does not hold up the next file


class Retention:
    """It does nothing unless a limit is given. It runs in the thread that writes the files."""

    def __init__(self, directory: Path, days: float | None, gigabytes: float | None) -> None:
        self.alarm: str | None = None
        self._directory, self._is_on = directory, bool(days or gigabytes)
        self._seconds, self._bytes = 86400 * (days or float("inf")), 1e9 * (gigabytes or float("inf"))
        self._files: deque[tuple[FileName, Path, int]] = deque()
        self._earlier: list[float] = []  # the times found in the file removed last
        named = ((parse_name(path), path) for path in directory.glob("triggers/*/*-RPSTREAM-*.h5") if self._is_on)
        for _, path in sorted((name.start, path) for name, path in named if name):
            self.add(path)

    def add(self, path: Path) -> None:
        if self._is_on and (name := parse_name(path)) and not (self._files and self._files[-1][1] == path):
            with suppress(OSError):
                self._files.append((name, path, path.stat().st_size))

    def apply(self, now: int, coming: int) -> None:
        """`now` is the GPS second that the data have reached. The newest file stays, as its sequel is not known."""
        total, self.alarm = coming + sum(size for _, _, size in self._files), None
        for _ in range(min(len(self._files) - 1, _MOST_AT_ONCE)):
            name, path, size = self._files[0]
            if total <= self._bytes and now - name.start - name.duration <= self._seconds:
                return
            try:
                self._remove(path, self._files[1][1])
            except (OSError, RpstreamError) as error:
                self.alarm = f"an old trigger file was not removed: {error}"
            self._files.popleft()
            total -= size

    def _remove(self, path: Path, following: Path) -> None:
        if not path.exists():
            return
        own, later = found_times(path), []
        with suppress(RpstreamError):
            later = found_times(following)
        write_excerpt(
            path,
            self._directory / "kept" / path.parent.name / path.name,
            [*self._earlier, *own, *later, *self._listed()],
        )
        self._earlier = own
        path.unlink()
        with suppress(OSError):
            path.parent.rmdir()

    def _listed(self) -> list[float]:
        path = self._directory / KEEP_LIST
        if not path.exists():
            return []
        times = [parse_number(line.text.split()[0]) for line in filled_lines(read_text(path)) if not line.is_comment]
        if None in times:
            raise InputError(f"{path}: each line must begin with a GPS time")
        return [time for time in times if time is not None]
