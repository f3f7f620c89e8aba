"""Strain with simulated signals added."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.injections.signals import Signal
from rpstream.io.strain.archive import Archive
from rpstream.noise.spans import Span


@dataclass
class Injected:
    """An archive with signals added. Only those that the latest read touched are held in memory."""

    archive: Archive
    signals: Sequence[Signal]
    _made: dict[int, NDArray[np.float64]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.ifo, self.sample_rate, self.segments = (
            self.archive.ifo,
            self.archive.sample_rate,
            self.archive.segments,
        )
        self._spans = np.array([one.span for one in self.signals], np.int64).reshape(-1, 2) * self.sample_rate

    @property
    def channel(self) -> str | None:
        return getattr(self.archive, "channel", None)

    @property
    def flags(self) -> list[Span]:
        return getattr(self.archive, "flags", [])

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        samples = self.archive.read(start, stop)
        earlier, self._made = self._made, {}
        for number in np.flatnonzero((self._spans[:, 0] < stop) & (self._spans[:, 1] > start)):
            made = earlier[number] if number in earlier else self.signals[number].strain(self.ifo, self.sample_rate)
            self._made[number] = made
            first, last = self._spans[number]
            low, high = max(start, first), min(stop, last)
            samples[low - start : high - start] += made[low - first : high - first]
        return samples
