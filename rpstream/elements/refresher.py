"""The refresher: decides when the factors no longer suit the noise, and makes new ones in the background."""

import logging
import math
import threading
from collections import deque
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.mergers import MergerTest
from rpstream.factors.fitting import Fit, fit_factors
from rpstream.factors.model import Factors
from rpstream.factors.projection import RandomProjection
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.drift import DriftMeter
from rpstream.noise.gating import AFTER_PEAK, BEFORE_PEAK
from rpstream.noise.psd import Psd
from rpstream.noise.tracking import Halves, PsdTracker, segments_in
from rpstream.noise.whitening import WhiteningFilter
from rpstream.stream.runner import describe

log = logging.getLogger(__name__)

SEGMENTS_BETWEEN_CHECKS = 8


@dataclass
class Refresher:
    """Its settings are those of a pipeline file's `[refresher]` table. The whitener drives it."""

    factors: Factors
    stride: float
    lanes: int
    first_psd: Psd | None
    psd_duration: float
    warm_up: float
    drift_threshold: float
    normalize: bool
    interval: float
    range_limits: tuple[float, float]
    switch_after: float | None  # Seconds of data from the decision to the switch; None for "when ready".
    epoch: int = -1
    projection: RandomProjection | None = None  # None for tiles

    whitening: WhiteningFilter | None = field(default=None, init=False)
    drift: float = field(default=0.0, init=False)
    range_mpc: float | None = field(default=None, init=False)
    gains: NDArray[np.float32] = field(init=False)
    is_merger: MergerTest = field(init=False)
    alarms: dict[str, str] = field(default_factory=dict, init=False)

    def open(self, aborted: threading.Event) -> None:
        self.tracker = PsdTracker(self.psd_duration)
        self._aborted = aborted
        self._meter: DriftMeter | None = None
        self._halves: Halves | None = None  # of the PSD that is being fitted to
        self._levels: deque[NDArray[np.float64]] = deque()
        self._job: Future[Fit] | None = None
        self._began = -math.inf
        self._unchecked = SEGMENTS_BETWEEN_CHECKS

    @property
    def refreshing(self) -> bool:
        return self._job is not None

    def observe(self, new_segments: int) -> None:
        """Keep the gains up with the segments that the tracker has just taken."""
        self._unchecked += new_segments
        if new_segments and self._meter and self.normalize:
            periodograms = list(self.tracker.periodograms)
            self._levels.extend(map(self._meter.band_levels, periodograms[-new_segments:]))
            while len(self._levels) > len(periodograms):
                self._levels.popleft()
            self.gains = self._meter.gains(np.array(self._levels))

    def poll(self, now: int, conditioning: Conditioning) -> Fit | None:
        """Called at the start of a stride. Returns new factors if the search is to switch to them now."""
        if self.whitening is None:
            # With nothing to search with, there is no reason to go on without the fit.
            psd, self.first_psd = self.first_psd or self._check(now, conditioning), None
            return self._adopt(self._fit(WhiteningFilter(conditioning, psd))) if psd else None
        if psd := self._check(now, conditioning):
            log.info("the noise has drifted by %.1f%% of SNR; refreshing the factors", 100 * self.drift)
            self._job, self._began = Future(), now
            whitening = WhiteningFilter(conditioning, psd)
            threading.Thread(target=self._work, args=(self._job, whitening), name="refresher", daemon=True).start()
        if self._job is None:
            return None
        due = self._job.done() if self.switch_after is None else now >= self._began + self.switch_after * RATE
        if not due:
            return None
        job, self._job = self._job, None
        try:
            fit = job.result()
        except Exception as error:
            self._raise_alarm("refresh", f"the refresh failed, so the old factors stay: {describe(error)}")
            return None
        self.alarms.pop("refresh", None)
        return self._adopt(fit)

    def _check(self, now: int, conditioning: Conditioning) -> Psd | None:
        """Now and then, measure the noise. Returns its PSD if factors should be made for it."""
        if self._unchecked < SEGMENTS_BETWEEN_CHECKS or len(self.tracker.periodograms) < segments_in(self.warm_up):
            return None
        self._unchecked = 0
        psd, halves = self.tracker.estimate_with_halves(conditioning)
        distance = psd.neutron_star_range(conditioning.f_low, conditioning.f_high)
        self.range_mpc = distance if math.isfinite(distance) else None
        least, most = self.range_limits
        if not least <= distance <= most:
            self._raise_alarm("range", f"the PSD is not used: its range is outside {least:g} to {most:g} Mpc")
            return None
        self.alarms.pop("range", None)
        if self._meter:
            self.drift = self._meter.snr_loss(psd, halves)
            if self._job or now - self._began < self.interval * RATE or self.drift <= self.drift_threshold:
                return None
        self._halves = halves
        return psd

    def _work(self, job: Future[Fit], whitening: WhiteningFilter) -> None:
        try:
            job.set_result(self._fit(whitening))
        except Exception as error:
            job.set_exception(error)

    def _fit(self, whitening: WhiteningFilter) -> Fit:
        def give_up_if_aborted() -> None:
            if self._aborted.is_set():
                raise CancelledError

        self._next_merger_test = MergerTest(whitening, BEFORE_PEAK, AFTER_PEAK)
        if self.switch_after is None:  # Only a search in real time minds a pause.
            self._next_merger_test.prepare()
        return fit_factors(self.factors, whitening, self.stride, self.lanes, give_up_if_aborted, self.projection)

    def _adopt(self, fit: Fit) -> Fit:
        self.epoch += 1
        self.factors, self.whitening, self.drift = fit.factors, fit.whitening, 0.0
        self.is_merger = self._next_merger_test
        band = fit.whitening.conditioning
        self.range_mpc = fit.whitening.psd.neutron_star_range(band.f_low, band.f_high)
        band_power = np.concatenate([shard.members.band_power for shard in fit.shards])
        self._meter = DriftMeter(fit.whitening, band_power, self._halves)
        self._levels = deque(map(self._meter.band_levels, self.tracker.periodograms if self.normalize else ()))
        self.gains = self._meter.gains(np.array(self._levels))
        log.debug("factor epoch %d: %d groups factorized anew", self.epoch, fit.refactorized)
        return fit

    def _raise_alarm(self, name: str, message: str) -> None:
        if self.alarms.get(name) != message:
            log.warning("%s", message)
        self.alarms[name] = message
