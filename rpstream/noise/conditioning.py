"""Causal resampling and high-passing of strain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rpstream.kernels.sections import Cascade

RATE = 2048
"""Samples a second of everything after the source."""

HIGHEST_FREQUENCY = 960.0

FADE_IN = 1.0
"""Seconds over which a run of strain is switched on."""


@dataclass(frozen=True)
class Conditioning:
    """The filters that come before the whitening FIR.

    They are recursive, so they hold back no samples. Their phase is applied to the templates too.
    """

    input_rate: int
    f_low: float

    @property
    def f_high(self) -> float:
        return HIGHEST_FREQUENCY * min(1, self.input_rate / RATE)

    @property
    def filter_rate(self) -> int:
        return max(self.input_rate, RATE)

    @cached_property
    def low_pass(self) -> NDArray[np.float64]:
        """Second-order sections at `filter_rate`, which stop whatever would alias into the band."""
        if self.input_rate == RATE:
            return np.array([[1.0, 0, 0, 1, 0, 0]])
        stop = min(self.input_rate, RATE) - self.f_high
        return signal.iirdesign(self.f_high, stop, 0.01, 90, ftype="ellip", output="sos", fs=self.filter_rate)

    @cached_property
    def high_pass(self) -> NDArray[np.float64]:
        return signal.butter(8, 0.7 * self.f_low, "highpass", output="sos", fs=RATE)

    def response(self, frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        _, low = signal.freqz_sos(self.low_pass, frequencies, fs=self.filter_rate)
        _, high = signal.freqz_sos(self.high_pass, frequencies, fs=RATE)
        return low * high


class FilterState:
    """Applies a `Conditioning` to one unbroken run of strain, piece by piece."""

    def __init__(self, conditioning: Conditioning) -> None:
        self.conditioning = conditioning
        self._low_pass, self._high_pass = Cascade(conditioning.low_pass), Cascade(conditioning.high_pass)
        # Switched on at once, the enormous power below the band would splash into it.
        self._fade = np.sin(np.linspace(0, np.pi / 2, round(FADE_IN * conditioning.input_rate))) ** 6

    def apply(self, strain: NDArray[np.float64]) -> NDArray[np.float64]:
        """Resample a piece that lasts a whole number of samples at RATE."""
        filters = self.conditioning
        if len(self._fade):
            fade, self._fade = np.split(self._fade, [len(strain)])
            strain = np.concatenate([strain[: len(fade)] * fade, strain[len(fade) :]])
        if (repeats := RATE // filters.input_rate) > 1:
            strain = np.kron(strain, repeats * (np.arange(repeats) == 0))
        if filters.input_rate != RATE:
            strain = self._low_pass.apply(strain)
        return self._high_pass.apply(strain[:: filters.filter_rate // RATE])
