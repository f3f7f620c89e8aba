"""The minimum-phase filter that whitens both the data and the templates."""

from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.estimation import FREQUENCIES
from rpstream.noise.psd import Psd

FILTER_LENGTH = 4 * RATE

_RESOLVED_SECONDS = 32


def levelled(conditioning: Conditioning, psd: Psd) -> NDArray[np.float64]:
    """The PSD of conditioned data at FREQUENCIES, not allowed to fall away at the ends of the band.

    There, and where an archive's own anti-alias filter may act, a low PSD is no gain in sensitivity.
    """
    values = psd.at(FREQUENCIES) * power_gain(conditioning)
    low, high = np.searchsorted(FREQUENCIES, [0.9 * conditioning.f_low, 0.8 * conditioning.f_high])
    values[:low] = np.maximum(values[:low], values[low])
    values[high:] = np.maximum(values[high:], np.median(values[high - 80 : high]))
    return values


@cache
def power_gain(conditioning: Conditioning) -> NDArray[np.float64]:
    """At FREQUENCIES. It is never zero, so that a PSD can be divided by it and multiplied back."""
    return np.maximum(np.abs(conditioning.response(FREQUENCIES)) ** 2, 1e-12)


@lru_cache(32)
def _conditioning_response(conditioning: Conditioning, duration: int, f_max: int) -> NDArray[np.complex128]:
    """It is the slow part of a filter's response, and the same for every PSD. It is smooth enough to interpolate."""
    frequencies = np.arange(duration * f_max) / duration
    if duration <= _RESOLVED_SECONDS:
        return conditioning.response(frequencies)
    coarse = _conditioning_response(conditioning, _RESOLVED_SECONDS, RATE // 2)
    return np.interp(frequencies, np.arange(len(coarse)) / _RESOLVED_SECONDS, coarse)


@dataclass(frozen=True, eq=False)
class WhiteningFilter:
    """An FIR that gives conditioned noise the PSD 2 / RATE, that of unit variance, within the band.

    `psd` is that of the strain before conditioning.
    """

    conditioning: Conditioning
    psd: Psd
    _latest_spectrum: dict[int, NDArray[np.complex128]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def taps(self) -> NDArray[np.float64]:
        length = 8 * FILTER_LENGTH
        log_psd = np.log(levelled(self.conditioning, self.psd) * RATE / 2)
        log_gain = -0.5 * np.interp(fft.rfftfreq(length, 1 / RATE), FREQUENCIES, log_psd)
        cepstrum = fft.irfft(log_gain)[: length // 2]
        cepstrum[1:] *= 2
        taps = fft.irfft(np.exp(fft.rfft(cepstrum, length)))[:FILTER_LENGTH]
        taps[FILTER_LENGTH // 2 :] *= np.cos(np.linspace(0, np.pi / 2, FILTER_LENGTH // 2)) ** 2
        return taps

    def apply(self, conditioned: NDArray[np.float64]) -> NDArray[np.float64]:
        """Whiten all but the first FILTER_LENGTH samples, which only prime the filter."""
        length = fft.next_fast_len(len(conditioned), real=True)
        if length not in self._latest_spectrum:
            self._latest_spectrum.clear()
            self._latest_spectrum[length] = fft.rfft(self.taps, length)
        spectrum = fft.rfft(conditioned, length) * self._latest_spectrum[length]
        return fft.irfft(spectrum, length)[FILTER_LENGTH : len(conditioned)]

    def response(self, duration: int, f_max: int) -> NDArray[np.complex128]:
        """1 / ASD with the phase of the whole chain, every 1 / `duration` Hz below `f_max`."""
        count = duration * f_max
        fir = fft.rfft(self.taps, duration * RATE)[:count]
        return fir * _conditioning_response(self.conditioning, duration, f_max) * np.sqrt(RATE / 2)

    @cached_property
    def whitened_psd(self) -> Psd:
        """The PSD that the taps really whiten, over the band."""
        duration = 2 * FILTER_LENGTH // RATE
        frequencies = np.arange(duration * RATE // 2) / duration
        band = (frequencies >= 0.9 * self.conditioning.f_low) & (frequencies <= self.conditioning.f_high)
        return Psd(frequencies[band], np.abs(self.response(duration, RATE // 2)[band]) ** -2)
