"""The whitener: turns conditioned strides into white ones, with loud glitches gated and inpainted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import Conditioned, Coverage, Glitches, NewFilter, Searchable, Whitened, WhitenedHistory
from rpstream.noise import gating
from rpstream.noise.conditioning import RATE
from rpstream.noise.drift import quick_median
from rpstream.noise.spans import FOR_EVER, Span, clipped
from rpstream.noise.timeline import GATED, Timeline
from rpstream.noise.whitening import FILTER_LENGTH
from rpstream.ranking.triggers import FLAG_MEMORY
from rpstream.stream.element import Buffer, Element

_RECOVERY = RATE // 8  # A merger this soon after a gate has lost much of its SNR to it.


@dataclass
class Whitener(Element):
    history: int  # samples that the templates reach back over
    gate_threshold: float
    given_gates: Sequence[Span] = ()  # zeroed too, whatever they hold
    _timeline: Timeline = field(init=False, repr=False)
    _gater: gating.Gater = field(init=False, repr=False)
    _filter: NewFilter = field(init=False, repr=False)
    _too_loud: list[Span] = field(default_factory=list, init=False)
    _begun: bool = field(default=False, init=False)
    _sent_until: int | None = field(default=None, init=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFilter():
                self._filter, self._sent_until = buffer, None
                if buffer.valid_from is not None:
                    self._too_loud = [Span(-FOR_EVER, buffer.valid_from)]
                yield buffer
            case Conditioned():
                self._remember(buffer)
                if isinstance(buffer, Searchable):
                    yield from self._whiten(buffer)
                else:
                    self._gater.interrupt()
                yield Glitches(start=buffer.stride_start, spans=self._gater.gates)
            case Coverage():
                given = clipped(self.given_gates, buffer.start - FLAG_MEMORY, buffer.stop + FLAG_MEMORY)
                gates = [gate for gate in self._gater.gates if gate.stop > buffer.start - FLAG_MEMORY] + given
                upheld = [gate for gate in self._gater.upheld if gate in gates] + given
                deaf = [Span(gate.start, gate.stop + _RECOVERY, GATED) for gate in upheld]
                yield replace(buffer, gates=gates, newly_gated=self._gater.newly_closed(), deaf=deaf)
            case _:
                yield buffer

    def _remember(self, stride: Conditioned) -> None:
        if not self._begun:
            self._timeline = Timeline(stride.start, self.history + 2 * len(stride.samples) + FILTER_LENGTH + RATE)
            self._gater, self._begun = gating.Gater(self.gate_threshold, stride.start - self.history), True
        self._timeline.forget_old_gaps()
        self._gater.forget_before(stride.start - len(stride.samples) - self.history)
        self._timeline.add_conditioned(stride.samples, stride.stop, stride.gaps)

    def _whiten(self, stride: Searchable) -> Iterator[Buffer]:
        start, stop, gater = stride.start, stride.stop, self._gater
        stamp, earliest = stride.stamp, start - self.history
        gated_before, unchecked = clipped(gater.gates, earliest, start), max(gater.checked, earliest)
        recent = self._whitened(unchecked - gating.CONTEXT, stop)
        variance = stride.conditioning.f_high / (RATE / 2) / float(quick_median(stride.gains)) ** 2
        noise = gating.GatedNoise(self._filter.whitening.taps, variance, self._filter.tests.is_merger)
        for glitch in gater.update(unchecked, recent, noise):
            self._timeline.subtract(*glitch)
        if self._sent_until != start or gated_before != clipped(gater.gates, earliest, start):
            yield WhitenedHistory(
                **stamp, samples=self._gated(self._whitened(earliest, start), earliest), gains=stride.gains
            )
        yield Whitened(**stamp, samples=self._gated(recent[start - stop :], start), gains=stride.gains)
        self._sent_until = stop

    def _whitened(self, start: int, stop: int) -> NDArray[np.float64]:
        whitened = self._filter.whitening.apply(self._timeline.samples(start - FILTER_LENGTH, stop))
        return _zeroed(whitened, start, self._timeline.gaps(start, stop) + self._too_loud)

    def _gated(self, whitened: NDArray[np.float64], start: int) -> NDArray[np.float32]:
        # White noise needs no taper: a sharp edge in it makes no transient.
        return _zeroed(whitened, start, [*self._gater.gates, *self.given_gates]).astype(np.float32)


def _zeroed(samples: NDArray[np.float64], start: int, spans: list[Span]) -> NDArray[np.float64]:
    for span in clipped(spans, start, start + len(samples)):
        samples[span.start - start : span.stop - start] = 0
    return samples
