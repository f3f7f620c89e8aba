"""The source of a replay: archived or simulated strain, piece by piece."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import numpy as np

from rpstream.elements.buffers import DELAY, Gap, Strain, Veto
from rpstream.elements.refresher import NewStretch
from rpstream.elements.sources.look_ahead import LookAhead, NoPsdError, TooLittleDataError
from rpstream.elements.sources.patching import NO_DATA, Patcher, joined
from rpstream.io.strain.archive import Archive, single_rate_parts
from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd
from rpstream.noise.spans import FOR_EVER, Span, clipped
from rpstream.noise.timeline import CELL
from rpstream.stream.element import Buffer, Source

log = logging.getLogger(__name__)

NEW_RATE = "sample rate changed"

_PIECE = 16 * RATE


@dataclass
class ArchiveSource(Source):
    archive: Archive
    start: int | None = None  # Search only from here. What comes before, within `look_back`, is history.
    stop: int | None = None
    look_back: int = 0
    pace: float | None = None  # Seconds of data to release at a time, in real time.
    look_ahead: LookAhead | None = None  # gives each stretch after the first a PSD of its own
    stride: int = RATE  # samples

    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        origin, finder = None, self.look_ahead and self.look_ahead.finder()
        for piece, flags in self._flagged_pieces(self.look_back):
            if self.look_ahead and finder and finder.is_new(piece):
                ahead = replace(self, start=piece.start)._pieces()
                psd = self.look_ahead.later_psd(ahead, f"{piece.ifo} strain from GPS {piece.start // RATE}")
                yield NewStretch(ifo=piece.ifo, start=piece.start, psd=vars(psd) if psd else None)
            if not self.pace or isinstance(piece, Gap) or piece.backlog:
                parts = [piece]
            else:
                parts = _split(piece, round(self.pace * RATE))
            for first, last, flag in flags:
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
        return self._psd_of(LookAhead(f_low, duration))

    def opening_psd(self) -> Psd | None:
        """That of the first stretch. None if it is too short for one, unless all the stretches are."""
        assert self.look_ahead
        try:
            return self._psd_of(self.look_ahead)
        except TooLittleDataError:
            finder = self.look_ahead.finder()
            for piece in filter(finder.is_new, self._pieces()):
                with suppress(TooLittleDataError):
                    replace(self, start=piece.start)._psd_of(self.look_ahead)
                    log.warning("%s strain: its first stretch is too short for a PSD, and is not searched", piece.ifo)
                    return None
            raise

    def spans(self, look_back: int = 0) -> list[Span]:
        """What the archive covers of the time asked for, in samples at RATE."""
        return self._asked_for(_covered(self.archive), look_back)

    def _psd_of(self, look_ahead: LookAhead) -> Psd:
        try:
            return look_ahead.measured(self._pieces())
        except NoPsdError as error:
            advice = "; give 12 s or more in one stretch, or --psd" * isinstance(error, TooLittleDataError)
            raise type(error)(f"{self.archive.ifo} strain: {error}{advice}") from None

    def _asked_for(self, spans: list[Span], look_back: int) -> list[Span]:
        first = -FOR_EVER if self.start is None else self.start - look_back
        return clipped(spans, first, FOR_EVER if self.stop is None else self.stop)

    def _pieces(self) -> Iterator[Strain | Gap]:
        return (piece for piece, _ in self._flagged_pieces(0))

    def _flagged_pieces(self, look_back: int) -> Iterator[tuple[Strain | Gap, list[Span]]]:
        ifo, runs = self.archive.ifo, []
        for part in single_rate_parts(self.archive):
            patcher = Patcher(part, covered := _covered(part))
            runs += [(span, patcher) for span in joined(self._asked_for(covered, look_back))]
        runs.sort(key=lambda run: run[0])
        now, rate = runs[0][0].start, runs[0][1].rate
        begin = now if self.start is None else self.start
        for span, patcher in runs:
            # No stride may hold two rates: the old one is searched to its end before the filter is replaced.
            flushed = -(-(now + DELAY) // self.stride) * self.stride if patcher.rate != rate else now
            for stop, reason in (span.start, NO_DATA), (min(flushed, span.stop), NEW_RATE):
                for first, last in [(now, min(begin, stop)), (max(now, begin), stop)]:
                    if first < last:
                        yield Gap(ifo=ifo, start=first, stop=last, reason=reason, backlog=first < begin), []
                now = max(now, stop)
            while now < span.stop:
                stop = min((now // _PIECE + 1) * _PIECE, span.stop, begin if now < begin else span.stop)
                yield from self._read(patcher, Span(now, stop), is_backlog=now < begin)
                now, rate = stop, patcher.rate

    def _read(self, patcher: Patcher, span: Span, is_backlog: bool) -> Iterator[tuple[Strain | Gap, list[Span]]]:
        parts, flags = patcher.pieces(span.start, span.stop)
        for part, samples in parts:
            stamp: dict[str, Any] = {"ifo": self.archive.ifo, "start": part.start, "backlog": is_backlog}
            if samples is None:
                yield Gap(**stamp, stop=part.stop, reason=part.label), []
            else:
                strain = Strain(**stamp, rate=patcher.rate, samples=samples, hole=part.label)
                yield strain, clipped(flags, part.start, part.stop)


def _covered(archive: Archive) -> list[Span]:
    cell = archive.sample_rate * CELL // RATE
    return [Span(-(-first // cell) * CELL, last // cell * CELL) for first, last in archive.segments]


def _split(strain: Strain, length: int) -> list[Strain | Gap]:
    """At each multiple of `length` since the GPS epoch."""
    offsets = np.arange(-strain.start % length or length, len(strain.samples) * RATE // strain.rate, length)
    parts = np.split(strain.samples, offsets * strain.rate // RATE)
    return [
        replace(strain, start=strain.start + int(offset), samples=samples)
        for offset, samples in zip([0, *offsets], parts, strict=True)
    ]
