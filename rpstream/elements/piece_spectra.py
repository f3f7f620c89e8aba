"""Keep the spectra of the whitened data that confirming needs, one for each piece of the band."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.factors.pieces import PieceFilters
from rpstream.kernels.confirmation import PieceSpectra
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.noise.timeline import Timeline


class RecentSpectra:
    """A long piece is transformed only now and then, at fixed GPS times, so results do not depend on the start."""

    def __init__(self, filters: PieceFilters) -> None:
        self._filters = filters
        self._values = np.stack([0 * filters.power, 0 * filters.power, filters.power])
        self._ends = np.full(len(filters.hops), -1, np.int64)  # of each piece's data, in samples at RATE

    def replace(self, stop: int, samples: NDArray[np.float32]) -> None:
        """These are all the data before the sample `stop`."""
        memory = int(np.max(self._filters.lengths + self._filters.hops))
        self._timeline, self._ends[:] = Timeline(stop - memory, memory), -1
        self.extend(stop, samples[-memory:])

    def extend(self, stop: int, samples: NDArray) -> None:
        self._timeline.add_conditioned(samples, stop, [])

    def at(self, stop: int, origin: int) -> PieceSpectra:
        """For the stride that ends at the sample `stop`, with times counted from the sample `origin`."""
        filters, counts = self._filters, self._filters.bin_counts
        ends = stop - stop % filters.hops.astype(np.int64)
        for piece in np.flatnonzero((ends != self._ends) & (counts > 0)).tolist():
            end, length, first = int(ends[piece]), int(filters.lengths[piece]), int(counts[:piece].sum())
            samples = np.zeros(RATE << len(counts) - 1 - piece, np.float32)
            samples[-length:] = self._timeline.samples(end - length, end)
            own = slice(first, first + counts[piece])
            filtered = fft.rfft(samples, overwrite_x=True)[: counts[piece]] * filters.responses[own]
            self._values[0, own], self._values[1, own] = filtered.real, filtered.imag
        self._ends = ends
        return PieceSpectra(counts, ((ends - origin) * SNR_RATE // RATE).astype(np.int32), self._values)
