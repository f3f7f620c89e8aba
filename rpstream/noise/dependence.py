"""Test whether two detectors' whitened strain shares its noise, as a copy or a mixture of streams does.

Each second is windowed and transformed, which gives A(f) and B(f) in a band of N bins. Their coherence at a lag τ is

    c(τ) = (1/N) Σ_f exp(2πi f τ) A B* / |A B*|

in which every bin has the same weight, so lines and the slow part of a chirp count for little. A loud merger is
coherent too. Two tests tell shared noise from it:

- A signal only adds power. If some combination of the two streams is quieter than either's noise, they share noise.
  That shows within a second, for a correlation above about 0.5.
- A merger is brief. A coherence that lasts, at one lag, shows a correlation above about 0.15 within half a minute.

Neither depends on the streams' scales or relative phase. A shift of over about 0.4 s is not found, and makes no
coincidence either.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from rpstream.noise.conditioning import RATE

BLOCK = RATE
"""Samples that are tested at a time."""

_WINDOW = signal.get_window("hann", BLOCK).astype(np.float32)
_WEIGHTS = _WINDOW**2 / np.sum(_WINDOW**2)
_BAND = slice(30, 480)  # Hz, and bins. The slowest input has data there.
_LAGS, _FINE_LAGS = 1024, 16384  # in a second
_LEAST_LIVE = 0.5  # The share of a block that must be outside gaps and gates.
_LEAST_LEVEL = 0.05  # Of the PSD. A block with less has no noise to compare, and is not searched.

# In independent noise |c|² is exponential, with a mean of 1/230 for one block and 1/7000 for the lasting average.
_SUSPECT, _LASTING = 0.3, 0.08
_MOST_FROM_A_BLOCK = 0.25  # So the two blocks of a merger add at most 0.03 to the average.
_MEMORY = 16.0  # seconds
_QUIETEST = 0.6  # Of the noise's power. Independent streams fall so low with a chance of e⁻²⁵.
_HOLD = 8.0  # Seconds for which one block's verdict stands, by when the average has risen.
_LEVELS_KEPT = 3  # blocks, of which at least one is before a merger


class Dependence:
    """One pair of detectors. Show it their strain in order of time."""

    def __init__(self) -> None:
        self._average = np.zeros(_LAGS, np.complex64)
        self._levels: deque[NDArray[np.float32]] = deque(maxlen=_LEVELS_KEPT)
        self._held_for = 0.0

    def test(self, first: NDArray[np.floating], second: NDArray[np.floating], step: float = 1.0) -> NDArray[np.bool_]:
        """Whether the detectors are dependent in each block.

        `first` and `second` have the shape (blocks, BLOCK), and are of the same times. They are whitened to unit
        variance at RATE, and are zero in gaps and gates. `step` is the seconds from one block to the next, at most 1.
        """
        is_live = (first != 0) & (second != 0)
        live = is_live @ _WEIGHTS
        scale = np.sqrt(_WEIGHTS / np.maximum(live, _LEAST_LIVE)[:, None])
        strain = np.stack([first, second], axis=1, dtype=np.float32) * (scale * is_live)[:, None]
        spectra = fft.rfft(strain)[..., _BAND]  # (block, detector, bin), with a mean power of 1 in noise

        amplitudes, middle = np.abs(spectra), spectra.shape[-1] // 2
        levels = np.partition(amplitudes, middle)[..., middle] ** 2 / np.float32(np.log(2))
        is_usable = (live >= _LEAST_LIVE) & (levels.min(axis=1) >= _LEAST_LEVEL)
        norms = np.maximum(amplitudes[:, 0] * amplitudes[:, 1], np.finfo(np.float32).tiny)
        coherence = _at_lags(spectra[:, 0] * spectra[:, 1].conj() * (1 / norms), _LAGS)
        peaks = np.abs(coherence).max(axis=1)

        verdicts = np.zeros(len(spectra), bool)
        for block, peak in enumerate(peaks.tolist()):
            self._held_for -= step
            self._average *= 1 - step / _MEMORY
            if is_usable[block]:
                self._levels.append(levels[block])
                self._average += coherence[block] * (
                    step / _MEMORY * _MOST_FROM_A_BLOCK / max(peak, _MOST_FROM_A_BLOCK)
                )
                if peak > _SUSPECT and self._least_power(spectra[block]) < _QUIETEST:
                    self._held_for = _HOLD
            verdicts[block] = self._held_for > 0 or np.abs(self._average).max() > _LASTING
        return verdicts

    def _least_power(self, spectra: NDArray[np.complex64]) -> float:
        """Of any combination of the streams, at any lag: the smaller eigenvalue of their covariance.

        The unit is each stream's noise, as the PSD gives it or as lately measured if that is less.
        """
        first, second = spectra.astype(complex) / np.sqrt(np.min(self._levels, axis=0).clip(max=1))[:, None]
        powers = np.mean(np.abs(first) ** 2), np.mean(np.abs(second) ** 2)
        shared = np.abs(_at_lags(first * second.conj(), _FINE_LAGS)).max()
        return float((powers[0] + powers[1]) / 2 - np.hypot((powers[0] - powers[1]) / 2, shared))


def _at_lags(cross_spectrum: NDArray[np.complexfloating], lags: int) -> NDArray[np.complexfloating]:
    """Its mean over the band at each lag, but for a phase that depends on the lag alone."""
    return fft.ifft(cross_spectrum * (lags / cross_spectrum.shape[-1]), lags)
