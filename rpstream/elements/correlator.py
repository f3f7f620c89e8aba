"""The correlator: the projected data against one lane's rows of B."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import (
    CorrelationHistory,
    Correlations,
    NewFactors,
    Projection,
    ProjectionHistory,
    ScoutShard,
    ShardBuffer,
)
from rpstream.factors.tiling import HOP
from rpstream.kernels.correlation import Tiles, correlate
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.kernels.screening import COLUMN_STEP
from rpstream.stream.element import Buffer, Element


@dataclass(frozen=True)
class _Shard:
    groups: NDArray[np.int32]
    tiles: Tiles
    step: int  # samples at SNR_RATE between two of its correlations


@dataclass
class Correlator(Element):
    stride: float
    _shards: dict[int, _Shard] = field(default_factory=dict, init=False, repr=False)
    _spectra: NDArray[np.complex64] = field(init=False, repr=False)  # a ring
    _newest: int = field(init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case ProjectionHistory():
                self._spectra, self._newest = buffer.values.copy(), len(buffer.values) - 1
                for number, shard in self._shards.items():
                    yield CorrelationHistory(**buffer.stamp, number=number, series=self._correlate(shard))
            case Projection():
                for spectrum in buffer.values:
                    self._newest = (self._newest + 1) % len(self._spectra)
                    self._spectra[self._newest] = spectrum
                for number, shard in self._shards.items():
                    series = self._correlate(shard)
                    yield Correlations(**buffer.stamp, number=number, series=series, gains=buffer.gains[shard.groups])
            case ShardBuffer():
                step = COLUMN_STEP if isinstance(buffer, ScoutShard) else 1
                self._shards[buffer.number] = _Shard(buffer.members["groups"], Tiles(**buffer.tiles), step)
                yield replace(buffer, tiles={})
            case NewFactors():
                self._shards.clear()
                yield buffer
            case _:
                yield buffer

    def _correlate(self, shard: _Shard) -> NDArray[np.complex64]:
        spectra_per_hop = round(HOP / min(HOP, self.stride))
        ages = np.arange(0, len(self._spectra), spectra_per_hop, dtype=np.int32)
        slots = (self._newest - ages) % len(self._spectra)
        return correlate(shard.tiles, self._spectra, slots, round(self.stride * SNR_RATE), shard.step)
