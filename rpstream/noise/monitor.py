"""Watch how far the noise has moved from the PSD that the filter in use was made for."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.band import narrow_band_alarm
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.drift import DriftMeter
from rpstream.noise.level_change import QUIET_VARIANCE, LevelChange
from rpstream.noise.psd import Psd
from rpstream.noise.spans import Span, clipped
from rpstream.noise.timeline import Timeline
from rpstream.noise.tracking import Halves, PsdTracker, new_segments, segments_in
from rpstream.noise.whitening import WhiteningFilter

SEGMENTS_BETWEEN_CHECKS = 8
_MOST_UNCHECKED = 32  # segments, however calm the noise
_CALM_DRIFT = 1 / 4  # of the threshold
_CALM_SCATTER = 3.5  # standard errors of a band's mean level
_WELL_MEASURED = 40  # Segments. The hasty PSD of a new level is replaced once there are this many.


@dataclass(frozen=True)
class Estimate:
    psd: Psd
    halves: Halves | None = None
    is_new_level: bool = False
    is_blinding: bool = False  # The level is so far from the last that the filter in use finds next to nothing.
    valid_from: int | None = None  # Strain before this sample is too loud to be whitened with it.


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
    gains: NDArray[np.float32] = field(init=False, repr=False)  # (group,) restore the SNR to unit variance

    def __post_init__(self) -> None:
        self.begin_again()

    def begin_again(self) -> None:
        self._tracker = PsdTracker(self.psd_duration)
        self._meter: DriftMeter | None = None
        self._change: LevelChange | None = None
        self._halves: Halves | None = None  # of a recent estimate from a full set of segments
        self._levels: deque[NDArray[np.float64]] = deque()
        self._unchecked, self._is_hasty = SEGMENTS_BETWEEN_CHECKS, False
        self._calm_levels: NDArray[np.float64] | None = None  # at the last check, if that found next to no drift
        self._unchecked_levels: deque[NDArray[np.float64]] = deque(maxlen=SEGMENTS_BETWEEN_CHECKS)
        self._refused: str | None = None
        self._narrow: str | None = None

    @property
    def alarms(self) -> list[str]:
        return [alarm for alarm in (self._refused, self._narrow) if alarm]

    @property
    def is_too_loud(self) -> bool:
        """Whether the noise has risen so far that the filter in use can find nothing."""
        return bool(self._change and self._change.is_too_loud)

    def observe(self, timeline: Timeline, since: int, glitches: list[Span]) -> None:
        """Take the segments that end after `since`, and keep the gains up with them."""
        counted = False
        for span, periodogram in new_segments(timeline, since):
            if self._change and self._meter:
                self._unchecked_levels.append(levels := self._meter.band_levels(periodogram))
                self._change.add(span, periodogram, levels)
            if not clipped(glitches, span.start, span.stop):
                self._tracker.add(span, periodogram)
                self._unchecked += 1
                if self._meter and (counted := self.normalize):
                    self._levels.append(self._meter.steady_levels(list(self._tracker.periodograms)))
        if counted and self._meter:
            while len(self._levels) > len(self._tracker.periodograms):
                self._levels.popleft()
            self.gains = self._meter.gains(np.array(self._levels))

    def measure(self, conditioning: Conditioning) -> Estimate | None:
        """Now and then, a new estimate, if it is the first or the noise has changed."""
        if self._change and self._meter and self._change.has_settled:
            return self._new_level(self._change, self._meter, conditioning)
        count, is_changing = len(self._tracker.periodograms), self._change and self._change.length > 3
        if is_changing or self._unchecked < SEGMENTS_BETWEEN_CHECKS or count < segments_in(self.warm_up):
            return None
        if self._is_calm():
            return None
        self._unchecked, self._calm_levels, is_full = 0, None, count == self._tracker.periodograms.maxlen
        if not self._is_usable(psd := self._tracker.estimate(conditioning), conditioning):
            return None
        is_due = not self._meter or (self._is_hasty and (count >= _WELL_MEASURED or is_full))
        if self._meter and self._halves and not is_due:
            # The halves are two thirds of the work, and their scatter hardly changes while the noise is steady.
            self._note_drift(self._meter, psd, self._halves)
            if self.drift < self.drift_threshold / 2:
                return None
        halves = self._tracker.halves(conditioning)
        self._halves = halves if is_full else None
        if self._meter:
            self._note_drift(self._meter, psd, halves)
        return Estimate(psd, halves) if is_due or self.drift > self.drift_threshold else None

    def adopt(self, whitening: WhiteningFilter, band_power: NDArray[np.float32], estimate: Estimate) -> None:
        """Compare with the filter for this estimate from now on. `band_power` is that of a `DriftMeter`."""
        band = whitening.conditioning
        self.drift, self.range_mpc = 0.0, whitening.psd.neutron_star_range(band.f_low, band.f_high)
        self._meter, self._halves = DriftMeter(whitening, band_power, estimate.halves), None
        self._change = LevelChange(self._meter) if self.drift_threshold < 1 else None
        self._is_hasty, self._calm_levels = estimate.is_new_level, None
        past = list(self._tracker.periodograms) if self.normalize else []
        self._levels = deque(self._meter.steady_levels(past[: last + 1]) for last in range(len(past)))
        self.gains = self._meter.gains(np.array(self._levels))
        self._narrow = narrow_band_alarm(whitening.psd, band)

    def _note_drift(self, meter: DriftMeter, psd: Psd, halves: Halves) -> None:
        self.drift = meter.snr_loss(psd, halves)
        is_calm = self.drift < _CALM_DRIFT * self.drift_threshold and not self._is_hasty
        self._calm_levels = meter.psd_levels(psd) if is_calm else None

    def _is_calm(self) -> bool:
        """Whether a check can wait, as the last found next to no drift and no band has moved since."""
        if self._calm_levels is None or not (self._meter and self._unchecked_levels):
            return False
        error = self._calm_levels * self._meter.band_scatter / math.sqrt(len(self._unchecked_levels))
        change = np.abs(np.mean(self._unchecked_levels, axis=0) - self._calm_levels)
        return self._unchecked < _MOST_UNCHECKED and bool(np.all(change <= _CALM_SCATTER * error))

    def _new_level(self, change: LevelChange, meter: DriftMeter, conditioning: Conditioning) -> Estimate | None:
        tracker, valid_from = PsdTracker(self.psd_duration), change.segments[0][0].start if change.has_fallen else None
        for segment in change.segments:
            tracker.add(*segment)
        change.begin_again()
        psd = tracker.estimate(conditioning)
        # A train of glitches or a long signal raises every segment, and leaves the robust estimate where it was.
        levels = meter.psd_levels(psd)
        if not (change.departures(levels).any() or valid_from is not None) or not self._is_usable(psd, conditioning):
            return None
        self._tracker, self._halves, self._calm_levels = tracker, None, None
        return Estimate(
            psd,
            tracker.halves(conditioning),
            True,
            change.is_too_loud or bool(meter.usual_shares @ levels < QUIET_VARIANCE),
            valid_from,
        )

    def _is_usable(self, psd: Psd, conditioning: Conditioning) -> bool:
        distance, (least, most) = psd.neutron_star_range(conditioning.f_low, conditioning.f_high), self.range_limits
        self.range_mpc = distance if math.isfinite(distance) else None
        is_usable = least <= distance <= most
        self._refused = None if is_usable else f"the PSD is not used: its range is outside {least:g} to {most:g} Mpc"
        if is_usable and not self._narrow:
            self._narrow = narrow_band_alarm(psd, conditioning)
        return is_usable
