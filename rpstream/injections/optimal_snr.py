"""The optimal SNR of an injection in several detectors, from one making of its waveform."""

from collections.abc import Mapping

import lal
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.injections.signals import Chirp, Merger
from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND

_CELL = 0.25  # Hz
_CELLS = round(RATE / 2 / _CELL)
_STRAIN_UNIT = 1e-22  # Keeps an inverse PSD within single precision.


def noise_weights(psd: Psd, f_low: float, f_high: float) -> NDArray[np.float32]:
    """The inverse PSD in each cell of frequency, and zero outside the band."""
    middles = (np.arange(_CELLS) + 0.5) * _CELL
    in_band = (middles >= f_low) & (middles <= f_high)
    return np.where(in_band, _STRAIN_UNIT**2 / psd.at(middles), 0).astype(np.float32)


def optimal_snr(signal: Chirp | Merger, weights: Mapping[str, NDArray[np.float32]]) -> float:
    """√(Σ 4 ∫ |F₊h₊ + F×h×|² / S df), over the detectors whose `noise_weights` are given."""
    if isinstance(signal, Chirp):
        strain = signal.strain("", RATE)
        energy = _in_cells(fft.rfft(strain) / RATE, RATE / len(strain))
        energies = dict.fromkeys(weights, energy)
    else:
        plus, cross, step = signal.spectra(_CELL, RATE)
        energies = {}
        for ifo in weights:
            f_plus, f_cross = _antenna_pattern(signal, ifo)
            energies[ifo] = _in_cells(f_plus * plus + f_cross * cross, step)
    return float(np.sqrt(sum(4 * energies[ifo] @ weights[ifo] for ifo in weights)) / _STRAIN_UNIT)


def _antenna_pattern(merger: Merger, ifo: str) -> tuple[float, float]:
    sidereal = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(*divmod(merger.time_ns, NS_PER_SECOND)))
    return lal.ComputeDetAMResponse(site(ifo).response, merger.ra, merger.dec, merger.polarization, sidereal)


def _in_cells(spectrum: NDArray[np.complex128], step: float) -> NDArray[np.float64]:
    """∫ |h|² df over each cell, by the trapezium rule. `spectrum` starts at 0 Hz."""
    power = np.abs(spectrum) ** 2
    below = np.r_[0, np.cumsum(power[1:] + power[:-1]) * step / 2]
    return np.diff(np.interp(np.arange(_CELLS + 1) * _CELL, np.arange(len(below)) * step, below))
