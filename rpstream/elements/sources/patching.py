"""Find the short holes of an archive, and fill them from the strain on both sides."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from rpstream.io.frames.quality import NOT_OBSERVING, spans_of
from rpstream.io.strain.archive import Archive
from rpstream.noise.conditioning import RATE
from rpstream.noise.holes import LONGEST_HOLE, REACH, filled
from rpstream.noise.spans import Span, clipped, complement
from rpstream.noise.timeline import classify

NO_DATA = "no data"

_LONGEST, _CONTEXT, _LEAST_CONTEXT = round(LONGEST_HOLE * RATE), (10 + 2 * REACH) * RATE, RATE
_MOST_HOLES = 16  # in a piece, or around a hole

Part = tuple[Span, NDArray[np.float64] | None]


def joined(spans: list[Span], longest_gap: int = _LONGEST) -> list[Span]:
    """Sorted `spans`, joined over short gaps: by default, those that can be filled."""
    runs = spans[:1]
    for span in spans[1:]:
        runs.append(Span(runs.pop().start, span.stop) if span.start - runs[-1].stop <= longest_gap else span)
    return runs


class Patcher:
    """`covered` are the spans that the archive has files for."""

    def __init__(self, archive: Archive, covered: list[Span]) -> None:
        self._archive, self._covered = archive, covered
        self._fillings: dict[Span, NDArray[np.float64] | None] = {}  # A hole in two pieces is filled once.

    @property
    def rate(self) -> int:
        return self._archive.sample_rate

    def pieces(self, start: int, stop: int) -> tuple[list[Part], list[Span]]:
        """The parts of a span, in order, and the archive's flags around it.

        A part with a label is a hole, and has its filling, or else it is a gap for that reason, and has no samples.
        """
        samples, rate = self._read(start, stop), self.rate
        # Filling a hole reads again, which replaces both.
        flags = sorted(set(getattr(self._archive, "flags", ())))
        not_observing = _ruled_out(samples, start, rate, getattr(self._archive, "not_observing", ()))
        self._fillings = {hole: values for hole, values in self._fillings.items() if hole.stop > start}
        faults = self._faults(samples, start)
        for hole in faults if len(faults) <= _MOST_HOLES else ():
            if hole.stop - hole.start <= _LONGEST and not clipped(sorted(self._fillings), hole.start, hole.stop):
                self._fill_around(hole)
        holes = {hole: values for hole, values in sorted(self._fillings.items()) if values is not None}
        parts: list[Part] = []
        for hole, values in holes.items():
            for span in clipped([hole], start, stop):
                span = span._replace(label=NOT_OBSERVING) if clipped(not_observing, *span[:2]) else span
                parts.append((span, values[(span.start - hole.start) * rate // RATE :][: _samples(span, rate)]))
        for rest in complement([span for span, _ in parts], start, stop):
            covered = clipped(self._covered, rest.start, rest.stop)
            present = [span for one in covered for span in complement(not_observing, one.start, one.stop)]
            parts += [
                (span, samples[(span.start - start) * rate // RATE :][: _samples(span, rate)]) for span in present
            ]
            parts += [(span, None) for one in covered for span in clipped(not_observing, one.start, one.stop)]
            parts += [(span._replace(label=NO_DATA), None) for span in complement(covered, rest.start, rest.stop)]
        return sorted(parts, key=lambda part: part[0]), flags

    def _read(self, start: int, stop: int) -> NDArray[np.float64]:
        rate = self._archive.sample_rate
        samples = self._archive.read(start * rate // RATE, stop * rate // RATE)
        for span in complement(clipped(self._covered, start, stop), start, stop):
            samples[(span.start - start) * rate // RATE : (span.stop - start) * rate // RATE] = np.nan
        return samples

    def _faults(self, samples: NDArray[np.float64], start: int) -> list[Span]:
        """Neighbours of different kinds are one."""
        spans = (span for span, _ in classify(samples, start, self._archive.sample_rate))
        runs = [list(run) for is_fault, run in groupby(spans, lambda span: bool(span.label)) if is_fault]
        faults = [Span(run[0].start, run[-1].stop, run[0].label) for run in runs]
        return [one if clipped(self._covered, one.start, one.stop) else one._replace(label=NO_DATA) for one in faults]

    def _fill_around(self, seen: Span) -> None:
        rate = self._archive.sample_rate
        first = max(seen.start - _CONTEXT, self._covered[0].start)
        last = min(seen.stop + _CONTEXT, self._covered[-1].stop)
        faults = self._faults(samples := self._read(first, last), first)
        hole = next((one for one in faults if one.start < seen.stop and seen.start < one.stop), seen)
        # The context ends at the nearest fault on each side that cannot be filled.
        walls = [one for one in faults if one.stop - one.start > _LONGEST or one.start == first or one.stop == last]
        low = max([first, *(one.stop for one in walls if one.start <= hole.start)])
        high = min([last, *(one.start for one in walls if one.stop >= hole.stop)])
        within, self._fillings[hole] = clipped(faults, low, high), None
        if not low + _LEAST_CONTEXT <= hole.start < hole.stop <= high - _LEAST_CONTEXT or len(within) > _MOST_HOLES:
            return
        strain = samples[(low - first) * rate // RATE : (high - first) * rate // RATE]
        places = {one: slice((one.start - low) * rate // RATE, (one.stop - low) * rate // RATE) for one in within}
        for place in places.values():
            strain[place] = np.nan
        if hole in places and (result := filled(strain, list(places.values()), places[hole], rate)) is not None:
            self._fillings[hole] = result[places[hole]].copy()


def _samples(span: Span, rate: int) -> int:
    return (span.stop - span.start) * rate // RATE


def _ruled_out(samples: NDArray[np.float64], start: int, rate: int, not_observing: Sequence[Span]) -> list[Span]:
    """Of the spans that a state vector rules out, what no other file has filled, in whole cells."""
    if not not_observing:
        return []
    stop, is_off = start + len(samples) * RATE // rate, np.zeros(len(samples), bool)
    for span in clipped(not_observing, start, stop):
        is_off[(span.start - start) * rate // RATE : (span.stop - start) * rate // RATE] = True
    return spans_of(is_off & np.isnan(samples), start, stop, NOT_OBSERVING)
