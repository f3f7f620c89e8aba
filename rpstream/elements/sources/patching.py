"""Find the short holes of an archive, and fill them from the strain on both sides."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from rpstream.io.strain.archive import Archive
from rpstream.noise.conditioning import RATE
from rpstream.noise.holes import LONGEST_HOLE, REACH, filled
from rpstream.noise.spans import Span, clipped, complement
from rpstream.noise.timeline import classify

NO_DATA = "no data"

_LONGEST, _CONTEXT, _LEAST_CONTEXT = round(LONGEST_HOLE * RATE), (10 + 2 * REACH) * RATE, RATE
_MOST_HOLES = 16  # in a piece, or around a hole


def joined_over_holes(spans: list[Span]) -> list[Span]:
    joined = spans[:1]
    for span in spans[1:]:
        joined.append(Span(joined.pop().start, span.stop) if span.start - joined[-1].stop <= _LONGEST else span)
    return joined


class Patcher:
    """`covered` are the spans that the archive has files for."""

    def __init__(self, archive: Archive, covered: list[Span]) -> None:
        self._archive, self._covered = archive, covered
        self._fillings: dict[Span, NDArray[np.float64] | None] = {}  # A hole in two pieces is filled once.

    def pieces(self, start: int, stop: int) -> Iterator[tuple[Span, NDArray[np.float64] | None]]:
        """A span with a label is a hole, and has its filling. One without samples has no file."""
        samples, rate = self._read(start, stop), self._archive.sample_rate
        self._fillings = {hole: values for hole, values in self._fillings.items() if hole.stop > start}
        faults = self._faults(samples, start)
        for hole in faults if len(faults) <= _MOST_HOLES else ():
            if hole.stop - hole.start <= _LONGEST and not clipped(sorted(self._fillings), hole.start, hole.stop):
                self._fill_around(hole)
        holes = {hole: values for hole, values in sorted(self._fillings.items()) if values is not None}
        parts: list[tuple[Span, NDArray[np.float64] | None]] = []
        for hole, values in holes.items():
            for span in clipped([hole], start, stop):
                parts.append((span, values[(span.start - hole.start) * rate // RATE :][: _samples(span, rate)]))
        for rest in complement([span for span, _ in parts], start, stop):
            present = clipped(self._covered, rest.start, rest.stop)
            parts += [
                (span, samples[(span.start - start) * rate // RATE :][: _samples(span, rate)]) for span in present
            ]
            parts += [(span, None) for span in complement(present, rest.start, rest.stop)]
        yield from sorted(parts, key=lambda part: part[0])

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
