"""Read and write GWF frame files, through LALFrame."""

import ctypes
import os
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import lal
import lalframe
import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.atomic import atomic_path
from rpstream.io.frames.gzipped import gzipped_vector
from rpstream.io.frames.integrity import require_intact
from rpstream.io.frames.structures import structures
from rpstream.io.frames.validity import invalid_channels
from rpstream.io.text import one_line, reading
from rpstream.times import NS_PER_SECOND

_LAL_TYPES = {
    "float64": "REAL8",
    "float32": "REAL4",
    "int16": "INT2",
    "int32": "INT4",
    "int64": "INT8",
    "uint16": "UINT2",
    "uint32": "UINT4",
    "uint64": "UINT8",
}
# Vector types are named by size and kind: 8R, 4S, 4U.
_VECTOR_KINDS = {"f": "R", "i": "S", "u": "U"}
_DTYPES = {
    getattr(lalframe, f"FRAMEU_FR_VECT_{dtype.itemsize}{_VECTOR_KINDS[dtype.kind]}"): dtype
    for dtype in map(np.dtype, _LAL_TYPES)
}
_library_lock = threading.RLock()


@dataclass(frozen=True)
class Series:
    """Evenly spaced `samples`, the first at GPS nanosecond `start_ns`."""

    start_ns: int
    sample_rate: float
    samples: NDArray

    @property
    def stop_ns(self) -> int:
        return self.start_ns + round(len(self.samples) * NS_PER_SECOND / self.sample_rate)


