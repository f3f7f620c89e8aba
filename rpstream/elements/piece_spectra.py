"""Keep the spectra of the whitened data that confirming needs, one for each piece of the band."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.factors.pieces import PieceFilters
from rpstream.kernels.confirmation import PieceSpectra
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.noise.timeline import Timeline

_MOST_PHASES = 8


class LowBins:
    """The first few bins of a long real FFT, times `responses`, in under half the time of the whole transform.

    With X_d the FFT of every D-th sample from d on,  X[k] = Σ_d exp(-2πi k d / length) X_d[k].  SciPy makes the D short
    transforms side by side, in one vector.
    """

    def __init__(self, responses: NDArray[np.complex64], length: int) -> None:
        self._length, bins = length, np.arange(len(responses))
        phases = _MOST_PHASES
        while phases > 1 and len(bins) > length // phases // 2:
            phases //= 2
        turns = np.exp(-2j * np.pi * np.outer(np.arange(phases), bins) / length)
        self._weights = (turns * responses).astype(np.complex64)  # (phase, bin)

    def of(self, samples: NDArray) -> NDArray[np.complex64]:
        """Zeros are put before `samples` that are too few."""
        padded, (phases, count) = np.zeros(self._length, np.float32), self._weights.shape
        padded[-len(samples) :] = samples
        return np.sum(fft.rfft(padded.reshape(-1, phases).T)[:, :count] * self._weights, axis=0)


class RecentSpectra:
    """A long piece is transformed only now and then, at fixed GPS times, so results do not depend on the start."""

    def __init__(self, filters: PieceFilters) -> None:
        self._filters, counts = filters, filters.bin_counts
        self._values = np.stack([0 * filters.power, 0 * filters.power, filters.power])
        self._ends = np.full(len(counts), -1, np.int64)  # of each piece's data, in samples at RATE
        self._bins = [slice(stop - count, stop) for stop, count in zip(np.cumsum(counts), counts, strict=True)]
        self._transforms = [
            LowBins(filters.responses[bins], RATE << len(counts) - 1 - piece) for piece, bins in enumerate(self._bins)
        ]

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
            end, bins = int(ends[piece]), self._bins[piece]
            filtered = self._transforms[piece].of(self._timeline.samples(end - int(filters.lengths[piece]), end))
            self._values[0, bins], self._values[1, bins] = filtered.real, filtered.imag
        self._ends = ends
        return PieceSpectra(counts, ((ends - origin) * SNR_RATE // RATE).astype(np.int32), self._values)
