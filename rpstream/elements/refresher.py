"""The refresher: keeps the factors fitted to the noise."""

import logging
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field, replace
from typing import Any

from rpstream.elements.buffers import (
    Conditioned,
    Coverage,
    Due,
    FactorShard,
    Glitches,
    NewFactors,
    NewFilter,
    ScoutShard,
    Searchable,
    ShardBuffer,
    UpcomingFactors,
)
from rpstream.factors.fitting import Fit, Usage, fit_factors
from rpstream.factors.model import Factors
from rpstream.factors.scouting import ScoutedShard
from rpstream.factors.shard_fitter import AnyShard
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.estimation import SEGMENT
from rpstream.noise.monitor import Estimate, NoiseMonitor
from rpstream.noise.psd import Psd
from rpstream.noise.spans import Span, filled
from rpstream.noise.timeline import NEW_LEVEL, NO_PSD, Timeline
from rpstream.noise.whitening import WhiteningFilter
from rpstream.ranking.signal_tests import SignalTests
from rpstream.stream.element import Buffer, Element
from rpstream.stream.readiness import Readiness
from rpstream.stream.runner import describe

log = logging.getLogger(__name__)

_Refresh = tuple[Fit, SignalTests, Estimate]

_LONGEST_REFRESH = 20 * 60  # Seconds. A large bank is fitted in idle time, of which a full machine has none.


@dataclass(frozen=True, kw_only=True)
class NewStretch(Buffer):
    """The strain that follows has nothing in common with what came before, which has all been searched."""

    psd: dict[str, Any] | None  # the fields of its PSD, if the source could measure one


def fit_buffers(fit: Fit, usage: Usage, tests: SignalTests, stride: Buffer, valid_from: int | None) -> Iterator[Buffer]:
    """What makes the later elements search with a fit, from a stride on."""
    yield NewFilter(**stride.stamp, whitening=fit.whitening, tests=tests, valid_from=valid_from)
    yield NewFactors.of(fit.whitening, **stride.stamp)
    for number, shard in enumerate(fit.shards):
        yield replace(shard_buffer(shard, number, stride), route=usage.lane_of(number))


def shard_buffer(shard: AnyShard, number: int, stride: Buffer) -> ShardBuffer:
    kind = ScoutShard if isinstance(shard, ScoutedShard) else FactorShard
    return kind(**stride.stamp, number=number, **{name: vars(part) for name, part in vars(shard).items()})


