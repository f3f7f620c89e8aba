"""Stationary Gaussian strain with a given PSD."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from rpstream.noise.psd import Psd

_FILTER_SECONDS = 8
_LOWEST_FREQUENCY = 9.0  # Below this, design curves rise further than a short filter can follow.


@dataclass(frozen=True)
class ColouredNoise:
    """Reads like a strain archive. A sample depends only on the seed, the detector and its GPS time."""

    psd: Psd
    start: int  # samples since the GPS epoch
    stop: int
    ifo: str = "H1"
    sample_rate: int = 4096
    seed: int = 0

    @property
    def segments(self) -> list[tuple[int, int]]:
        return [(self.start, self.stop)]

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        rate = self.sample_rate
        first = start - len(self._taps) + 1
        white = np.concatenate([self._white_second(second) for second in range(first // rate, -(-stop // rate))])
        return signal.fftconvolve(white[first % rate :][: stop - first], self._taps, mode="valid")

    def _white_second(self, second: int) -> NDArray[np.float64]:
        entropy = [self.seed, second + _FILTER_SECONDS, *self.ifo.encode()]
        return np.random.default_rng(entropy).standard_normal(self.sample_rate)

    @cached_property
    def _taps(self) -> NDArray[np.float64]:
        length = _FILTER_SECONDS * self.sample_rate
        frequencies = np.maximum(fft.rfftfreq(length, 1 / self.sample_rate), _LOWEST_FREQUENCY)
        taps = fft.irfft(np.sqrt(self.psd.at(frequencies) * self.sample_rate / 2))
        return fft.fftshift(taps) * signal.get_window("hann", length)
