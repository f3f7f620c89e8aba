"""One detector's strain across many files, read as a single series."""

import hashlib
import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.frames.quality import NOT_OBSERVING
from rpstream.io.strain.channels import listed
from rpstream.io.strain.recording import Reader, Recording, Span
from rpstream.noise.simulation import ColouredNoise
from rpstream.noise.spans import Span as Flagged

_OPEN_DATA_CHANNEL = re.compile(r"..:(LOSC|GWOSC)-\w*STRAIN")  # Its name changes with the release and the rate.
_SECONDS_HASHED_AT_ONCE = 64


class Archive(Protocol):
    """One detector's strain. Positions are samples since the GPS epoch."""

    @property
    def ifo(self) -> str: ...
    @property
    def sample_rate(self) -> int: ...
    @property
    def segments(self) -> Sequence[tuple[int, int]]: ...
    def read(self, start: int, stop: int) -> NDArray[np.float64]: ...


def single_rate_parts(archive: Archive) -> list[Archive]:
    """An archive for each sample rate of the strain. No two have the same time, but they may take turns."""
    parts = list(getattr(archive, "parts", ()))
    return parts if len(parts) > 1 else [archive]


def identity(archive: Archive, start_s: float, stop_s: float) -> str:
    """A fingerprint of the data between two GPS times, which data at other times do not change.

    An archive describes that span in its `provenance(start_s, stop_s)`. If it cannot, its samples are hashed.
    """
    digest = hashlib.sha256(archive.ifo.encode())
    for part in single_rate_parts(archive):
        rate = part.sample_rate
        if covered := _within(part.segments, math.floor(start_s * rate), math.ceil(stop_s * rate)):
            digest.update(_spelled([rate, covered, _provenance(part, covered, start_s, stop_s)]).encode())
    return digest.hexdigest()


def _provenance(part: Archive, covered: list[Span], start_s: float, stop_s: float) -> object:
    # A wrapper that alters the samples may hand on the attributes of what it wraps, so the class is asked.
    if provenance := getattr(type(part), "provenance", None):
        return provenance(part, start_s, stop_s)
    if type(part) is ColouredNoise:
        return [part.psd.frequencies, part.psd.values, part.seed]
    digest, step = hashlib.sha256(), _SECONDS_HASHED_AT_ONCE * part.sample_rate
    for start, stop in covered:
        for first in range(start, stop, step):
            digest.update(part.read(first, min(first + step, stop)).tobytes())
    return digest.hexdigest()


def _spelled(value: object) -> str:
    """Equal values are spelled alike in every process, which their pickles are not."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(value.tobytes()).hexdigest()
    if is_dataclass(value):
        return type(value).__name__ + _spelled([getattr(value, one.name) for one in fields(value) if one.init])
    if isinstance(value, Mapping):
        return _spelled(sorted(value.items()))
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{','.join(map(_spelled, value))}]"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _within(segments: Sequence[tuple[int, int]], start: int, stop: int) -> list[Span]:
    """The parts of sorted, disjoint `segments` that lie between `start` and `stop`."""
    first = bisect_right(segments, start, key=lambda span: span[1])
    last = bisect_left(segments, stop, key=lambda span: span[0])
    return [Span(max(low, start), min(high, stop)) for low, high in segments[first:last]]


class StrainArchive:
    """Files of one sample rate. All positions are sample indices since the GPS epoch, at `sample_rate`.

    `segments` are the spans that files cover, merged and in order; samples within them may still be NaN.
    `channel` is None where no file names one. An archive can be pickled, and opens nothing until it is read.
    `only` confines it to some of the time that the files cover.
    """

    def __init__(self, recordings: Iterable[Recording], only: Sequence[Span] | None = None) -> None:
        self._recordings = sorted(recordings, key=lambda recording: (recording.start, recording.path))
        self.ifo = self._recordings[0].ifo
        self.sample_rate = self._recordings[0].sample_rate
        self.channel = common_channel(self._recordings)
        covered = segmentlist(segment(*span) for one in self._recordings for span in one.spans).coalesce()
        self.segments = [Span(*span) for span in only or covered]
        self.start, self.stop = self.segments[0].start, self.segments[-1].stop
        # Unlike the stops themselves, their running maximum is sorted even if one file lies within another.
        self._furthest_stops = list(accumulate((one.stop for one in self._recordings), max))
        self._readers: dict[int, Reader] = {}
        self.scale = 1.0  # Samples are multiplied by it.
        # Both are those around the latest read, in samples at RATE.
        self.flags: list[Flagged] = []
        self.not_observing: list[Flagged] = []  # where a state vector has made the samples NaN

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_readers": {}, "flags": [], "not_observing": []}

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        """Exactly `stop - start` samples, NaN where there are no usable data.

        Where files overlap, the one that starts first is used, and later ones fill its NaNs.
        """
        samples, flags = np.full(stop - start, np.nan), list[Flagged]()
        readers = self._readers
        for low, high in _within(self.segments, start, stop):
            for number in self._numbers(low, high):
                recording, target = self._recordings[number], samples[low - start : high - start]
                reader = _fill(target, low, recording, readers.pop(number, None), flags)
                if reader and recording.stop > high:
                    readers[number] = reader
        # Only a file that reaches into the next piece is worth keeping open.
        self._readers = {number: readers[number] for number in self._numbers(stop, stop + 1) if number in readers}
        self.flags = [flag for flag in flags if flag.label != NOT_OBSERVING]
        self.not_observing = [flag for flag in flags if flag.label == NOT_OBSERVING]
        return samples if self.scale == 1 else samples * self.scale

    def provenance(self, start_s: float, stop_s: float) -> object:
        start, stop = math.floor(start_s * self.sample_rate), math.ceil(stop_s * self.sample_rate)
        nearby = (self._recordings[number] for number in self._numbers(start, stop))
        return [self.scale, [one.provenance for one in nearby if _within(one.spans, start, stop)]]

    def _numbers(self, start: int, stop: int) -> range:
        """Of the recordings that may reach into a span."""
        first = bisect_right(self._furthest_stops, start)
        return range(first, bisect_left(self._recordings, stop, key=lambda recording: recording.start))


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


def common_channel(recordings: Sequence[Recording]) -> str | None:
    """The channel of one detector's files. Those that name none go with any."""
    named = {one.channel: one.path for one in recordings if one.channel}
    if len(named) > 1 and not all(map(_OPEN_DATA_CHANNEL.fullmatch, named)):
        raise InputError(
            f"{list(named.values())[-1]}: the {recordings[0].ifo} files hold different strain channels: "
            f"{listed(list(named))}; choose with --channel"
        )
    return next(iter(named), None)
