"""Find loud glitches in whitened strain, with no look-ahead.

A gate opens at once and stays open until the filter has stopped ringing. If what opened it proves to be a
merger, it is taken back before the search reaches the merger's time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span
from rpstream.noise.whitening import FILTER_LENGTH

BEFORE_PEAK, AFTER_PEAK = RATE // 4, RATE // 8
"""The samples that the merger test sees."""

CONTEXT = RATE // 2
"""Samples that `Gater.update` needs from before the new ones."""

_STEP = RATE // 16
_CALM_LENGTH, _CALM_POWER = RATE // 4, 1.25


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

    def update(
        self, start: int, whitened: NDArray[np.float64], variance: float, is_merger: Callable[[NDArray], int | None]
    ) -> None:
        """`whitened` begins CONTEXT samples before `start`, and would have `variance` in quiet noise.

        `is_merger` gives the samples from a peak to its merger, or None for a glitch.
        """
        origin, stop = start - CONTEXT, start - CONTEXT + len(whitened)
        if self._open or np.abs(whitened[CONTEXT:]).max() > self._threshold:
            for end in range(start + _STEP, stop + 1, _STEP):
                self._step(end, whitened[end - origin - CONTEXT : end - origin], variance, is_merger)
        self.checked = stop

    def _step(self, end: int, recent: NDArray[np.float64], variance: float, is_merger: Callable) -> None:
        newest = np.abs(recent[-_STEP:])
        height = float(newest.max())
        # Neither the rest of a spared merger nor its ringing must open a gate.
        ringing = self._spared_height if end <= self._merges + AFTER_PEAK + FILTER_LENGTH else 0
        if end - _STEP < self._merges + AFTER_PEAK:
            self._spared_height = max(self._spared_height, height / 4)
        elif height > max(self._threshold, ringing):
            start = max([end - 2 * _STEP, *(gate.stop for gate in self._closed[-1:])])
            gate = self._open = self._open or _OpenGate(start, end, end)
            gate.last_loud = end
            if height > gate.height:
                gate.peak, gate.height, gate.tested = end - _STEP + int(newest.argmax()), height, False
        if not self._open:
            return
        gate = self._open
        if not gate.tested and end >= gate.peak + AFTER_PEAK:
            gate.tested = True
            peak = len(recent) - (end - gate.peak)
            if (ahead := is_merger(recent[peak - BEFORE_PEAK : peak + AFTER_PEAK])) is not None:
                self._open, self._merges, self._spared_height = None, gate.peak + ahead, gate.height / 4
                return
            gate.failed = True
        calm = np.mean(recent[-_CALM_LENGTH:] ** 2) < _CALM_POWER * variance
        if calm or end - gate.last_loud >= FILTER_LENGTH:
            self._close(gate, end)

    def _close(self, gate: _OpenGate, stop: int) -> None:
        self._closed.append(Span(gate.start, stop))
        self._unreported.append(self._closed[-1])
        self._open = None
