"""The inspector: describes the noise around each stride, for the signal tests."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.elements.buffers import (
    DELAY,
    Coverage,
    NewFilter,
    Surroundings,
    TemplateTraits,
    Whitened,
    WhitenedHistory,
)
from rpstream.noise.conditioning import RATE
from rpstream.noise.level_change import QUIET_VARIANCE
from rpstream.noise.spans import Span, extend
from rpstream.noise.timeline import TOO_QUIET
from rpstream.ranking.glitch_overlaps import MOST_GLITCHES, glitch_columns
from rpstream.ranking.glitch_shapes import Fitted
from rpstream.ranking.levels import PAST, STEP, window_levels
from rpstream.ranking.signal_tests import CONTEXT, SignalTests
from rpstream.stream.element import Buffer, Element

_MOST_HOLES = 16
_MEMORY, _USUAL_SNR = 6.0, 30.0  # A glitch matters for this many seconds, and a louder one for longer.


@dataclass
class Inspector(Element):
    heeds_quiet: bool  # Not where the noise's level is taken on trust.
    _quiet: list[Span] = field(default_factory=list, init=False, repr=False)
    _holes: list[Span] = field(default_factory=list, init=False, repr=False)
    _history: int = field(init=False, repr=False)  # samples that the templates reach back over
    _tests: SignalTests = field(init=False, repr=False)
    _samples: NDArray[np.float32] = field(init=False, repr=False)
    _glitches: list[tuple[float, Fitted]] = field(default_factory=list, init=False, repr=False)  # with their samples

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFilter():
                self._tests = buffer.tests
                buffer = TemplateTraits(**buffer.stamp, columns=buffer.tests.traits)
            case WhitenedHistory():
                self._samples = np.pad(buffer.samples, (PAST + DELAY, 0))[-PAST - DELAY :]
                self._levels = np.empty((0, 0), np.float32)
                self._holes, self._history = [], len(buffer.samples)
                self._note_holes(buffer.start - len(buffer.samples), buffer.samples)
            case Whitened():
                yield (around := self._inspect(buffer))
                if self.heeds_quiet:
                    self._note_quiet(around)
            case Coverage():
                self._quiet = [span for span in self._quiet if span.stop >= buffer.start]
                buffer = replace(buffer, deaf=buffer.deaf + self._quiet)
        yield buffer

    def _inspect(self, stride: Whitened) -> Surroundings:
        tests, length = self._tests, len(stride.samples)
        samples = np.concatenate([self._samples, stride.samples])
        self._samples, stop = samples[length:], stride.start + length
        spectrum = fft.rfft(samples[-CONTEXT - length :], tests.duration * RATE)
        gains = tests.band_gains(stride.gains)
        self._find_glitches(spectrum * gains.min(), stride.start - CONTEXT, stop)
        self._extend_levels(samples, spectrum, length)
        filled = np.count_nonzero(samples.reshape(-1, STEP), axis=1).astype(np.float32) / STEP
        loudest = sorted(self._glitches, key=lambda one: -one[1].snr)[:MOST_GLITCHES]
        origin = stride.start - DELAY
        self._note_holes(stride.start, stride.samples)
        times = np.array([(sample - origin) / RATE for sample, _ in loudest])
        return Surroundings(
            **stride.stamp,
            levels=window_levels(self._levels * gains[:, None] ** 2, filled),
            degrees_of_freedom=tests.meter.degrees_of_freedom.astype(np.float32),
            glitches=glitch_columns([fit for _, fit in loudest], times, tests.duration, tests.power) if loudest else {},
            holes=(np.array([hole[:2] for hole in self._holes]).reshape(-1, 2) - origin).astype(np.float32) / RATE,
            power_below=np.cumsum(tests.power).astype(np.float32),
        )

    def _note_holes(self, start: int, samples: NDArray[np.float32]) -> None:
        """Gaps and gates are the zeros of whitened strain."""
        self._holes = [hole for hole in self._holes if hole.stop > start - self._history][-_MOST_HOLES:]
        for step in np.flatnonzero(~samples.reshape(-1, STEP).any(axis=1)).tolist():
            extend(self._holes, Span(start + step * STEP, start + (step + 1) * STEP))

    def _note_quiet(self, around: Surroundings) -> None:
        """Far less noise than the filter expects means that signals have far less SNR than they should."""
        level = around.levels[:-1, -2]
        for step in np.flatnonzero(np.minimum(level[:, 0], level[:, 2] + level[:, 3]) < QUIET_VARIANCE).tolist():
            start = around.start - DELAY + step * STEP
            extend(self._quiet, Span(start, start + STEP, TOO_QUIET))

    def _find_glitches(self, spectrum: NDArray[np.complex64], start: int, stop: int) -> None:
        """Those near the start of the window were seen whole by the last one."""
        edge = start + CONTEXT // 2
        self._glitches = [
            (sample, fit)
            for sample, fit in self._glitches
            if stop - RATE * (_MEMORY * max(1, fit.snr / _USUAL_SNR) + self._tests.duration) < sample < edge
        ]
        fits = self._tests.shapes.find(spectrum) if self._tests.shapes else ()
        self._glitches += [(sample, fit) for fit in fits if (sample := start + fit.seconds * RATE) >= edge]

    def _extend_levels(self, samples: NDArray[np.float32], spectrum: NDArray[np.complex64], length: int) -> None:
        if not self._levels.size:
            self._levels = self._tests.levels_of(samples)
            return
        renewed = self._tests.meter.levels(spectrum)[:, CONTEXT // 2 // STEP : (CONTEXT + length) // STEP]
        self._levels = np.hstack([self._levels[:, : -(CONTEXT // 2 // STEP)], renewed])[:, -(len(samples) // STEP) :]
