"""The source of a replay: archived or simulated strain, piece by piece."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import numpy as np

from rpstream.elements.buffers import Gap, Strain, Veto
from rpstream.elements.sources.patching import NO_DATA, Patcher, joined_over_holes
from rpstream.errors import InputError
from rpstream.io.strain.archive import Archive
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.psd import Psd
from rpstream.noise.spans import Span, clipped
from rpstream.noise.timeline import CELL, Timeline, classify
from rpstream.noise.tracking import PsdTracker
from rpstream.stream.element import Buffer, Source

_PIECE = 16 * RATE
_FEWEST_SEGMENTS = 3


class TooLittleDataError(InputError):
    pass


@dataclass
class ArchiveSource(Source):
    archive: Archive
    start: int | None = None  # Search only from here. What comes before, within `look_back`, is history.
    stop: int | None = None
    look_back: int = 0
    pace: float | None = None  # Seconds of data to release at a time, in real time.

    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        origin = None
        for piece in self._pieces(self.look_back):
            if not self.pace or isinstance(piece, Gap) or piece.backlog:
                parts = [piece]
            else:
                parts = _split(piece, round(self.pace * RATE))
            if isinstance(piece, Strain):
                stop = piece.start + len(piece.samples) * RATE // piece.rate
                for first, last, flag in clipped(sorted(set(getattr(self.archive, "flags", ()))), piece.start, stop):
                    yield Veto(ifo=piece.ifo, start=first, stop=last, flag=flag)
            for part in parts:
                if self.pace and isinstance(part, Strain) and not part.backlog:
                    end = (part.start + len(part.samples) * RATE // part.rate) / RATE
                    origin = time.time() - part.start / RATE if origin is None else origin
                    finishing.wait(origin + end - time.time())
                    part = replace(part, arrived=origin + end)
                if finishing.is_set():
                    return
                yield part

    def first_psd(self, f_low: float, duration: float) -> Psd:
        """Look ahead, so that the search can begin with the data."""
        conditioning = Conditioning(self.archive.sample_rate, f_low)
        tracker, timeline, faults = PsdTracker(duration), None, set()
        for piece in self._pieces(0):
            timeline = timeline or Timeline(piece.start, 2 * _PIECE)
            if isinstance(piece, Gap):
                timeline.add_gap(piece.stop, piece.reason)
                continue
            if piece.hole:
                timeline.add_strain(piece.samples, conditioning, piece.hole)
                continue
            for span, strain in classify(piece.samples, piece.start, piece.rate):
                if span.label:
                    faults.add(span.label)
                    timeline.add_gap(span.stop, span.label)
                else:
                    timeline.add_strain(strain, conditioning)
            found = list(tracker.periodograms)
            tracker.update(timeline, piece.start)
            if len(tracker.periodograms) < len(found) >= _FEWEST_SEGMENTS:  # A long gap has cleared them.
                tracker.periodograms.clear()
                tracker.periodograms.extend(found)
                break
            if len(tracker.periodograms) == tracker.periodograms.maxlen:
                break
        if len(tracker.periodograms) < _FEWEST_SEGMENTS:
            cause = f" (some samples are {' or '.join(sorted(faults))})" if faults else ""
            raise TooLittleDataError(
                f"{self.archive.ifo} strain: too little usable data for a PSD{cause}; "
                "give 12 s or more in one stretch, or --psd"
            )
        return tracker.estimate(conditioning)

    def spans(self, look_back: int = 0) -> list[Span]:
        """What the archive covers of the time asked for, in samples at RATE."""
        covered = self._covered()
        first = covered[0].start if self.start is None else self.start - look_back
        return clipped(covered, first, covered[-1].stop if self.stop is None else self.stop)

    def _covered(self) -> list[Span]:
        cell = self.archive.sample_rate * CELL // RATE
        return [Span(-(-first // cell) * CELL, last // cell * CELL) for first, last in self.archive.segments]

    def _pieces(self, look_back: int) -> Iterator[Strain | Gap]:
        archive, spans = self.archive, joined_over_holes(self.spans(look_back))
        patcher = Patcher(archive, self._covered())
        now = spans[0].start
        begin = now if self.start is None else self.start
        for span in spans:
            for first, last in [(now, min(begin, span.start)), (max(now, begin), span.start)]:
                if first < last:
                    yield Gap(ifo=archive.ifo, start=first, stop=last, reason=NO_DATA, backlog=first < begin)
            now = span.start
            while now < span.stop:
                stop = min((now // _PIECE + 1) * _PIECE, span.stop, begin if now < begin else span.stop)
                for part, samples in patcher.pieces(now, stop):
                    stamp: dict[str, Any] = {"ifo": archive.ifo, "start": part.start, "backlog": now < begin}
                    if samples is None:
                        yield Gap(**stamp, stop=part.stop, reason=NO_DATA)
                    else:
                        yield Strain(**stamp, rate=archive.sample_rate, samples=samples, hole=part.label)
                now = stop


def _split(strain: Strain, length: int) -> list[Strain | Gap]:
    """At each multiple of `length` since the GPS epoch."""
    offsets = np.arange(-strain.start % length or length, len(strain.samples) * RATE // strain.rate, length)
    parts = np.split(strain.samples, offsets * strain.rate // RATE)
    return [
        replace(strain, start=strain.start + int(offset), samples=samples)
        for offset, samples in zip([0, *offsets], parts, strict=True)
    ]