@dataclass
class Refresher(Element):
    factors: Factors
    usage: Usage
    monitor: NoiseMonitor
    first_psd: Psd | None
    interval: float
    switch_after: float | None  # Seconds of data from the decision to the switch; None for "when ready".
    epoch: int = 0
    fit: Callable[..., Fit] = fit_factors
    readiness: Readiness | None = None  # of any remote lanes, for the refresh that began at some stride
    _timeline: Timeline | None = field(default=None, init=False, repr=False)
    _filter: WhiteningFilter | None = field(default=None, init=False, repr=False)
    _has_fitted: bool = field(default=False, init=False)
    _skipped: str | None = field(default=None, init=False)  # why the last stride was not searched
    _job: Future[_Refresh] | None = field(default=None, init=False)
    _began: int | None = field(default=None, init=False)
    _waited: int = field(default=0, init=False)  # samples of data, not of gaps, since the job began
    _stretch_start: int | None = field(default=None, init=False)
    _due: float = field(default=math.inf, init=False)  # the sample from which the job is waited for
    _failure: str | None = field(default=None, init=False)
    _alarms: list[str] = field(default_factory=list, init=False)

    def open(self, aborted: threading.Event) -> None:
        self._aborted = aborted

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case Conditioned():
                self._timeline = self._timeline or Timeline(buffer.start, len(buffer.samples) + SEGMENT)
                self._timeline.add_conditioned(buffer.samples, buffer.stop, buffer.gaps)
                if isinstance(buffer, Due):
                    yield from self._keep_fitted(buffer)
                    self._skipped = NO_PSD if not self._filter else NEW_LEVEL if self.monitor.is_too_loud else None
                    if not self._skipped:
                        buffer = Searchable(**vars(buffer), gains=self.monitor.gains)
                yield replace(buffer, epoch=self.epoch)
            case NewStretch():
                self._stretch_start = buffer.start
                self._begin_again(Psd(**buffer.psd) if buffer.psd else None)
            case Glitches():
                assert self._timeline
                self.monitor.observe(self._timeline, buffer.start, buffer.spans)
                self._timeline.forget_old_gaps()
            case Coverage():
                yield self._described(buffer)
            case _:
                yield buffer

    @property
    def _takes_minutes(self) -> bool:
        return self.fit is not fit_factors

    def _keep_fitted(self, stride: Due) -> Iterator[Buffer]:
        self._waited = self._waited + len(stride.samples) if self._job else 0
        if self._filter and self._filter.conditioning != stride.conditioning:
            self._follow_rate(self._filter, stride.conditioning)
        if not self._filter:
            yield from self._first_fit(stride)
            return
        yield from self._begin_any_refresh(stride)
        if not (job := self._job):
            return
        are_lanes_ready = not self.readiness or self.readiness.is_complete(self._began)
        if stride.start >= self._due or (self.switch_after is None and job.done() and are_lanes_ready):
            self._job, error = None, job.exception()
            self._failure = f"the refresh failed, so the old factors stay: {describe(error)}" if error else None
            if not error:
                yield from self._switch(job.result(), stride)

    def _first_fit(self, stride: Due) -> Iterator[Buffer]:
        """With nothing to search with, there is no reason to go on without it."""
        if estimate := Estimate(self.first_psd) if self.first_psd else self.monitor.measure(stride.conditioning):
            whitening = WhiteningFilter(stride.conditioning, estimate.psd)
            yield from self._announced(whitening, stride, is_awaited=True)
            yield from self._switch(self._fit(whitening, replace(estimate, valid_from=self._stretch_start)), stride)

    def _begin_any_refresh(self, stride: Due) -> Iterator[Buffer]:
        now, estimate = stride.start, self.monitor.measure(stride.conditioning)
        is_free = not self._job and (self._began is None or now - self._began >= self.interval * RATE)
        # At a new level the data wait for the fit. One that takes minutes is only waited for if the search is blind.
        is_urgent = estimate and estimate.is_new_level and (estimate.is_blinding or not self._takes_minutes)
        if estimate and (is_free or is_urgent):
            log.info("the noise has %s; refreshing the factors", self._cause(estimate))
            whitening = WhiteningFilter(stride.conditioning, estimate.psd)
            self._job, self._began = self._in_background(whitening, estimate), now
            wait = self.switch_after if self.switch_after is not None else 0 if is_urgent else math.inf
            self._due = now + wait * RATE
            yield from self._announced(whitening, stride, is_awaited=wait < math.inf)

    def _announced(self, whitening: WhiteningFilter, stride: Due, is_awaited: bool) -> Iterator[Buffer]:
        if self.usage.remote_lanes:
            yield UpcomingFactors.of(whitening, **stride.stamp, is_awaited=is_awaited)

    def _cause(self, estimate: Estimate) -> str:
        if estimate.is_new_level:
            return "changed its level"
        has_drifted = self.monitor.drift > self.monitor.drift_threshold
        return f"drifted by {self.monitor.drift:.1%} of SNR" if has_drifted else "been measured for longer"

    def _follow_rate(self, old: WhiteningFilter, conditioning: Conditioning) -> None:
        """The filters' phase depends on the sample rate. The PSD serves again, unless the band has grown."""
        log.warning(
            "the sample rate has changed from %d to %d Hz", old.conditioning.input_rate, conditioning.input_rate
        )
        self._begin_again(old.psd if conditioning.f_high <= old.conditioning.f_high else None)

    def _begin_again(self, psd: Psd | None) -> None:
        self.first_psd = psd
        self._filter = self._job = None
        self.monitor.begin_again()

    def _in_background(self, whitening: WhiteningFilter, estimate: Estimate) -> Future[_Refresh]:
        job: Future[_Refresh] = Future()

        def work() -> None:
            if self._takes_minutes and sys.platform == "linux":  # There a thread has a priority of its own.
                os.nice(19)
            try:
                job.set_result(self._fit(whitening, estimate))
            except Exception as error:
                job.set_exception(error)

        threading.Thread(target=work, name="refresher", daemon=True).start()
        return job

    def _fit(self, whitening: WhiteningFilter, estimate: Estimate) -> _Refresh:
        def give_up_if_aborted() -> None:
            if self._aborted.is_set():
                raise CancelledError

        tests = SignalTests(self.factors, whitening, self.usage.stride, folded=bool(self.usage.projection))
        if self.switch_after is None:  # Only a search in real time minds a pause.
            tests.is_merger.prepare()
        fit = self.fit(self.factors, whitening, self.usage, give_up_if_aborted)
        return fit, tests, estimate

    def _switch(self, refresh: _Refresh, stride: Due) -> Iterator[Buffer]:
        fit, tests, estimate = refresh
        self.epoch, self._has_fitted = self.epoch + self._has_fitted, True
        self.factors, self._filter = fit.factors, fit.whitening
        self.monitor.adopt(fit.whitening, fit.band_power, estimate)
        log.debug("factor epoch %d: %d groups factorized anew", self.epoch, fit.refactorized)
        yield from fit_buffers(fit, self.usage, tests, replace(stride, epoch=self.epoch), estimate.valid_from)

    def _described(self, coverage: Coverage) -> Coverage:
        monitor, gaps = self.monitor, coverage.gaps
        if self._skipped:
            gaps = filled(gaps, [Span(coverage.start, coverage.stop, self._skipped)], coverage.start, coverage.stop)
        is_overdue = self._job and self._waited > _LONGEST_REFRESH * RATE
        overdue = f"the refresh has taken over {_LONGEST_REFRESH} s, and the old factors stay" if is_overdue else None
        known, self._alarms = self._alarms, [*monitor.alarms, *filter(None, [self._failure, overdue])]
        for alarm in sorted(set(self._alarms) - set(known)):
            log.warning("%s", alarm)
        return replace(
            coverage,
            epoch=self.epoch,
            gaps=gaps,
            range_mpc=monitor.range_mpc,
            drift=monitor.drift,
            refreshing=self._job is not None,
            alarms=self._alarms,
        )
