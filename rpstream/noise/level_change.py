"""Notice a lasting change of the noise level in any band, long before a running PSD would."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.drift import DriftMeter
from rpstream.noise.spans import Span

SEGMENTS = 7
"""In the first PSD of a new level."""

QUIET_VARIANCE = 0.35
"""Whitened data with less than this share of the expected variance count as not searched."""

_TRANSITION, _LONGEST_WAIT = 2, 17  # segments
_LEAST_CHANGE, _SIGNIFICANCE = np.log(2), 2.5
_LEAST_SHARE = 0.005  # A band with less of the SNR is heeded only when it is loud enough to matter.
_LOUD_FOR, _LOUD_VARIANCE = 5, 4.0


class LevelChange:
    """Counts the segments in a row for which each band has been too loud or too quiet. Gated segments count too."""

    def __init__(self, meter: DriftMeter) -> None:
        self.is_too_loud = False  # for searching to be of any use
        self.segments: deque[tuple[Span, NDArray[np.float64]]] = deque(maxlen=SEGMENTS)
        self._meter = meter
        self._variances: deque[float] = deque(maxlen=SEGMENTS)
        self._runs = np.zeros(len(meter.usual_shares), int)  # negative for too quiet
        self._loud_runs = self._runs.copy()

    @property
    def length(self) -> int:
        return int(np.abs(self._runs).max())

    @property
    def has_fallen(self) -> bool:
        return bool(self._runs.min() <= -SEGMENTS)

    @property
    def has_settled(self) -> bool:
        """Whether `segments` are of the new level. Noise that goes on changing is not waited for for ever."""
        if self.length < SEGMENTS + _TRANSITION:
            return False
        return self.length >= _LONGEST_WAIT or max(self._variances) < 2 * min(self._variances)

    def add(self, span: Span, periodogram: NDArray[np.float64], levels: NDArray[np.float64]) -> None:
        signs = self.departures(levels)
        self._runs = np.where(signs * self._runs > 0, self._runs + signs, signs)
        medians = self._meter.median_levels(periodogram) if np.any(signs > 0) else np.minimum(levels, 1)
        self._loud_runs = (self._loud_runs + 1) * (self.departures(medians) > 0)
        lasting = np.where(self._loud_runs >= _LOUD_FOR, medians, 1)
        self.is_too_loud = self._meter.usual_shares @ lasting > _LOUD_VARIANCE
        self.segments.append((span, periodogram))
        self._variances.append(float(self._meter.usual_shares @ medians))

    def departures(self, levels: NDArray[np.float64]) -> NDArray[np.int_]:
        """For each band: 1 if it is clearly too loud, -1 if too quiet, and otherwise 0."""
        logs, meter = np.log(np.maximum(levels, 1e-300)), self._meter
        is_clear = np.abs(logs) > np.maximum(_LEAST_CHANGE, _SIGNIFICANCE * meter.band_scatter)
        return np.sign(logs).astype(int) * (is_clear & (meter.usual_shares * np.maximum(levels, 1) > _LEAST_SHARE))

    def begin_again(self) -> None:
        self._runs[:] = 0
