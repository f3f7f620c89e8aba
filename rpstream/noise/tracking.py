"""A running PSD estimate, from good data only."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.band import walled
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.estimation import FREQUENCIES, HOP, SEGMENT, estimate_psd, periodogram
from rpstream.noise.psd import Psd
from rpstream.noise.spans import Span
from rpstream.noise.timeline import Timeline
from rpstream.noise.whitening import power_gain

Halves = tuple[Psd, Psd]
"""Estimates from alternate segments, which see the same drift but other noise."""


def segments_in(seconds: float) -> int:
    return max(1, round(seconds * RATE - SEGMENT) // HOP + 1)


def new_segments(timeline: Timeline, since: int) -> Iterator[tuple[Span, NDArray[np.float64]]]:
    """The periodogram of each segment without a gap that ends after `since`."""
    for stop in range((since // HOP + 1) * HOP, timeline.stop + 1, HOP):
        if not timeline.gaps(stop - SEGMENT, stop):
            yield Span(stop - SEGMENT, stop), periodogram(timeline.samples(stop - SEGMENT, stop))


class PsdTracker:
    """Keeps the periodograms of the last `duration` seconds of good data."""

    def __init__(self, duration: float) -> None:
        self.periodograms: deque[NDArray[np.float64]] = deque(maxlen=segments_in(duration))
        self._shelf_life = round(duration * RATE)
        self._newest: int | None = None

    def update(self, timeline: Timeline, since: int) -> None:
        """Take the segments that end after `since`."""
        for span, values in new_segments(timeline, since):
            self.add(span, values)

    def add(self, span: Span, values: NDArray[np.float64]) -> None:
        # After a long gap the detector may have changed.
        if self._newest is not None and span.stop - self._newest > self._shelf_life:
            self.periodograms.clear()
        self.periodograms.append(values)
        self._newest = span.stop

    def estimate(self, conditioning: Conditioning) -> Psd:
        return typical_psd(np.array(self.periodograms), conditioning)

    def halves(self, conditioning: Conditioning) -> Halves:
        typical = _typical(np.array(self.periodograms), conditioning)
        return _strain_psd(typical[::2], conditioning), _strain_psd(typical[1::2], conditioning)


def typical_psd(periodograms: NDArray[np.float64], conditioning: Conditioning) -> Psd:
    """That of the strain, from (segment, frequency) periodograms of it once conditioned."""
    return _strain_psd(_typical(periodograms, conditioning), conditioning)


def _typical(periodograms: NDArray[np.float64], conditioning: Conditioning) -> NDArray[np.float64]:
    """Leave out segments that are dead, faded or swamped across the band."""
    low, high = np.searchsorted(FREQUENCIES, [conditioning.f_low, 0.8 * conditioning.f_high])
    levels = np.median(periodograms[:, low:high:2], axis=1)
    alive = np.sort(levels[levels >= 1e-4 * np.quantile(levels, 0.75)])
    usual = alive[len(alive) // 2]
    typical = (levels >= usual / 2) & (levels <= usual * 2)
    return periodograms[typical] if typical.sum() >= 4 else periodograms


def _strain_psd(periodograms: NDArray[np.float64], conditioning: Conditioning) -> Psd:
    psd = Psd(FREQUENCIES[1:], (estimate_psd(periodograms) / power_gain(conditioning))[1:])
    return walled(psd, conditioning.f_low, conditioning.f_high)
