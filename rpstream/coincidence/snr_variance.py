"""Noise that rises faster than its PSD is measured inflates every SNR. It shows as a flood of triggers."""

import math
from collections import deque

import numpy as np
from igwn_segments import segmentlist
from numpy.typing import NDArray

from rpstream.ranking.triggers import Columns

LEVEL = 4.5
"""Triggers above this strength are counted."""

_PIECE_NS = 250_000_000
_PIECES, _LATEST = 32, 4
_ORDINARY, _FLOOD = 2, 20  # times the count in Gaussian noise


def gaussian_rates(widths: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rice's formula for the triggers a second of templates whose frequencies spread over `widths` Hz."""
    return math.sqrt(2 * math.pi) * widths * LEVEL * math.exp(-(LEVEL**2) / 2)


class SnrVariance:
    def __init__(self, rate: float) -> None:
        """`rate` is that of the whole bank in Gaussian noise."""
        self._usual = 1 + rate * _PIECE_NS / 1e9
        self._variances = deque([1.0] * _LATEST, maxlen=_PIECES)

    def inflation(self, triggers: Columns, searched: segmentlist) -> float:
        """Take a stride, and return the factor, at least 1, by which its SNRs are too high.

        A signal floods only the pieces near it, so the factor is that of most pieces, or of all the latest.
        """
        times, snrs = triggers["time_ns"], triggers["strength"]
        for start, stop in searched:
            for first in range(start, stop - _PIECE_NS // 2, _PIECE_NS):
                self._variances.append(self._variance(snrs[(times >= first) & (times < first + _PIECE_NS)]))
        variances = list(self._variances)
        return math.sqrt(max(float(np.median(variances)), min(variances[-_LATEST:])))

    def _variance(self, snrs: np.ndarray) -> float:
        snrs = snrs[snrs >= LEVEL]
        excess = len(snrs) / self._usual
        from_count = 1 / max(1 - 2 * math.log(max(excess / _ORDINARY, 1)) / LEVEL**2, 0.1)
        if excess < _FLOOD:
            return from_count
        # The count saturates, but SNR² / 2 still falls off exponentially, on the scale of the variance.
        return max(from_count, (float(np.median(snrs)) ** 2 - LEVEL**2) / (2 * math.log(2)))
