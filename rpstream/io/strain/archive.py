"""One detector's strain across many files, read as a single series."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.strain.channels import listed
from rpstream.io.strain.recording import Reader, Recording, Span
from rpstream.noise.spans import Span as Flagged


class Archive(Protocol):
    """One detector's strain. Positions are samples since the GPS epoch."""

    @property
    def ifo(self) -> str: ...
    @property
    def sample_rate(self) -> int: ...
    @property
    def segments(self) -> Sequence[tuple[int, int]]: ...
    def read(self, start: int, stop: int) -> NDArray[np.float64]: ...


class StrainArchive:
    """All positions are sample indices since the GPS epoch, at `sample_rate`.

    `segments` are the spans that files cover, merged and in order; samples within them may still be NaN.
    `channel` is None where no file names one. An archive can be pickled, and opens nothing until it is read.
    """

    def __init__(self, recordings: Iterable[Recording]) -> None:
        self._recordings = sorted(recordings, key=lambda recording: (recording.start, recording.path))
        _require_alike(self._recordings)
        self.ifo = self._recordings[0].ifo
        self.sample_rate = self._recordings[0].sample_rate
        self.channel = next((one.channel for one in self._recordings if one.channel), None)
        covered = segmentlist(segment(*span) for one in self._recordings for span in one.spans).coalesce()
        self.segments = [Span(*span) for span in covered]
        self.start, self.stop = self.segments[0].start, self.segments[-1].stop
        # Unlike the stops themselves, their running maximum is sorted even if one file lies within another.
        self._furthest_stops = list(accumulate((one.stop for one in self._recordings), max))
        self._readers: dict[int, Reader] = {}
        self.scale = 1.0  # Samples are multiplied by it.
        self.flags: list[Flagged] = []  # those around the latest read, in samples at RATE

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_readers": {}, "flags": []}

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        """Exactly `stop - start` samples, NaN where there are no usable data.

        Where files overlap, the one that starts first is used, and later ones fill its NaNs.
        """
        samples = np.full(stop - start, np.nan)
        earlier_readers, self._readers, self.flags = self._readers, {}, []
        first = bisect_right(self._furthest_stops, start)
        last = bisect_left(self._recordings, stop, key=lambda recording: recording.start)
        for number in range(first, last):
            recording = self._recordings[number]
            reader = _fill(samples, start, recording, earlier_readers.pop(number, None), self.flags)
            # Only a file that reaches into the next piece is worth keeping open.
            if reader and recording.stop > stop:
                self._readers[number] = reader
        return samples if self.scale == 1 else samples * self.scale


def _fill(
    samples: NDArray[np.float64], start: int, recording: Recording, reader: Reader | None, flags: list[Flagged]
) -> Reader | None:
    """Replace the NaNs in `samples` from one file, and add to `flags`. Returns its reader, if it was needed."""
    stop = start + len(samples)
    first = bisect_right(recording.spans, start, key=lambda span: span.stop)
    last = bisect_left(recording.spans, stop, key=lambda span: span.start)
    for number in range(first, last):
        span = recording.spans[number]
        low, high = max(start, span.start), min(stop, span.stop)
        target = samples[low - start : high - start]
        wanted = np.isnan(target)
        if wanted.any():
            reader = reader or recording.open()
            values = reader(number, low - span.start, high - span.start)
            if len(values) != len(target):
                raise InputError(f"{recording.path}: the file changed while it was being searched")
            np.copyto(target, values, where=wanted & np.isfinite(values))
            flags += reader.flags(number)
    return reader


def _require_alike(recordings: list[Recording]) -> None:
    first = recordings[0]
    named = {one.channel: one.path for one in recordings if one.channel}
    if len(named) > 1:
        raise InputError(
            f"{list(named.values())[-1]}: the {first.ifo} files hold different strain channels: "
            f"{listed(list(named))}; choose with --channel"
        )
    for other in recordings:
        if other.sample_rate != first.sample_rate:
            raise InputError(
                f"{other.path}: the {first.ifo} sample rate is {other.sample_rate} Hz, but "
                f"{first.sample_rate} Hz in {first.path}; search them separately"
            )
