"""Filter one job of an archive: the chain's own elements in one thread, with a PSD that looks ahead."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np
from numpy.typing import NDArray

from rpstream.elements import describing
from rpstream.elements.buffers import (
    Conditioned,
    Coverage,
    Due,
    Glitches,
    NewFactors,
    Searchable,
    Searched,
    Whitened,
    WhitenedHistory,
)
from rpstream.elements.collector import FROM_WHITENER
from rpstream.elements.conditioner import Conditioner
from rpstream.elements.correlator import Correlator
from rpstream.elements.inspector import Inspector
from rpstream.elements.projector import Projector
from rpstream.elements.refresher import fit_buffers
from rpstream.elements.sources.archive import ArchiveSource
from rpstream.elements.whitener import Whitener
from rpstream.factors.fitting import Usage, fit_factors, history_needed
from rpstream.factors.model import Factors
from rpstream.io.results.job_file import Epoch, Filtered
from rpstream.io.strain.archive import Archive
from rpstream.messages import Status
from rpstream.messages.status import merged
from rpstream.noise.band import narrow_band_alarm
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.drift import DriftMeter
from rpstream.noise.estimation import SEGMENT
from rpstream.noise.psd import Psd
from rpstream.noise.spans import Span, filled, to_ns
from rpstream.noise.steady import BandLevels, SteadyNoise, steady_pieces
from rpstream.noise.timeline import NO_PSD, SETTLING_LENGTH, Timeline
from rpstream.noise.tracking import new_segments
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.noise.whitening import WhiteningFilter
from rpstream.pipeline.assembly import configured_psd, peak_elements
from rpstream.pipeline.settings import Settings
from rpstream.ranking.ranked_bank import RankedBank
from rpstream.ranking.signal_tests import SignalTests
from rpstream.ranking.triggers import NO_TRIGGERS, Columns, between, joined, length, ordered
from rpstream.stream.element import Buffer, Element, Stage

STRIDE, SCOUTED_STRIDE = 8, 2
"""Seconds. Confirming a scout's suspect takes longer in a long stride."""

LEAD_IN = 32 * RATE
"""Whitened strain that is kept from before a job's templates begin, for the slides of its first seeds."""

_LOOK_AHEAD = 2 * RATE  # so that a merger at the end of a job is searched and tested whole


@dataclass(frozen=True)
class Job:
    """One detector's mergers from `start` to `stop`, in samples. `noise` is the same strain without injections."""

    archive: Archive
    start: int
    stop: int
    gates: tuple[Span, ...] = ()
    noise: Archive | None = None
    stride: int = STRIDE

    def reach(self, factors: Factors) -> Span:
        """The strain that it depends on."""
        before = history_needed(factors, self.stride) + LEAD_IN + SETTLING_LENGTH
        return Span(self.start - before, self.stop + _LOOK_AHEAD)


def filter_job(bank: RankedBank, settings: Settings, job: Job) -> Filtered:
    factors, settings = bank.factors, settings.model_copy(update={"stride": job.stride})
    strides = _conditioned(job.archive, job, factors)
    pieces = _steady_noise(_conditioned(job.noise, job, factors) if job.noise else strides, job.stride)
    reconstructor, ranking = peak_elements(settings, bank, lanes=1)
    usage = Usage(job.stride, thresholds=reconstructor.thresholds)
    fitter = _Fitter(factors, usage, settings, pieces, configured_psd(settings, factors, job.archive.ifo))
    whitener = Whitener(history_needed(factors, job.stride) + LEAD_IN, settings.whitener.gate_threshold, job.gates)
    front = Stage([fitter, whitener, Inspector(settings.refresher.normalize)])
    lane, back = Stage([Projector(job.stride), Correlator(job.stride), reconstructor]), Stage(ranking)

    results = _Results(factors, job)
    for buffer in (one for stride in strides for one in front.process(stride)):
        for onward in [buffer] * isinstance(buffer, FROM_WHITENER) + list(lane.process(buffer)):
            results.add(back.process(onward))
    return results.filtered()


def _conditioned(archive: Archive, job: Job, factors: Factors) -> list[Buffer]:
    reach, stride = job.reach(factors), job.stride * RATE
    source = ArchiveSource(archive, job.start, reach.stop, job.start - reach.start, stride=stride)
    conditioner = Conditioner(stride, factors.f_low)
    return [*(one for piece in source.buffers(Event()) for one in conditioner.process(piece)), *conditioner.finish()]


def _steady_noise(buffers: list[Buffer], seconds: int) -> list[SteadyNoise]:
    strides = [one for one in buffers if isinstance(one, Conditioned)]
    timeline, segments = Timeline(strides[0].start, seconds * RATE + SEGMENT), list[tuple[Span, NDArray]]()
    for stride in strides:
        timeline.add_conditioned(stride.samples, stride.stop, stride.gaps)
        segments += new_segments(timeline, stride.stride_start)
        timeline.forget_old_gaps()
    return steady_pieces(np.array([span.stop for span, _ in segments]), np.array([values for _, values in segments]))


