"""The correlator: the projected data against one lane's rows of B."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import Correlations, FactorShard, NewFactors, Projection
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
            case Projection():
                self._remember(buffer)
                yield from self._correlate(buffer)
            case FactorShard(first_group=first):
                tiles = Tiles(**buffer.tiles)
                self._shards[buffer.number] = slice(first, first + len(tiles.ranks)), tiles
                yield replace(buffer, tiles={})
            case NewFactors():
                self._shards.clear()
                yield buffer
            case _:
                yield buffer

    def _remember(self, projection: Projection) -> None:
        if projection.gains is None:
            self._spectra, self._newest = projection.values.copy(), len(projection.values) - 1
            return
        for spectrum in projection.values:
            self._newest = (self._newest + 1) % len(self._spectra)
            self._spectra[self._newest] = spectrum

    def _correlate(self, projection: Projection) -> Iterator[Correlations]:
        spectra_per_hop = round(HOP / min(HOP, self.stride))
        ages = np.arange(0, len(self._spectra), spectra_per_hop, dtype=np.int32)
        slots = (self._newest - ages) % len(self._spectra)
        for number, (groups, tiles) in self._shards.items():
            series = correlate(tiles, self._spectra, slots, round(self.stride * SNR_RATE))
            gains = None if projection.gains is None else projection.gains[groups]
            yield Correlations(**projection.stamp, number=number, series=series, gains=gains)
