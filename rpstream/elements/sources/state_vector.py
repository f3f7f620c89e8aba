"""State and data-quality vectors, and the spans that they rule out."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.spans import Span
from rpstream.noise.timeline import CELL

_USUAL_CHANNELS = {"H1": "GDS-CALIB_STATE_VECTOR", "L1": "GDS-CALIB_STATE_VECTOR", "V1": "DQ_ANALYSIS_STATE_VECTOR"}


@dataclass(frozen=True)
class BitRule:
    """A vector is good where all `required` bits are set and no `forbidden` one is."""

    channel: str
    required: int = 0
    forbidden: int = 0
    optional: bool = False  # Whether data without the channel count as good.

    def failures(self, start: int, stop: int, samples: NDArray | None) -> list[Span]:
        """`samples`, at any rate, fill `start` to `stop`, which are in samples at RATE."""
        if samples is None or not len(samples):
            return [] if samples is None and self.optional else [Span(start, stop, "no state vector")]
        known = np.abs(samples.astype(float)) < 2**53  # Some vectors are stored as floats, and may be NaN.
        bits = np.where(known, samples, 0).astype(np.int64)
        bad = ~known | (bits & self.required != self.required) | (bits & self.forbidden != 0)
        if not bad.any():
            return []
        cells = (stop - start) // CELL
        bad = np.maximum.reduceat(bad, np.arange(cells) * len(bad) // cells)
        bounds = [0, *(np.flatnonzero(np.diff(bad)) + 1).tolist(), cells]
        return [Span(start + a * CELL, start + b * CELL, "not observing") for a, b in pairwise(bounds) if bad[a]]


def usual_state_rule(ifo: str) -> BitRule | None:
    """Strain good and observing intent, in the vector that LIGO's or Virgo's low-latency frames carry."""
    return BitRule(f"{ifo}:{_USUAL_CHANNELS[ifo]}", required=3, optional=True) if ifo in _USUAL_CHANNELS else None
