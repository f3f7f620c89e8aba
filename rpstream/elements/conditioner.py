"""The conditioner: cuts strain of any rate or length into conditioned strides."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import DELAY, Conditioned, Coverage, Due, Gap, Strain, Veto
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.repeats import Repeats
from rpstream.noise.soft_gate import SoftGate
from rpstream.noise.spans import Span, complement, extend
from rpstream.noise.timeline import CONSTANT, Timeline
from rpstream.ranking.triggers import FLAG_MEMORY
from rpstream.stream.element import Buffer, Element


@dataclass
class Conditioner(Element):
    stride: int  # samples
    f_low: float
    _timeline: Timeline = field(init=False, repr=False)
    _repeats: Repeats = field(init=False, repr=False)
    _conditioning: Conditioning | None = field(default=None, init=False)
    _ifo: str | None = field(default=None, init=False)
    _latest: Strain | None = field(default=None, init=False, repr=False)
    _reported: int | None = field(default=None, init=False)
    _vetoes: list[Span] = field(default_factory=list, init=False)
    _soft_gate: SoftGate = field(default_factory=SoftGate, init=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, Veto):
            extend(self._vetoes, Span(buffer.start, buffer.stop, buffer.flag))
            return
        if not isinstance(buffer, Strain | Gap):
            yield buffer
            return
        if self._ifo is None:
            self._ifo, self._timeline = buffer.ifo, Timeline(buffer.start, self.stride + RATE)
            self._repeats = Repeats()
            self._sent = buffer.start // self.stride * self.stride
        if buffer.start != self._timeline.stop:
            raise ValueError(f"the source jumped from sample {self._timeline.stop} to {buffer.start}")
        if self._reported is None and not buffer.backlog:
            self._reported = buffer.start
        if isinstance(buffer, Gap):
            yield from self._add_gap(buffer.stop, buffer.reason)
            return
        if not self._conditioning or self._conditioning.input_rate != buffer.rate:
            self._conditioning = Conditioning(buffer.rate, self.f_low)
        self._latest = buffer
        if buffer.hole:
            yield from self._add_strain(buffer.samples, self._conditioning, buffer.hole)
            return
        for span, strain in self._repeats.classify(buffer.samples, buffer.start, buffer.rate):
            if self._soft_gate.is_abrupt_end(span, strain):
                self._timeline.add_gap(span.start, CONSTANT)
            if self._soft_gate.can_pass(span, strain):
                yield from self._add_strain(strain, self._conditioning, span.label)
            else:
                yield from self._add_gap(span.stop, span.label)

    def finish(self) -> Iterator[Buffer]:
        """Pad with a gap, so that the last of the data are searched."""
        if self._reported is not None:
            end = self._timeline.stop
            for buffer in self._add_gap(-(-(end + DELAY) // self.stride) * self.stride, "after the data"):
                if isinstance(buffer, Coverage) and buffer.stop >= end:
                    buffer = replace(buffer, stop=end, last=True)
                yield buffer

    def _add_strain(self, strain: NDArray[np.float64], conditioning: Conditioning, hole: str = "") -> Iterator[Buffer]:
        while len(strain):
            room = self.stride - self._timeline.stop % self.stride
            count = room * conditioning.input_rate // RATE
            piece, strain = strain[:count], strain[count:]
            self._timeline.add_strain(piece, conditioning, hole)
            yield from self._close_stride()

    def _add_gap(self, stop: int, reason: str) -> Iterator[Buffer]:
        began = self._timeline.stop
        while (now := self._timeline.stop) < stop:
            boundary = (now // self.stride + 1) * self.stride
            if now >= began + DELAY and now % self.stride == 0:  # Nothing is left to flush, so leap.
                boundary = max(boundary, stop // self.stride * self.stride)
            self._timeline.add_gap(min(boundary, stop), reason)
            yield from self._close_stride()

    def _close_stride(self) -> Iterator[Buffer]:
        timeline, stop, latest = self._timeline, self._timeline.stop, self._latest
        if stop % self.stride:
            return
        samples, gaps = timeline.samples(stop - self.stride, stop), timeline.gaps(self._sent, stop)
        stride = Conditioned(ifo=self._ifo or "", start=self._sent, stop=stop, samples=samples, gaps=gaps)
        self._sent, mergers = stop, (stride.stride_start - DELAY, stop - DELAY)
        if self._reported is None or stop - DELAY <= self._reported:
            yield stride
        else:
            has_data = complement(timeline.gaps(*mergers), *mergers)
            yield Due(**vars(stride), conditioning=self._conditioning) if has_data and self._conditioning else stride
            start, self._reported = self._reported, stop - DELAY
            yield Coverage(
                ifo=stride.ifo,
                start=start,
                stop=stop - DELAY,
                gaps=timeline.gaps(start, stop - DELAY),
                vetoes=list(self._vetoes),
                arrived=latest.arrived if latest else None,
                frames_ignored=latest.frames_ignored if latest else 0,
            )
        timeline.forget_old_gaps()
        self._vetoes = [veto for veto in self._vetoes if veto.stop > stop - FLAG_MEMORY]
