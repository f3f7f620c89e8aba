"""The projector and correlator for a data-oblivious Ω."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from threading import Event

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
from rpstream.elements.projector import Projector
from rpstream.factors.projection import RandomProjection, Sketcher, real_product
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.stream.element import Buffer, Element


@dataclass
class ObliviousProjector(Projector):
    """Sends the (k, sample) sketches of the windows that end at each sample of a stride's SNR."""

    projection: RandomProjection

    def open(self, aborted: Event) -> None:
        self._aborted = aborted
        self._sketcher = Sketcher(self.projection, round(self.stride * SNR_RATE), RATE // SNR_RATE)

    def _project(self, samples: NDArray[np.float32], newest: int = 0) -> NDArray:
        self._overlap = samples[-self.projection.length - round(self.stride * RATE) :].copy()
        runs = []
        for run in self._sketcher.sketches(self._overlap):
            if self._aborted.is_set():  # A stride can take minutes.
                raise CancelledError
            runs.append(run)
        return np.concatenate(runs)


@dataclass
class ObliviousCorrelator(Element):
    """Inner products, in k dimensions, of the sketches with one lane's rows of BΩ."""

    _shards: dict[int, tuple[NDArray, NDArray[np.complex64]]] = field(default_factory=dict, init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, Projection):
            for number, (groups, rows) in self._shards.items():
                series = real_product(rows, buffer.values)
                yield Correlations(**buffer.stamp, number=number, series=series, gains=buffer.gains[groups])
        elif isinstance(buffer, ProjectionHistory):
            for number, (_, rows) in self._shards.items():
                yield CorrelationHistory(**buffer.stamp, number=number, series=real_product(rows, buffer.values))
        elif isinstance(buffer, FactorShard):
            self._shards[buffer.number] = buffer.members["groups"], buffer.tiles["values"]
            yield replace(buffer, tiles={})
        else:
            if isinstance(buffer, NewFactors):
                self._shards.clear()
            yield buffer
