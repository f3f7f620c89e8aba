"""The range-fitted projector: short-time spectra of the whitened data, shared by all groups."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from rpstream.elements.buffers import Projection, Whitened
from rpstream.factors.tiling import HOP, WINDOW
from rpstream.noise.conditioning import RATE
from rpstream.stream.element import Buffer, Element


@dataclass
class Projector(Element):
    stride: float
    _overlap: NDArray[np.float32] = field(init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if not isinstance(buffer, Whitened):
            yield buffer
            return
        span, step = round((WINDOW + self.stride) * RATE), round(min(HOP, self.stride) * RATE)
        samples = buffer.samples if buffer.gains is None else np.concatenate([self._overlap, buffer.samples])
        self._overlap = samples[step - span :].copy()
        spectra = fft.rfft(sliding_window_view(samples, span)[::step])[:, :-1] / np.float32(RATE)
        yield Projection(**buffer.stamp, values=spectra, gains=buffer.gains)
