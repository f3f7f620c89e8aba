"""The correlator: the projected data against one lane's rows of B."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import (
    CorrelationHistory,
    Correlations,
    FactorShard,
    NewFactors,
    Projection,
    ProjectionHistory,
)
from rpstream.factors.tiling import HOP
from rpstream.kernels.correlation import Tiles, correlate
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.stream.element import Buffer, Element


@dataclass
class Correlator(Element):
    stride: float
    _shards: dict[int, tuple[slice, Tiles]] = field(default_factory=dict, init=False, repr=False)
    _spectra: NDArray[np.complex64] = field(init=False, repr=False)  # a ring
    _newest: int = field(init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case ProjectionHistory():
                self._spectra, self._newest = buffer.values.copy(), len(buffer.values) - 1
                for number, (_, tiles) in self._shards.items():
                    yield CorrelationHistory(**buffer.stamp, number=number, series=self._correlate(tiles))
            case Projection():
                for spectrum in buffer.values:
                    self._newest = (self._newest + 1) % len(self._spectra)
                    self._spectra[self._newest] = spectrum
                for number, (groups, tiles) in self._shards.items():
                    series = self._correlate(tiles)
                    yield Correlations(**buffer.stamp, number=number, series=series, gains=buffer.gains[groups])
            case FactorShard(first_group=first):
                tiles = Tiles(**buffer.tiles)
                self._shards[buffer.number] = slice(first, first + len(tiles.ranks)), tiles
                yield replace(buffer, tiles={})
            case NewFactors():
                self._shards.clear()
                yield buffer
            case _:
                yield buffer

    def _correlate(self, tiles: Tiles) -> NDArray[np.complex64]:
        spectra_per_hop = round(HOP / min(HOP, self.stride))
        ages = np.arange(0, len(self._spectra), spectra_per_hop, dtype=np.int32)
        return correlate(
            tiles, self._spectra, (self._newest - ages) % len(self._spectra), round(self.stride * SNR_RATE)
        )
