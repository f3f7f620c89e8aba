"""The prior on distance, and the likelihood marginalized over distance and orbital phase.

With d_h = |(d|h)| and h_h = (h|h) for a source at 1 Mpc, the matched-filter SNR is x = d_h / √h_h, and a source at
distance D has the optimal SNR ρ = √h_h / D. Then

    L = ∫ p(D) I₀(xρ) exp(-ρ²/2) dD ≈ D̄ p(D̄) ∫ (D/D̄)³ I₀(xρ) exp(-ρ²/2) dρ/ρ,

as p(D) / D² hardly changes across the peak. D̄ is the mean distance for p(D) ∝ D², a little beyond √h_h / x.
Each factor is a table in one variable.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e

from rpstream.estimates.weights import draw_columns

FAINTEST = 4.0
"""The least optimal network SNR in the prior. Without a limit, sources too far to be seen would outweigh any signal."""

_SNR_STEP, _SNRS = 1 / 32, 4096  # Beyond the table, its last entry is near enough.
_LOG_STEP = 1 / 256
_LOG_DISTANCES = np.arange(-7, 13, _LOG_STEP)  # ln Mpc
_OFFSETS = np.linspace(-5, 5, 101)  # of ρ from x


class _SnrTables(NamedTuple):
    log_integral: NDArray[np.float32]  # less x²/2
    mean: NDArray[np.float32]  # D̄ x / √h_h
    mean_square: NDArray[np.float32]  # of D / D̄


def redshift(distance: NDArray) -> NDArray:
    """At these luminosity distances in Mpc."""
    return np.interp(np.log(distance), _LOG_DISTANCES, _cosmology()[0])


def log_prior(distance: NDArray) -> NDArray:
    """For each unit of ln(distance). Mergers are uniform in comoving volume and in their own time."""
    rows = (np.log(distance) - float(_LOG_DISTANCES[0] - _LOG_STEP / 2)) * (1 / _LOG_STEP)
    return _cosmology()[1].take(rows.astype(np.intp), mode="clip")


def make_tables() -> None:
    """They are made when first needed, unless this is called."""
    _snr_tables()
    _cosmology()


class Marginalized:
    """For arrays of complex (d|h) and of (h|h), both of one shape."""

    def __init__(self, d_h: NDArray, h_h: NDArray) -> None:
        self._sigma = np.sqrt(np.maximum(h_h, 1e-12))
        self.snr = np.abs(d_h) / self._sigma
        self._rows = (self.snr * (1 / _SNR_STEP) + 0.5).astype(np.intp)
        self._mean = self._sigma / np.maximum(self.snr, FAINTEST) * _snr_tables().mean.take(self._rows, mode="clip")

    def log_likelihood(self) -> NDArray:
        integral = _snr_tables().log_integral.take(self._rows, mode="clip")
        return 0.5 * self.snr**2 + integral + log_prior(self._mean)

    def distance_moments(self) -> tuple[NDArray, NDArray]:
        """The means of D and of D²."""
        return self._mean, self._mean**2 * _snr_tables().mean_square.take(self._rows, mode="clip")

    def draw_distances(self, rng: np.random.Generator) -> NDArray:
        """One for each entry of one-dimensional arrays."""
        optimal, weights = _optimal_snrs(self.snr.astype(float))
        weights *= np.exp(log_prior(self._sigma[:, None] / optimal))
        chosen = optimal[np.arange(len(optimal)), draw_columns(weights, rng.random(len(weights)))]
        return self._sigma / (chosen + (_OFFSETS[1] - _OFFSETS[0]) * rng.uniform(-0.5, 0.5, len(chosen)))


def _optimal_snrs(snr: NDArray) -> tuple[NDArray, NDArray]:
    """(n, offset): a grid of ρ around each x, and I₀(xρ) exp(-(ρ² + x²)/2) / ρ on it."""
    optimal = np.maximum(snr, FAINTEST - _OFFSETS[0])[:, None] + _OFFSETS
    return optimal, i0e(snr[:, None] * optimal) * np.exp(-((optimal - snr[:, None]) ** 2) / 2) / optimal


@cache
def _snr_tables() -> _SnrTables:
    snr = _SNR_STEP * np.arange(_SNRS)
    optimal, weights = _optimal_snrs(snr)
    relative = np.maximum(snr, FAINTEST)[:, None] / optimal
    total, first, second = (np.sum(weights * relative**power, axis=1) for power in (3, 4, 5))
    mean = first / total
    return _SnrTables(*np.array([np.log(total / mean**3), mean, second / total / mean**2], np.float32))


@cache
def _cosmology() -> tuple[NDArray, NDArray]:
    """The redshift and the prior's logarithm at _LOG_DISTANCES."""
    from astropy.cosmology import Planck15  # Slow to import.
    from scipy.interpolate import CubicSpline

    redshifts = np.geomspace(1e-7, 50, 200)
    log_comoving = np.log(Planck15.comoving_distance(redshifts).value)
    log_distance = log_comoving + np.log1p(redshifts)
    comoving = CubicSpline(log_distance, log_comoving)
    at_grid = np.exp(CubicSpline(log_distance, np.log(redshifts))(_LOG_DISTANCES))
    log_density = 3 * comoving(_LOG_DISTANCES) + np.log(comoving(_LOG_DISTANCES, 1)) - np.log1p(at_grid)
    return at_grid, log_density.astype(np.float32)
