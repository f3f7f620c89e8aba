"""Strain with simulated signals added."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.injections.signals import Merger, Signal
from rpstream.io.strain.archive import Archive, identity, single_rate_parts
from rpstream.io.strain.derived import Derived


@dataclass
class Injected(Derived):
    """An archive with signals added. Only those that the latest read touched are held in memory."""

    archive: Archive
    signals: Sequence[Signal]
    _made: dict[int, NDArray[np.float64]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.segments = self.archive.segments
        self._spans = np.array([one.span for one in self.signals], np.int64).reshape(-1, 2) * self.sample_rate

    @property
    def parts(self) -> list["Injected"]:
        parts = single_rate_parts(self.archive)
        return [Injected(part, self.signals) for part in parts] if len(parts) > 1 else [self]

    def provenance(self, start_s: float, stop_s: float) -> object:
        near = (self._spans[:, 0] < stop_s * self.sample_rate) & (self._spans[:, 1] > start_s * self.sample_rate)
        listed = [self.signals[number] for number in np.flatnonzero(near)]
        # Where a signal was listed does not change it.
        signals = [vars(one) | {"origin": ""} if isinstance(one, Merger) else one for one in listed]
        return [identity(self.archive, start_s, stop_s), signals]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_made": {}}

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
