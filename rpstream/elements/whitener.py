"""The whitener: turns strain and gaps of any length into whitened, gated strides."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import DELAY, Coverage, FactorShard, Gap, NewFactors, Strain, Veto, Whitened
from rpstream.elements.refresher import Refresher
from rpstream.factors.fitting import Fit
from rpstream.factors.model import Factors
from rpstream.factors.tiling import WINDOW, history_length
from rpstream.noise import gating
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.spans import Span, clipped, complement, extend, to_ns
from rpstream.noise.timeline import SETTLING, Timeline, classify
from rpstream.noise.whitening import FILTER_LENGTH, WhiteningFilter
from rpstream.stream.element import Buffer, Element

NO_PSD = "no PSD yet"

_PSD_REPEAT = 64 * RATE  # for subscribers that join late
_FLAG_MEMORY = 8 * RATE
_LONGEST_GLITCH = 16 * RATE  # Anything gated for longer is the new noise, and the PSD must follow it.


def history_needed(factors: Factors, stride: float) -> int:
    """The samples before a stride that its SNRs depend on, once they are whitened."""
    longest = max(history_length(group.tracks, group.nodes[0]) for group in factors.groups)
    return round((longest + WINDOW + stride) * RATE)


@dataclass
class Whitener(Element):
    refresher: Refresher
    gate_threshold: float

    def open(self, aborted: Event) -> None:
        self.refresher.open(aborted)
        self._stride = round(self.refresher.stride * RATE)
        self._history = history_needed(self.refresher.factors, self.refresher.stride)
        self._gater = gating.Gater(self.gate_threshold)
        self._conditioning: Conditioning | None = None
        self._vetoes: list[Span] = []
        self._arrived: float | None = None
        self._ifo = ""
        self._sent_until = self._psd_sent = self._frames_ignored = 0

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, Veto):
            extend(self._vetoes, Span(buffer.start, buffer.stop, buffer.flag))
            return
        assert isinstance(buffer, Strain | Gap)
        if not self._ifo:
            self._begin(buffer)
        if buffer.start != self._timeline.stop:
            raise ValueError(f"the source jumped from sample {self._timeline.stop} to {buffer.start}")
        if isinstance(buffer, Gap):
            yield from self._add_gap(buffer.stop, buffer.reason, buffer.backlog)
            return
        self._conditioning = self._conditioning or Conditioning(buffer.rate, self.refresher.factors.f_low)
        self._arrived, self._frames_ignored = buffer.arrived, buffer.frames_ignored
        for span, strain in classify(buffer.samples, buffer.start, buffer.rate):
            if span.label:
                yield from self._add_gap(span.stop, span.label, buffer.backlog)
            else:
                yield from self._add_strain(strain, self._conditioning, buffer.backlog)

    def finish(self) -> Iterator[Buffer]:
        """Pad with a gap, so that the last of the data are searched."""
        if self._ifo and self._reported is not None:
            end = self._timeline.stop
            for buffer in self._add_gap(-(-(end + DELAY) // self._stride) * self._stride, "after the data", False):
                if isinstance(buffer, Coverage) and buffer.stop >= end:
                    buffer = replace(buffer, stop=end, status=buffer.status | {"state": "stopped"})
                yield buffer

    def _begin(self, first: Buffer) -> None:
        self._ifo = first.ifo
        self._timeline = Timeline(first.start, self._history + 2 * self._stride + FILTER_LENGTH + RATE)
        self._reported: int | None = None

    def _add_strain(self, strain: NDArray[np.float64], conditioning: Conditioning, backlog: bool) -> Iterator[Buffer]:
        while len(strain):
            room = self._stride - self._timeline.stop % self._stride
            piece, strain = np.split(strain, [room * conditioning.input_rate // RATE])
            self._note_start(backlog)
            self._timeline.add_strain(piece, conditioning)
            yield from self._close_stride()

    def _add_gap(self, stop: int, reason: str, backlog: bool) -> Iterator[Buffer]:
        began = self._timeline.stop
        while (now := self._timeline.stop) < stop:
            boundary = (now // self._stride + 1) * self._stride
            if now >= began + DELAY and now % self._stride == 0:  # Nothing is left to flush, so leap.
                boundary = max(boundary, stop // self._stride * self._stride)
            self._note_start(backlog)
            self._timeline.add_gap(min(boundary, stop), reason)
            yield from self._close_stride()

    def _note_start(self, backlog: bool) -> None:
        if self._reported is None and not backlog:
            self._reported = self._timeline.stop

    def _close_stride(self) -> Iterator[Buffer]:
        timeline, refresher = self._timeline, self.refresher
        if timeline.stop % self._stride:
            return
        start, stop = timeline.stop - self._stride, timeline.stop
        if self._reported is not None and stop - DELAY > self._reported:
            has_data = complement(timeline.gaps(start - DELAY, stop - DELAY), start - DELAY, stop - DELAY)
            sent: list[Whitened] = []
            if has_data and self._conditioning:
                if fit := refresher.poll(start, self._conditioning):
                    yield from self._switch(fit, start)
                if refresher.whitening:
                    yield from (sent := list(self._whiten(refresher.whitening, start, stop)))
            else:
                self._gater.interrupt()
            yield self._coverage(self._reported, stop - DELAY, sent)
            self._reported = stop - DELAY
        glitches = [gate for gate in self._gater.gates if gate.stop - gate.start < _LONGEST_GLITCH]
        refresher.observe(refresher.tracker.update(timeline, start, glitches))
        timeline.forget_old_gaps()
        self._gater.forget_before(start - self._history)
        self._vetoes = [veto for veto in self._vetoes if veto.stop > stop - _FLAG_MEMORY]

    def _stamp(self, start: int) -> dict[str, Any]:
        return {"ifo": self._ifo, "start": start, "epoch": max(self.refresher.epoch, 0)}

    def _switch(self, fit: Fit, start: int) -> Iterator[Buffer]:
        self._sent_until = self._psd_sent = 0
        yield NewFactors(**self._stamp(start))
        first_group = 0
        for number, shard in enumerate(fit.shards):
            arrays = {name: vars(part) for name, part in vars(shard).items()}
            yield FactorShard(**self._stamp(start), route=number, number=number, first_group=first_group, **arrays)
            first_group += len(shard.tiles.ranks)

    def _whiten(self, whitening: WhiteningFilter, start: int, stop: int) -> Iterator[Whitened]:
        earliest = start - self._history
        gated_before = clipped(self._gater.gates, earliest, start)
        unchecked = max(self._gater.checked, earliest)
        recent = self._whitened(whitening, unchecked - gating.CONTEXT, stop)
        variance = whitening.conditioning.f_high / (RATE / 2) / float(np.median(self.refresher.gains)) ** 2
        self._gater.update(unchecked, recent, variance, self.refresher.is_merger)
        if self._sent_until != start or gated_before != clipped(self._gater.gates, earliest, start):
            history = self._gated(self._whitened(whitening, earliest, start), earliest)
            yield Whitened(**self._stamp(start), samples=history)
        samples = self._gated(recent[start - stop :], start)
        yield Whitened(**self._stamp(start), samples=samples, gains=self.refresher.gains)
        self._sent_until = stop

    def _whitened(self, whitening: WhiteningFilter, start: int, stop: int) -> NDArray[np.float64]:
        whitened = whitening.apply(self._timeline.samples(start - FILTER_LENGTH, stop))
        return _zeroed(whitened, start, self._timeline.gaps(start, stop))

    def _gated(self, whitened: NDArray[np.float64], start: int) -> NDArray[np.float32]:
        # White noise needs no taper: a sharp edge in it makes no transient.
        return _zeroed(whitened, start, self._gater.gates).astype(np.float32)

    def _coverage(self, start: int, stop: int, sent: list[Whitened]) -> Coverage:
        refresher, whitening = self.refresher, self.refresher.whitening
        gaps = self._timeline.gaps(start, stop)
        if whitening is None:
            gaps = sorted(gaps + [span._replace(label=NO_PSD) for span in complement(gaps, start, stop)])
        reason = gaps[-1].label if gaps and gaps[-1].stop == stop else None
        psd = None
        if whitening and stop >= self._psd_sent + _PSD_REPEAT:
            self._psd_sent = stop
            conditioning = whitening.conditioning
            band = {"f_low": conditioning.f_low, "f_high": conditioning.f_high, "input_rate": conditioning.input_rate}
            psd = {**band, "frequencies": whitening.psd.frequencies, "values": whitening.psd.values}
        status = {
            "state": "searching" if reason is None else "warming" if reason in (NO_PSD, SETTLING) else "down",
            "range_mpc": refresher.range_mpc,
            "drift": refresher.drift,
            "refreshing": refresher.refreshing,
            "alarms": list(refresher.alarms.values()),
            "gates": [[to_ns(gate.start), to_ns(gate.stop)] for gate in self._gater.newly_closed()],
            "frames_ignored": self._frames_ignored,
            "arrived": self._arrived if reason is None else None,
        }
        gates = [gate for gate in self._gater.gates if gate.stop > start - _FLAG_MEMORY]
        return Coverage(
            **self._stamp(start),
            stop=stop,
            gaps=gaps,
            gates=gates,
            vetoes=list(self._vetoes),
            status=status,
            psd=psd,
            whitened=list(map(_published, sent)),
        )


def _published(whitened: Whitened) -> dict[str, Any]:
    history = whitened.gains is None
    start = whitened.start - history * len(whitened.samples)
    return {"start_ns": to_ns(start), "rate": RATE, "history": history, "samples": whitened.samples}


def _zeroed(samples: NDArray[np.float64], start: int, spans: list[Span]) -> NDArray[np.float64]:
    for span in clipped(spans, start, start + len(samples)):
        samples[span.start - start : span.stop - start] = 0
    return samples
