"""Tell a very loud merger from a glitch, by how much of it one merger waveform explains."""

from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import final_frequencies, waveforms
from rpstream.noise.conditioning import RATE
from rpstream.noise.whitening import WhiteningFilter

LEAST_MATCH = 0.95

_DURATION = 8
_SHIFT = RATE // 16  # How far the merger may lie from the loudest sample.


class MergerTest:
    """Judges `before + after` whitened samples around a peak. So short a stretch needs few waveforms."""

    def __init__(self, whitening: WhiteningFilter, before: int, after: int) -> None:
        self._whitening, self._before, self._after = whitening, before, after

    def __call__(self, whitened: NDArray[np.float64]) -> bool:
        return self.match(whitened) >= LEAST_MATCH

    def prepare(self) -> None:
        """Make the waveforms now. Otherwise the first glitch waits most of a second for them."""
        _ = self._waveforms

    def match(self, whitened: NDArray[np.float64]) -> float:
        spectra, norms = self._waveforms
        data = fft.fft((whitened / np.linalg.norm(whitened)).astype(np.float32), spectra.shape[1])
        overlaps = np.abs(fft.ifft(spectra * data.conj(), axis=1)[:, : 2 * _SHIFT])
        return float(np.max(overlaps / norms) * np.sqrt(2))

    @cached_property
    def _waveforms(self) -> tuple[NDArray[np.complex64], NDArray[np.float64]]:
        """Their spectra, and their norms over the stretch at each shift."""
        f_low = self._whitening.conditioning.f_low
        grid = np.array(list(product(np.geomspace(10, 400, 36), [0.5, 0.75, 0.88], [-0.5, 0, 0.6])))
        total, share, spin = grid.T
        bank = Bank.of(total * share, total * (1 - share), spin, spin).resolved(f_low / 2, "IMRPhenomD")
        bank = bank[final_frequencies(bank) > 2 * f_low]
        frequencies = np.arange(_DURATION * RATE // 2) / _DURATION
        response = self._whitening.response(_DURATION, RATE // 2)
        pieces = []
        for waveform, chirp_mass in zip(waveforms(bank), bank.chirp_mass, strict=True):
            # Start late enough that the inspiral does not wrap around.
            first = round(max(f_low / 2, 160 * chirp_mass**-0.625) * _DURATION)
            spectrum = np.zeros(_DURATION * RATE, np.complex64)
            spectrum[first : len(frequencies)] = waveform(frequencies[first:]) * response[first:]
            pieces.append(fft.ifft(spectrum)[np.arange(-self._before - _SHIFT, self._after + _SHIFT)])
        energy = np.cumsum(np.abs(pieces).astype(float) ** 2, axis=1)
        length = self._before + self._after
        norms = np.sqrt(energy[:, length : length + 2 * _SHIFT] - energy[:, : 2 * _SHIFT])
        return fft.fft(np.array(pieces), axis=1), norms
