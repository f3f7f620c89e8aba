"""The Letter's own form of a bank: 2N real, whitened time series."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import final_frequencies, lengths, waveforms
from rpstream.errors import InputError
from rpstream.factors.blocks import BlockMatrix
from rpstream.factors.tiling import TAIL
from rpstream.noise.conditioning import HIGHEST_FREQUENCY, RATE
from rpstream.noise.psd import Psd


def least_duration(bank: Bank) -> int:
    """The power of two of seconds that holds every template of a resolved bank."""
    return 2 ** max(0, int(np.ceil(np.log2(1.05 * lengths(bank).max() + 2 * TAIL))))


def real_matrix(bank: Bank, psd: Psd, duration: int | None = None) -> BlockMatrix:
    """H, of shape (2N, `duration` RATE). Rows 2α and 2α + 1 are template α's quadratures, each of unit norm.

    Every merger lies TAIL before the end.
    """
    psd.require_band(float(bank.f_lower.min()), HIGHEST_FREQUENCY)
    duration = least_duration(bank) if duration is None else duration
    if duration < (longest := lengths(bank).max() + TAIL):
        raise InputError(f"duration {duration}: the longest template lasts {longest:.1f} s")
    frequencies = fft.rfftfreq(duration * RATE, 1 / RATE)
    whitening = psd.at(frequencies) ** -0.5 * np.exp(2j * np.pi * frequencies * TAIL)
    twice = bank[np.repeat(np.arange(len(bank)), 2)]
    return BlockMatrix(partial(_quadratures, frequencies, whitening), twice, duration * RATE, np.float32)


def _quadratures(frequencies: NDArray[np.float64], whitening: NDArray, twice: Bank) -> NDArray[np.float32]:
    bank, length = twice[::2], 2 * (len(frequencies) - 1)
    firsts = np.searchsorted(frequencies, bank.f_lower)
    stops = np.searchsorted(frequencies, np.minimum(final_frequencies(bank), HIGHEST_FREQUENCY))
    rows = np.empty((len(bank), 2, length), np.float32)
    for pair, waveform, band in zip(rows, waveforms(bank), map(slice, firsts, stops), strict=True):
        values, spectrum = waveform(frequencies[band]) * whitening[band], np.zeros(length, np.complex64)
        spectrum[band] = values * (np.sqrt(2) / np.linalg.norm(values))
        analytic = fft.ifft(spectrum, norm="ortho", overwrite_x=True)
        pair[0], pair[1] = analytic.real, analytic.imag
    return rows.reshape(-1, length)
