"""The projector, correlator and reconstructor for a data-oblivious Ω."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import Correlations, FactorShard, NewFactors, Projection, Whitened
from rpstream.elements.reconstructor import Reconstructor
from rpstream.elements.triggers import Columns
from rpstream.factors.projection import RandomProjection, Sketcher, real_product
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.stream.element import Buffer, Element


@dataclass
class ObliviousProjector(Element):
    """Sends the (k, sample) sketches of the windows that end at each sample of a stride's SNR."""

    stride: float
    projection: RandomProjection
    _samples: NDArray[np.float32] = field(init=False, repr=False)

    def open(self, aborted: Event) -> None:
        self._aborted = aborted
        self._sketcher = Sketcher(self.projection, round(self.stride * SNR_RATE), RATE // SNR_RATE)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if not isinstance(buffer, Whitened):
            yield buffer
            return
        samples = buffer.samples if buffer.gains is None else np.concatenate([self._samples, buffer.samples])
        self._samples = samples[-self.projection.length - round(self.stride * RATE) :].copy()
        runs = []
        for run in self._sketcher.sketches(self._samples):
            if self._aborted.is_set():  # A stride can take minutes.
                return
            runs.append(run)
        yield Projection(**buffer.stamp, values=np.concatenate(runs), gains=buffer.gains)


@dataclass
class ObliviousCorrelator(Element):
    """Inner products, in k dimensions, of the sketches with one lane's rows of BΩ."""

    _shards: dict[int, tuple[slice, NDArray[np.complex64]]] = field(default_factory=dict, init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, Projection):
            for number, (groups, rows) in self._shards.items():
                gains = None if buffer.gains is None else buffer.gains[groups]
                yield Correlations(**buffer.stamp, number=number, series=real_product(rows, buffer.values), gains=gains)
        elif isinstance(buffer, FactorShard):
            first, arrays = buffer.first_group, buffer.tiles
            self._shards[buffer.number] = slice(first, first + len(arrays["ranks"])), arrays["values"]
            yield replace(buffer, tiles={})
        else:
            if isinstance(buffer, NewFactors):
                self._shards.clear()
            yield buffer


@dataclass
class ObliviousReconstructor(Reconstructor):
    """Rescales χ², which the kernel normalizes for noise with the template's own autocorrelation."""

    templates: int = field(kw_only=True)

    def __post_init__(self) -> None:
        self._chisq_means = np.ones((self.templates, 2), np.float32)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, FactorShard):
            self._chisq_means[buffer.members["template_ids"]] = buffer.members["chisq_means"]
        return super().process(buffer)

    def _triggers(self, found: Columns) -> Columns:
        peaks = found["peaks"].copy()
        constant, slope = self._chisq_means[found["template_id"]].T
        peaks["chisq"] /= constant + slope * np.abs(peaks["snr"]) ** 2
        return super()._triggers(found | {"peaks": peaks})
