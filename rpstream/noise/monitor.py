"""Watch how far the noise has moved from the PSD that the filter in use was made for."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.conditioning import Conditioning
from rpstream.noise.drift import DriftMeter
from rpstream.noise.psd import Psd
from rpstream.noise.spans import Span
from rpstream.noise.timeline import Timeline
from rpstream.noise.tracking import Halves, PsdTracker, segments_in
from rpstream.noise.whitening import WhiteningFilter

SEGMENTS_BETWEEN_CHECKS = 8


@dataclass
class NoiseMonitor:
    """Its settings are keys of a pipeline file's `[refresher]` table."""

    psd_duration: float
    warm_up: float
    drift_threshold: float
    normalize: bool
    range_limits: tuple[float, float]

    drift: float = field(default=0.0, init=False)  # the share of SNR that the filter in use loses
    range_mpc: float | None = field(default=None, init=False)
    alarm: str | None = field(default=None, init=False)
    gains: NDArray[np.float32] = field(init=False, repr=False)  # (group,) restore the SNR to unit variance

    def __post_init__(self) -> None:
        self._tracker = PsdTracker(self.psd_duration)
        self._meter: DriftMeter | None = None
        self._halves: Halves | None = None  # of a recent estimate from a full set of segments
        self._levels: deque[NDArray[np.float64]] = deque()
        self._unchecked = SEGMENTS_BETWEEN_CHECKS

    def observe(self, timeline: Timeline, since: int, glitches: Iterable[Span]) -> None:
        """Take the segments that end after `since`, and keep the gains up with them."""
        taken = self._tracker.update(timeline, since, glitches)
        self._unchecked += taken
        if taken and self._meter and self.normalize:
            periodograms = list(self._tracker.periodograms)
            self._levels.extend(map(self._meter.band_levels, periodograms[-taken:]))
            while len(self._levels) > len(periodograms):
                self._levels.popleft()
            self.gains = self._meter.gains(np.array(self._levels))

    def measure(self, conditioning: Conditioning) -> tuple[Psd, Halves] | None:
        """Now and then, a new estimate, if it is the first or the noise has drifted."""
        if self._unchecked < SEGMENTS_BETWEEN_CHECKS or len(self._tracker.periodograms) < segments_in(self.warm_up):
            return None
        self._unchecked = 0
        psd = self._tracker.estimate(conditioning)
        distance = psd.neutron_star_range(conditioning.f_low, conditioning.f_high)
        self.range_mpc = distance if math.isfinite(distance) else None
        least, most = self.range_limits
        if not least <= distance <= most:
            self.alarm = f"the PSD is not used: its range is outside {least:g} to {most:g} Mpc"
            return None
        self.alarm = None
        if self._meter and self._halves:
            # The halves are two thirds of the work, and their scatter hardly changes while the noise is steady.
            self.drift = self._meter.snr_loss(psd, self._halves)
            if self.drift < self.drift_threshold / 2:
                return None
        halves = self._tracker.halves(conditioning)
        self._halves = halves if len(self._tracker.periodograms) == self._tracker.periodograms.maxlen else None
        if self._meter:
            self.drift = self._meter.snr_loss(psd, halves)
        return (psd, halves) if not self._meter or self.drift > self.drift_threshold else None

    def adopt(self, whitening: WhiteningFilter, band_power: NDArray[np.float32], halves: Halves | None) -> None:
        """Compare with this filter from now on. The arguments are those of a `DriftMeter`."""
        band = whitening.conditioning
        self.drift, self.range_mpc = 0.0, whitening.psd.neutron_star_range(band.f_low, band.f_high)
        self._meter, self._halves = DriftMeter(whitening, band_power, halves), None
        self._levels = deque(map(self._meter.band_levels, self._tracker.periodograms if self.normalize else ()))
        self.gains = self._meter.gains(np.array(self._levels))
