"""How likely a signal is to give two detectors' triggers their differences in time, phase and amplitude."""

from dataclasses import dataclass
from functools import cache

import lal
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.sites import light_travel_time, site

_SOURCES = 300_000
_BINS = (40, 24, 12)  # time, phase, amplitude
_TYPICAL_SNR = 5.0  # Errors are those of a threshold signal, whose rank matters most.
_UNMODELLED = 0.02  # The share of signals that may land anywhere, as precession or miscalibration would make them.
_WIDEST_MARGIN = 0.03


@dataclass(frozen=True)
class Band:
    """The mean and the spread, in Hz, of the frequencies that a template's SNR comes from."""

    centre: float
    width: float

    @property
    def timing_error(self) -> float:
        """Seconds, of the difference between two detectors."""
        return 2**0.5 / (2 * np.pi * self.width * _TYPICAL_SNR)

    def window(self, first: str, second: str) -> float:
        """The most seconds by which coincident triggers differ."""
        return light_travel_time(first, second) + min(0.002 + 3 * self.timing_error, _WIDEST_MARGIN)


def log_odds(first: str, second: str, band: Band, delay: NDArray, phase: NDArray, angle: NDArray) -> NDArray:
    """ln of the density of signals, over that of chance pairs spread over a 30 ms window.

    `delay` and `phase` are the second detector's less the first's. `angle` is the arctangent of the second's
    SNR / sigma over the first's.
    """
    return _table(first, second, band)[_cells(delay / band.window(first, second), phase, angle)]


def log_odds_at_any_phase(first: str, second: str, band: Band, delay: NDArray, angle: NDArray) -> NDArray:
    """The same for triggers of two different templates, whose phases cannot be compared."""
    times, _, angles = _cells(delay / band.window(first, second), 0 * angle, angle)
    return np.log(np.exp(_table(first, second, band)).mean(axis=1))[times, angles]


def _cells(delay: NDArray, phase: NDArray, angle: NDArray) -> tuple[NDArray, ...]:
    shares = (delay + 1) / 2, phase / (2 * np.pi) % 1, angle / (np.pi / 2)
    return tuple(np.clip((share * n).astype(int), 0, n - 1) for share, n in zip(shares, _BINS, strict=True))


@cache
def _table(first: str, second: str, band: Band) -> NDArray[np.float32]:
    delay, early, late = _population(first, second)
    time_error, phase_error, angle_error = np.random.default_rng(1).standard_normal((3, _SOURCES))
    time_error *= band.timing_error
    # A peak that is found late has turned further, at the template's mean frequency.
    phase = np.angle(late / early) + 2 * np.pi * band.centre * time_error + phase_error * 2**0.5 / _TYPICAL_SNR
    angle = np.arctan2(np.abs(late), np.abs(early)) + angle_error / (2**0.5 * _TYPICAL_SNR)
    window = band.window(first, second)
    cells = np.ravel_multi_index(_cells((delay + time_error) / window, phase, angle), _BINS)
    volume = np.hypot(np.abs(early), np.abs(late)) ** 3
    density = np.bincount(cells, volume, np.prod(_BINS)).reshape(_BINS)
    density = ndimage.gaussian_filter(density, 0.7, mode=["nearest", "wrap", "nearest"])
    return np.log(((1 - _UNMODELLED) * density / density.mean() + _UNMODELLED) * 0.015 / window).astype(np.float32)


def _population(first: str, second: str) -> tuple[NDArray, NDArray, NDArray]:
    """The delay, and each detector's complex amplitude."""
    (early, one), (late, other) = isotropic_sources(first), isotropic_sources(second)
    return late - early, one, other


@cache
def isotropic_sources(ifo: str) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """The same sources in every detector: their delays from the Earth's centre, and their complex amplitudes."""
    rng = np.random.default_rng(0)
    towards, other = rng.standard_normal((2, _SOURCES, 3))
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    x = np.cross(towards, other)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y, cosine = np.cross(towards, x), rng.uniform(-1, 1, _SOURCES)
    along_x, along_y = x @ site(ifo).response, y @ site(ifo).response
    plus, cross = np.sum(along_x * x - along_y * y, axis=1), 2 * np.sum(along_x * y, axis=1)
    return -towards @ site(ifo).location / lal.C_SI, plus * (1 + cosine**2) / 2 + 1j * cross * cosine
