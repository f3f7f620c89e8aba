"""Find loud glitches in whitened strain, with no look-ahead.

A gate opens at once. If what opened it proves to be a merger, it is taken back before the search reaches the merger's
time. Otherwise it becomes the shortest hole whose inpainting leaves the strain after it calm. If there is no such
hole, it stays open until the filter has stopped ringing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rpstream.noise.conditioning import RATE
from rpstream.noise.inpainting import glitch_in_hole
from rpstream.noise.spans import Span
from rpstream.noise.whitening import FILTER_LENGTH

BEFORE_PEAK, AFTER_PEAK = RATE // 4, RATE // 8
"""The samples that the merger test sees."""

_STEP = RATE // 16
_CALM_LENGTH, _CALM_POWER = RATE // 4, 1.25
_LONGEST_HOLE = RATE // 2
_SNR_PER_HEIGHT = 2.5  # that of a blip, over its highest whitened sample
_RINGING = 1 / 4  # A spared merger may ring with this share of its height.

CONTEXT = _LONGEST_HOLE + _CALM_LENGTH
"""Samples that `Gater.update` needs from before the new ones."""

MergerTest = Callable[[NDArray], int | None]
"""Gives the samples from a peak to its merger, or None for a glitch."""


class Glitch(NamedTuple):
    """What is to be subtracted from the conditioned strain."""

    start: int
    samples: NDArray[np.float64]


@dataclass(frozen=True)
class GatedNoise:
    taps: NDArray[np.float64]  # of the whitening filter
    variance: float  # of whitened strain when it is quiet
    is_merger: MergerTest

    def is_calm(self, whitened: NDArray[np.float64]) -> bool:
        return bool(np.mean(whitened[-_CALM_LENGTH:] ** 2) < _CALM_POWER * self.variance)


@dataclass
class _OpenGate:
    start: int
    last_loud: int
    peak: int
    height: float = 0
    tested: bool = False
    failed: bool = False  # any test so far


class Gater:
    def __init__(self, threshold: float, start: int) -> None:
        self.checked = start
        self._threshold = threshold
        self._closed: list[Span] = []
        self._unreported: list[Span] = []
        self._open: _OpenGate | None = None
        self._merges = start - FILTER_LENGTH  # when the last spared merger does
        self._spared_height = 0.0

    @property
    def gates(self) -> list[Span]:
        return self._closed + ([Span(self._open.start, self.checked)] if self._open else [])

    @property
    def upheld(self) -> list[Span]:
        """Without an open gate that has yet to be tested."""
        return self.gates if self._open and self._open.failed else list(self._closed)

    def newly_closed(self) -> list[Span]:
        gates, self._unreported = self._unreported, []
        return gates

    def interrupt(self) -> None:
        """The data have stopped, which ends an open gate."""
        if self._open:
            self._close(self._open, self.checked)

    def forget_before(self, time: int) -> None:
        self._closed = [gate for gate in self._closed if gate.stop > time]

    def update(self, start: int, whitened: NDArray[np.float64], noise: GatedNoise) -> list[Glitch]:
        """Returns the glitches that were inpainted, and takes their ringing out of `whitened`.

        `whitened` begins CONTEXT samples before `start`.
        """
        origin, stop, glitches = start - CONTEXT, start - CONTEXT + len(whitened), []
        if self._open or _heights(whitened[CONTEXT:], noise.variance).max(initial=0) > self._threshold:
            for end in range(start + _STEP, stop + 1, _STEP):
                if glitch := self._step(end, whitened[end - origin - CONTEXT : end - origin], noise):
                    after = whitened[glitch.start - origin :]
                    ringing = signal.fftconvolve(glitch.samples, noise.taps)[: len(after)]
                    after[: len(ringing)] -= ringing * (after[: len(ringing)] != 0)  # A gap stays zero.
                    glitches.append(glitch)
        self.checked = stop
        return glitches

    def _step(self, end: int, recent: NDArray[np.float64], noise: GatedNoise) -> Glitch | None:
        """`recent` are the CONTEXT samples up to `end`."""
        self._watch(end, recent[-_STEP:], noise.variance)
        if not (gate := self._open):
            return None
        if not gate.tested and end >= gate.peak + AFTER_PEAK:
            gate.tested = True
            peak = len(recent) - (end - gate.peak)
            if (ahead := noise.is_merger(recent[peak - BEFORE_PEAK : peak + AFTER_PEAK])) is not None:
                self._open, self._merges, self._spared_height = None, gate.peak + ahead, _RINGING * gate.height
                return None
            gate.failed = True
        hole_stop = end - _CALM_LENGTH
        if gate.tested and gate.peak < hole_stop <= gate.start + _LONGEST_HOLE:
            whitened = recent[gate.start - end :]
            glitch = glitch_in_hole(whitened, noise.taps, hole_stop - gate.start)
            if noise.is_calm(whitened - signal.fftconvolve(glitch, noise.taps[: len(whitened)])[: len(whitened)]):
                self._close(gate, hole_stop)
                return Glitch(gate.start, glitch)
        if noise.is_calm(recent) or end - gate.last_loud >= FILTER_LENGTH:
            self._close(gate, end)
        return None

    def _watch(self, end: int, newest: NDArray[np.float64], variance: float) -> None:
        """Open a gate, or note a new peak in the open one. Neither a spared merger nor its ringing does that."""
        height = _heights(newest, variance).item()
        ringing = self._spared_height if end <= self._merges + AFTER_PEAK + FILTER_LENGTH else 0
        if end - _STEP < self._merges + AFTER_PEAK:
            self._spared_height = max(self._spared_height, _RINGING * height)
        elif height > max(self._threshold, ringing):
            start = max([end - 2 * _STEP, *(gate.stop for gate in self._closed[-1:])])
            gate = self._open = self._open or _OpenGate(start, end, end)
            gate.last_loud = end
            if height > gate.height:
                gate.peak, gate.height, gate.tested = end - _STEP + int(np.abs(newest).argmax()), height, False

    def _close(self, gate: _OpenGate, stop: int) -> None:
        self._closed.append(Span(gate.start, stop))
        self._unreported.append(self._closed[-1])
        self._open = None


def _heights(whitened: NDArray[np.float64], variance: float) -> NDArray[np.float64]:
    """For each whole step: its highest sample, or that of a blip with the same SNR if this is more.

    A whistle or a low rumble spreads its SNR over many samples, and harms the search no less.
    """
    steps = whitened[: len(whitened) // _STEP * _STEP].reshape(-1, _STEP)
    snrs = np.sqrt(np.maximum(np.sum(steps**2, axis=1) - _STEP * variance, 0))
    return np.maximum(np.abs(steps).max(axis=1), snrs / _SNR_PER_HEIGHT)