@dataclass
class _Fitter(Element):
    """Stands in for the refresher. It knows the whole job's noise, and fits the factors once for each steady piece."""

    factors: Factors
    usage: Usage
    settings: Settings
    pieces: list[SteadyNoise]
    given: Psd | None
    _number: int | None = field(default=None, init=False)  # of the piece in use
    _meter: DriftMeter | None = field(default=None, init=False)  # None if there is no usable PSD
    _levels: BandLevels | None = field(default=None, init=False)
    _range_mpc: float | None = field(default=None, init=False)
    _alarms: list[str] = field(default_factory=list, init=False)
    _epoch: int = field(default=-1, init=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case Due():
                middle = buffer.stop - len(buffer.samples) // 2
                number = sum(piece.start <= middle for piece in self.pieces[1:]) if not self.given else 0
                if number != self._number:
                    self._number = number
                    yield from self._fit(buffer, self.pieces[number] if self.pieces else None)
                if self._meter:
                    buffer = Searchable(**vars(buffer), gains=self._gains(middle))
                yield replace(buffer, epoch=max(self._epoch, 0))
            case Coverage():
                unsearched = [] if self._meter else [Span(buffer.start, buffer.stop, NO_PSD)]
                gaps = filled(buffer.gaps, unsearched, buffer.start, buffer.stop)
                yield replace(
                    buffer, epoch=max(self._epoch, 0), gaps=gaps, range_mpc=self._range_mpc, alarms=self._alarms
                )
            case Glitches():
                pass  # The estimate is robust, and was made before the gates were known.
            case _:
                yield buffer

    def _fit(self, stride: Due, piece: SteadyNoise | None) -> Iterator[Buffer]:
        self._meter = None
        if not (psd := self.given or (piece and piece.psd(stride.conditioning))) or not self._is_usable(psd, stride):
            return
        whitening, self._epoch = WhiteningFilter(stride.conditioning, psd), self._epoch + 1
        fit = fit_factors(self.factors, whitening, self.usage)
        self._meter = DriftMeter(whitening, fit.band_power, None)
        self._levels = piece.levels(self._meter) if piece and self.settings.refresher.normalize else None
        tests = SignalTests(self.factors, whitening, self.usage.stride, folded=False)
        valid_from = piece.start if piece and piece.has_fallen and not self.given else None
        yield from fit_buffers(fit, self.usage, tests, replace(stride, epoch=self._epoch), valid_from)

    def _is_usable(self, psd: Psd, stride: Due) -> bool:
        band: Conditioning = stride.conditioning
        distance, (least, most) = psd.neutron_star_range(band.f_low, band.f_high), self.settings.refresher.range_limits
        is_usable = least <= distance <= most
        self._range_mpc = distance if is_usable else None
        refusal = f"the PSD gives a range of {distance:.2g} Mpc, outside {least:g} to {most:g} (refresher.range_limits)"
        self._alarms = list(filter(None, [narrow_band_alarm(psd, band) if is_usable else refusal]))
        return is_usable

    def _gains(self, time: int) -> NDArray[np.float32]:
        assert self._meter
        return self._meter.gains(self._levels.around(time) if self._levels else np.empty(0))


class _Results:
    def __init__(self, factors: Factors, job: Job) -> None:
        self._factors, self._job = factors, job
        self._tables: list[Columns] = [NO_TRIGGERS]
        self._statuses: list[Status] = []
        self._epochs: list[tuple[NewFactors, WhitenedRecord]] = []

    def add(self, buffers: Iterable[Buffer]) -> None:
        for buffer in buffers:
            match buffer:
                case NewFactors():
                    self._epochs.append((buffer, WhitenedRecord()))
                case Whitened() | WhitenedHistory():
                    self._epochs[-1][1].take_whitened(describing.whitened_strain(buffer, self._factors))
                case Searched(coverage=coverage):
                    self._tables.append(buffer.triggers)
                    self._statuses.append(describing.status(buffer, coverage.start, 0, self._factors))

    def filtered(self) -> Filtered:
        job, epochs = self._job, []
        span_ns = to_ns(job.start), to_ns(job.stop)
        triggers = between(ordered(joined(self._tables)), *span_ns)
        for fitted, record in self._epochs:
            spectrum = describing.spectrum(fitted, self._factors, getattr(job.archive, "channel", None))
            assert record.start is not None and record.stop is not None
            epochs.append(Epoch.of(spectrum, fitted.start, record.start, record.samples(record.start, record.stop)))
        return Filtered(merged(self._statuses, *span_ns) | {"triggers": length(triggers)}, triggers, epochs)
