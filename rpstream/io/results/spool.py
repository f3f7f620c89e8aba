"""A daemon's last minutes of strides, on disk, for a network that has to catch up."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgpack

from rpstream.io.results.journal import JOURNAL_RESERVE, Frames
from rpstream.times import NS_PER_SECOND

VERSION = 1

_FILE_NS = 32 * NS_PER_SECOND
_MOST_STRIDES, _MOST_BYTES = 64, 2**24  # in one reply


class Stride(NamedTuple):
    stop_ns: int
    psd: Frames  # the one in use, if it is new or this is the first of a file
    messages: list[Frames]


class Spool:
    """It is a cache: what is damaged, or of another version, is passed over."""

    def __init__(self, folder: Path, seconds: float) -> None:
        self.alarm: str | None = None
        self._folder, self._keep_ns = folder, round(seconds * NS_PER_SECOND)
        self._file: BinaryIO | None = None
        self._began_ns = 0
        self._psd: Frames = []

    def add(self, start_ns: int, stride: Stride) -> None:
        self._psd = stride.psd or self._psd
        try:
            if not self._file or start_ns >= self._began_ns + _FILE_NS:
                self._file, stride = self._next_file(start_ns), stride._replace(psd=self._psd)
            record = memoryview(msgpack.packb(stride))
            while record:
                record = record[self._file.write(record) :]
            self.alarm = None
        except OSError as error:
            self.close()
            self.alarm = f"recent strides are not kept: {error.strerror or error}"

    def after(self, time_ns: int) -> list[Frames]:
        """The messages of the first strides that end after a time, led by their PSD."""
        files, found, psd, size, count = self._files(), [], list[bytes](), 0, 0
        # The files of a run that was repeated after a crash overlap, so a few earlier ones are read too.
        first = max(0, sum(start_ns <= time_ns for start_ns, _ in files) - 3)
        for stride in (stride for _, path in files[first:] for stride in _strides(path)):
            psd = stride.psd or psd
            if stride.stop_ns > time_ns:
                found += [psd] * bool(psd) + stride.messages
                time_ns, psd, count = stride.stop_ns, [], count + 1
                size += sum(len(frame) for frames in stride.messages for frame in frames)
                if count == _MOST_STRIDES or size > _MOST_BYTES:
                    break
        return found

    def clear(self) -> None:
        self.close()
        for _, path in self._files():
            with suppress(OSError):
                path.unlink()

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def _next_file(self, start_ns: int) -> BinaryIO:
        self.close()
        self._folder.mkdir(exist_ok=True)
        for _, path in [file for file in self._files() if file[0] < start_ns - self._keep_ns][:-1]:
            path.unlink(missing_ok=True)
        if shutil.disk_usage(self._folder).free < JOURNAL_RESERVE:
            raise OSError("the disk is nearly full")
        self._began_ns, taken = start_ns, sum(began_ns == start_ns for began_ns, _ in self._files())
        return (self._folder / f"{start_ns}-{taken}.v{VERSION}").open("wb", buffering=0)

    def _files(self) -> list[tuple[int, Path]]:
        named = ((path.name.partition("-")[0], path) for path in self._folder.glob(f"*-*.v{VERSION}"))
        return sorted((int(start), path) for start, path in named if start.isdecimal())


def _strides(path: Path) -> Iterator[Stride]:
    """Those before any damage."""
    with suppress(OSError, ValueError, TypeError, msgpack.UnpackException), path.open("rb") as file:
        for stop_ns, psd, messages in msgpack.Unpacker(file, max_buffer_size=path.stat().st_size + _MOST_BYTES):
            if type(stop_ns) is not int or type(messages) is not list or not all(map(_are_frames, [psd, *messages])):
                return
            yield Stride(stop_ns, psd, messages)


def _are_frames(frames: object) -> bool:
    return type(frames) is list and all(type(frame) is bytes for frame in frames)
