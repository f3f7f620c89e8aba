"""The recent past of one detector's conditioned strain, with its gaps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.noise.conditioning import RATE, Conditioning, FilterState
from rpstream.noise.spans import FOR_EVER, Span, clipped, extend

SETTLING, NO_PSD, NEW_LEVEL = "settling after a gap", "no PSD yet", "noise level changed"
GATED, TOO_QUIET, CONSTANT = "gated", "too quiet", "constant"
SETTLING_LENGTH = 2 * RATE

CELL = 2
"""Every span starts and stops on a multiple of this many samples, which the slowest input can do too."""

LARGEST_STRAIN = 1e-10
_CONSTANT_RUN = 8
_FAULTS = ("", "not finite", "too large to be strain", CONSTANT)


def classify(strain: NDArray[np.float64], start: int, rate: int) -> Iterator[tuple[Span, NDArray[np.float64]]]:
    """Split strain into runs, each labelled with what is wrong with it, if anything."""
    repeats = strain[1:] == strain[:-1]
    if np.abs(strain).max(initial=0) < LARGEST_STRAIN and not repeats.any():
        yield Span(start, start + len(strain) * RATE // rate), strain
        return
    constant = np.append(ndimage.binary_opening(repeats, np.ones(_CONSTANT_RUN - 1)), False)
    constant[1:] |= constant[:-1].copy()
    conditions = [~np.isfinite(strain), np.abs(strain) >= LARGEST_STRAIN, constant]
    cells = strain.reshape(-1, rate * CELL // RATE)
    faults = np.select(conditions, [1, 2, 3]).reshape(cells.shape).max(axis=1)
    edges = [0, *(np.flatnonzero(np.diff(faults)) + 1).tolist(), len(faults)]
    for first, last in pairwise(edges):
        yield (
            Span(start + first * CELL, start + last * CELL, _FAULTS[faults[first]]),
            cells[first:last].ravel(),
        )


class Timeline:
    """Grows at `stop`, and remembers `memory` samples. Samples in a gap are zero, unless settling or filled."""

    def __init__(self, start: int, memory: int) -> None:
        self.stop = start
        self._memory = memory
        self._ring = np.zeros(memory)
        self._gaps = [Span(-FOR_EVER, start, "before the data")]
        self._filters: FilterState | None = None
        self._settled = start

    def add_strain(self, strain: NDArray[np.float64], conditioning: Conditioning, hole: str = "") -> None:
        """Strain that only fills a `hole` is a gap too, but the filters run on through it."""
        if self._filters is None or self._filters.conditioning != conditioning:
            self._filters = FilterState(conditioning)
            self._settled = self.stop + SETTLING_LENGTH
        samples = self._filters.apply(strain)
        if hole:
            extend(self._gaps, Span(self.stop, self.stop + len(samples), hole))
        elif self.stop < self._settled:
            extend(self._gaps, Span(self.stop, min(self._settled, self.stop + len(samples)), SETTLING))
        self._write(samples, self.stop + len(samples))

    def add_gap(self, stop: int, reason: str) -> None:
        """Every kind of gap resets the filters here."""
        self._filters = None
        extend(self._gaps, Span(self.stop, stop, reason))
        self._write(np.zeros(min(stop - self.stop, self._memory)), stop)

    def add_conditioned(self, samples: NDArray[np.float64], stop: int, gaps: list[Span]) -> None:
        """Follow another timeline. `samples` end at `stop`, and whatever they skip is zero."""
        if skipped := stop - len(samples) - self.stop:
            self._write(np.zeros(min(skipped, self._memory)), stop - len(samples))
        self._write(samples, stop)
        for gap in gaps:
            extend(self._gaps, gap)

    def samples(self, start: int, stop: int) -> NDArray[np.float64]:
        if not self.stop - self._memory <= start <= stop <= self.stop:
            raise IndexError(f"samples {start} to {stop} are not in memory")
        first = start % self._memory
        head = self._ring[first : first + stop - start]
        return np.concatenate([head, self._ring[: stop - start - len(head)]])

    def subtract(self, start: int, samples: NDArray[np.float64]) -> None:
        """From those in memory."""
        self._ring[np.arange(start, start + len(samples)) % self._memory] -= samples

    def gaps(self, start: int, stop: int) -> list[Span]:
        return clipped(self._gaps, start, stop)

    def forget_old_gaps(self) -> None:
        self._gaps = [gap for gap in self._gaps if gap.stop > self.stop - self._memory]

    def _write(self, samples: NDArray[np.float64], stop: int) -> None:
        first = (stop - len(samples)) % self._memory
        head, rest = samples[: self._memory - first], samples[self._memory - first :]
        self._ring[first : first + len(head)] = head
        self._ring[: len(rest)] = rest
        self.stop = stop
