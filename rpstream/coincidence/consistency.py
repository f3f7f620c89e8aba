"""How likely a signal is to give two detectors' triggers their differences in time, phase and amplitude.

The density is tabulated from simulated sources, as in PyCBC (Nitz et al. 2017, Astrophys. J. 849, 118).
"""

from dataclasses import dataclass
from functools import cache, cached_property

import lal
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.model import Coincidence
from rpstream.sites import light_travel_time, site

WIDEST_MARGIN = 0.03
"""Seconds beyond the light travel time, by which coincident triggers may differ at most."""

_SOURCES = 300_000
_BINS = (40, 24, 12)  # time, phase, amplitude
_SMOOTHING = 0.7  # bins
_LEAST_MARGIN, _TIMING_ERRORS = 0.002, 3  # The margin is the least, in seconds, plus so many errors.


@dataclass(frozen=True)
class Band:
    """The mean and the spread, in Hz, of the frequencies that a template's SNR comes from."""

    centre: float
    width: float


@dataclass(frozen=True)
class PairDensity:
    """Of the signals that two equally sensitive detectors see, in templates of one band.

    `delay` and `phase` are the second detector's less the first's. `angle` is the arctangent of the second's
    amplitude over the first's. The density is for each second of delay, radian of angle and whole turn of phase. Its
    integral is the volume that the pair sees, over that of one detector.
    """

    first: str
    second: str
    band: Band
    model: Coincidence

    @property
    def timing_error(self) -> float:
        """Seconds, of the difference between two detectors:  √2 / (2π × width × SNR)."""
        return 2**0.5 / (2 * np.pi * self.band.width * self.model.typical_snr)

    @cached_property
    def window(self) -> float:
        """The most seconds by which coincident triggers differ."""
        margin = min(_LEAST_MARGIN + _TIMING_ERRORS * self.timing_error, WIDEST_MARGIN)
        return light_travel_time(self.first, self.second) + margin

    def log_at(self, delay: NDArray, phase: NDArray, angle: NDArray) -> NDArray[np.float32]:
        return _log_table(self)[_cells(delay / self.window, phase, angle)]

    def log_at_any_phase(self, delay: NDArray, angle: NDArray) -> NDArray[np.float32]:
        """For triggers of two different templates, whose phases cannot be compared."""
        times, _, angles = _cells(delay / self.window, 0 * angle, angle)
        return np.log(np.exp(_log_table(self)).mean(axis=1))[times, angles]

    @property
    def log_highest(self) -> float:
        return float(_log_table(self).max())


def _cells(delay: NDArray, phase: NDArray, angle: NDArray) -> tuple[NDArray, ...]:
    shares = (delay + 1) / 2, phase / (2 * np.pi) % 1, angle / (np.pi / 2)
    return tuple(np.clip((share * n).astype(int), 0, n - 1) for share, n in zip(shares, _BINS, strict=True))


@cache
def _log_table(pair: PairDensity) -> NDArray[np.float32]:
    delay, phase, angle, volume = _differences(pair.first, pair.second)
    time_error, phase_error, angle_error = _errors()
    time_error, snr = time_error * pair.timing_error, pair.model.typical_snr
    # A peak that is found late has turned further, at the template's mean frequency.
    phase = phase + 2 * np.pi * pair.band.centre * time_error + phase_error * 2**0.5 / snr
    angle = angle + angle_error / (2**0.5 * snr)

    cells = np.ravel_multi_index(_cells((delay + time_error) / pair.window, phase, angle), _BINS)
    counts = np.bincount(cells, volume, np.prod(_BINS)).reshape(_BINS)
    counts = ndimage.gaussian_filter(counts, _SMOOTHING, mode=["nearest", "wrap", "nearest"])
    shape = (1 - pair.model.unmodelled_pairs) * counts / counts.mean() + pair.model.unmodelled_pairs
    return np.log(shape * volume.mean() / (2 * pair.window * np.pi / 2)).astype(np.float32)


@cache
def _errors() -> NDArray[np.float32]:
    return np.random.default_rng(1).standard_normal((3, _SOURCES), np.float32)


@cache
def _differences(first: str, second: str) -> NDArray[np.float32]:
    """Each source's delay, phase and angle, and its volume over the mean of one detector's."""
    (early, one), (late, other) = isotropic_sources(first), isotropic_sources(second)
    volume = np.hypot(np.abs(one), np.abs(other)) ** 3 / np.mean(np.abs(one) ** 3)
    return np.array([late - early, np.angle(other / one), np.arctan2(np.abs(other), np.abs(one)), volume], np.float32)


@cache
def isotropic_sources(ifo: str) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """The same sources in every detector: their delays from the Earth's centre, and their complex amplitudes.

    An amplitude is  F₊ (1 + cos² ι) / 2 + i F× cos ι,  which is 1 for a source that is overhead and face on.
    """
    towards, x, y, cosine = _orientations()
    along_x, along_y = x @ site(ifo).response, y @ site(ifo).response
    plus, cross = np.sum(along_x * x - along_y * y, axis=1), 2 * np.sum(along_x * y, axis=1)
    return -towards @ site(ifo).location / lal.C_SI, plus * (1 + cosine**2) / 2 + 1j * cross * cosine


@cache
def _orientations() -> tuple[NDArray[np.float64], ...]:
    """Each source's direction, the axes of its polarization, and cos ι."""
    rng = np.random.default_rng(0)
    towards, other = rng.standard_normal((2, _SOURCES, 3))
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    x = np.cross(towards, other)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    return towards, x, np.cross(towards, x), rng.uniform(-1, 1, _SOURCES)
