"""The range-fitted projector: short-time spectra of the whitened data, shared by all groups."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from rpstream.elements.buffers import Projection, ProjectionHistory, ScoutShard, ShardBuffer, Whitened, WhitenedHistory
from rpstream.factors.tiling import HOP, WINDOW
from rpstream.noise.conditioning import RATE
from rpstream.stream.element import Buffer, Element


@dataclass
class Projector(Element):
    stride: float
    # It never sees their shards, so it sends all that any shard could need.
    serves_remote_lanes: bool = field(default=False, kw_only=True)
    _lags: int = field(default=0, init=False)  # the windows that any tile reaches back over
    _has_scouts: bool = field(default=False, init=False)  # Their suspects are confirmed in the strain itself.
    _overlap: NDArray[np.float32] = field(init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        sends_strain = self._has_scouts or self.serves_remote_lanes
        match buffer:
            case WhitenedHistory():
                yield from [buffer] * sends_strain
                yield ProjectionHistory(**buffer.stamp, values=self._project(buffer.samples))
            case Whitened():
                yield from [buffer] * sends_strain
                newest = 0 if self.serves_remote_lanes else self._lags
                values = self._project(np.concatenate([self._overlap, buffer.samples]), newest)
                yield Projection(**buffer.stamp, values=values, gains=buffer.gains)
            case ShardBuffer() if "block_lags" in buffer.tiles:  # Short templates never use the older windows.
                self._lags = max(self._lags, int(buffer.tiles["block_lags"].max(initial=0)) + 1)
                self._has_scouts |= isinstance(buffer, ScoutShard)
                yield buffer
            case _:
                yield buffer

    def _project(self, samples: NDArray[np.float32], newest: int = 0) -> NDArray:
        """(window, frequency): the spectra of all windows, or of the `newest` few."""
        span, step = round((WINDOW + self.stride) * RATE), round(min(HOP, self.stride) * RATE)
        self._overlap = samples[step - span :].copy()
        return np.ascontiguousarray(
            fft.rfft(sliding_window_view(samples / np.float32(RATE), span)[::step][-newest:])[:, :-1]
        )