class FrameFile:
    """A GWF file that has passed its checksum. It stays open for as long as this object lives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path):
            # Without O_NONBLOCK, opening a pipe would wait for ever.
            self._descriptor = descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            weakref.finalize(self, os.close, descriptor)
            is_checked = require_intact(path, descriptor)
        with _library(f"{path}: cannot read the table of contents"):
            self._file = lalframe.FrameUFrFileOpen(_alias(descriptor), "r")
            contents = lalframe.FrameUFrTOCRead(self._file)
            if contents is None:
                raise InputError(f"{path}: the GWF file has no table of contents")
            self._starts_ns = [
                _frame_start_ns(contents, frame) for frame in range(lalframe.FrameUFrTOCQueryNFrame(contents))
            ]
            self.channels: list[str] = [
                getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, position)
                for kind in ("Adc", "Proc", "Sim")
                for position in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
            ]
            has_adc = lalframe.FrameUFrTOCQueryAdcN(contents) > 0
        self._is_simple = is_checked and len(self._starts_ns) == 1
        with reading(path):
            self._structures = structures(descriptor) if has_adc or self._is_simple else []
        self._invalid = invalid_channels(self._structures)

    def frames(self, channel: str) -> Iterator[tuple[int, Series]]:
        """The number and the samples of each frame that holds the channel, in order of time."""
        for frame in sorted(range(len(self._starts_ns)), key=self._starts_ns.__getitem__):
            if series := self.read(channel, frame):
                yield frame, series

    def read(self, channel: str, frame: int) -> Series | None:
        """None if this frame has no samples of the channel. Those that it marks as not valid are NaN."""
        if channel not in self.channels:
            return None
        if self._is_simple and (found := gzipped_vector(self._descriptor, self._structures, channel)):
            return Series(
                self._starts_ns[frame] + round(found.offset * NS_PER_SECOND), 1 / found.spacing, found.samples
            )
        # The high-level interface needs the data type in advance, and decompresses once more to tell it.
        with _library(f"{self.path}: cannot read channel {channel}"):
            try:
                vector = lalframe.FrameUFrChanRead(self._file, channel, frame)
            except RuntimeError as error:
                # The table of contents lists a channel even if only some of the frames hold it.
                if len(self._starts_ns) > 1 and "Wrong name" in str(error):
                    return None
                raise
            lalframe.FrameUFrChanVectorExpand(vector)
            dtype = _DTYPES.get(lalframe.FrameUFrChanVectorQueryType(vector))
            spacing = lalframe.FrameUFrChanVectorQueryDx(vector, 0)
            length = lalframe.FrameUFrChanVectorQueryNData(vector)
            size = lalframe.FrameUFrChanVectorQueryNBytes(vector)
            if length == 0:
                return None
            if dtype is None or not spacing > 0 or size != length * dtype.itemsize:
                raise InputError(f"{self.path}: channel {channel} is not a time series of real numbers")
            offset = lalframe.FrameUFrChanQueryTimeOffset(vector)
            offset += lalframe.FrameUFrChanVectorQueryStartX(vector, 0)
            samples = np.empty(length, dtype)
            pointer = lalframe.FrameUFrChanVectorQueryData(vector)
            pointer.disown()  # The memory belongs to `vector`; SWIG would report a leak.
            ctypes.memmove(samples.ctypes.data, int(pointer), size)
        if (frame, channel) in self._invalid:
            samples = np.full(length, np.nan, dtype if dtype.kind == "f" else float)
        return Series(self._starts_ns[frame] + round(offset * NS_PER_SECOND), 1 / spacing, samples)


def read_frame_file(path: Path, channels: Sequence[str]) -> dict[str, Series]:
    """Read channels, joined across all the frames of the file, each in its own data type.

    A channel that the file lacks is left out. A file that is absent, unfinished or damaged is an
    `InputError`, whichever channels are asked for.
    """
    file = FrameFile(Path(path))
    present = [channel for channel in channels if channel in file.channels]
    pieces = {channel: [series for _, series in file.frames(channel)] for channel in present}
    return {channel: _joined(path, channel, found) for channel, found in pieces.items() if found}


def write_frame_file(path: Path, series: Mapping[str, Series]) -> None:
    """Write one frame that spans all the series. Readers see the whole file or none of it."""
    path = Path(path)
    if not series or not all(len(one.samples) for one in series.values()):
        raise ValueError("a frame needs at least one channel, and samples in each")
    start_ns = min(one.start_ns for one in series.values())
    # LALFrame rounds a frame's start to a float, but keeps a channel's offset from a whole second exact.
    start = start_ns // NS_PER_SECOND
    duration = (max(one.stop_ns for one in series.values()) - start * NS_PER_SECOND) / NS_PER_SECOND
    with atomic_path(path) as partial, partial.open("w+b") as file:
        with _library(f"{path}: cannot write"):
            frame = lalframe.FrameNew(start, duration, "rpstream", 0, 0, 0)
            for channel, one in series.items():
                _add_channel(frame, channel, one)
            # `FrameWrite` would rename a file of its own; this one is finished when its handle is dropped.
            lalframe.FrameUFrameHWrite(lalframe.FrameUFrFileOpen(_alias(file.fileno()), "w"), frame)
        try:
            require_intact(path, file.fileno())
        except InputError as error:
            raise InputError(f"{path}: cannot write: the file came out short; is the disk full?") from error


def _frame_start_ns(contents: lalframe.FrameUFrTOC, frame: int) -> int:
    fraction, seconds = lalframe.FrameUFrTOCQueryGTimeModf(contents, frame)
    return int(seconds) * NS_PER_SECOND + round(fraction * NS_PER_SECOND)


def _joined(path: Path, channel: str, pieces: Sequence[Series]) -> Series:
    for before, after in pairwise(pieces):
        skipped = round((after.start_ns - before.stop_ns) * before.sample_rate / NS_PER_SECOND)
        if skipped or after.sample_rate != before.sample_rate:
            seconds = before.stop_ns // NS_PER_SECOND
            raise InputError(f"{path}: channel {channel} is not continuous at GPS {seconds}")
    return (
        pieces[0] if len(pieces) == 1 else replace(pieces[0], samples=np.concatenate([one.samples for one in pieces]))
    )


def _add_channel(frame: lalframe.FrameUFrameH, channel: str, series: Series) -> None:
    lal_type = _LAL_TYPES.get(series.samples.dtype.name)
    if lal_type is None:
        raise ValueError(f"channel {channel}: a frame cannot hold {series.samples.dtype}")
    epoch = lal.LIGOTimeGPS(*divmod(int(series.start_ns), NS_PER_SECOND))
    create = getattr(lal, f"Create{lal_type}TimeSeries")
    copy = create(channel, epoch, 0.0, 1 / series.sample_rate, lal.DimensionlessUnit, len(series.samples))
    copy.data.data[:] = series.samples
    getattr(lalframe, f"FrameAdd{lal_type}TimeSeriesProcData")(frame, copy)


def _alias(descriptor: int) -> str:
    """A name for an open file. The library would split its real name at spaces and expand wildcards."""
    return f"/dev/fd/{descriptor}"


@contextmanager
def _library(failure: str) -> Iterator[None]:
    """Keep LAL from printing, and report its errors as `failure`. Its verbosity is global, hence the lock."""
    with _library_lock:
        verbosity = lal.GetDebugLevel()
        lal.ClobberDebugLevel(verbosity & ~(lal.LALERRORBIT | lal.LALWARNINGBIT))
        try:
            yield
        except RuntimeError as error:
            raise InputError(f"{failure}: {one_line(error)}") from error
        finally:
            lal.ClobberDebugLevel(verbosity)
