"""Redshift and volume at a luminosity distance, in the Planck 2015 cosmology, as in PyCBC. Distances are Mpc."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

MPC3_PER_GPC3 = 1e9

_REDSHIFTS = np.geomspace(1e-12, 2000, 2000)


class _Splines(NamedTuple):
    """Each is between logarithms."""

    redshift: CubicSpline  # of distance
    distance: CubicSpline  # of redshift
    volume: CubicSpline  # of distance


def redshift(distances: ArrayLike) -> NDArray[np.float64]:
    """
    >>> round(float(redshift(6791.27)), 3)
    1.0
    """
    return _evaluated(_splines().redshift, distances)


def luminosity_distance(redshifts: ArrayLike) -> NDArray[np.float64]:
    return _evaluated(_splines().distance, redshifts)


def dilated_volume(distances: ArrayLike) -> NDArray[np.float64]:
    """V(d) = ∫ dV_c / (1 + z) in Gpc³: comoving volume, less the slowing of distant clocks.

    Mergers at a constant rate R in their own frame arrive from within d at the rate R V(d).
    """
    return _evaluated(_splines().volume, distances)


def dilated_area(distances: ArrayLike) -> NDArray[np.float64]:
    """dV/dd of `dilated_volume`, in Gpc³ per Mpc."""
    return dilated_volume(distances) / np.asarray(distances) * _splines().volume(np.log(distances), 1)


def euclidean_volume(distances: ArrayLike) -> NDArray[np.float64]:
    """Gpc³, of a sphere whose radius is the luminosity distance."""
    return 4 * np.pi / 3 * np.asarray(distances, float) ** 3 / MPC3_PER_GPC3


def euclidean_area(distances: ArrayLike) -> NDArray[np.float64]:
    """dV/dd of `euclidean_volume`, in Gpc³ per Mpc."""
    return 4 * np.pi * np.asarray(distances, float) ** 2 / MPC3_PER_GPC3


def euclidean_radius(volume: float) -> float:
    return float(np.cbrt(volume / euclidean_volume(1)))


def _evaluated(spline: CubicSpline, values: ArrayLike) -> NDArray[np.float64]:
    with np.errstate(divide="ignore"):
        logarithms = np.log(np.asarray(values, float))
    return np.where(logarithms < spline.x[0], 0, np.exp(spline(logarithms.clip(spline.x[0], spline.x[-1]))))


@cache
def _splines() -> _Splines:
    from astropy.cosmology import Planck15  # Slow to import.

    z, hubble_distance = _REDSHIFTS, Planck15.hubble_distance.to_value("Mpc")
    log_z, slope = np.log(z), z * hubble_distance * Planck15.inv_efunc(z)  # d(comoving distance) / d(ln z)
    comoving = hubble_distance * z[0] + CubicSpline(log_z, slope).antiderivative()(log_z)
    shells = euclidean_area(comoving) * slope / (1 + z)
    volume = euclidean_volume(comoving[0]) + CubicSpline(log_z, shells).antiderivative()(log_z)
    log_d = np.log(comoving * (1 + z))
    return _Splines(CubicSpline(log_d, log_z), CubicSpline(log_z, log_d), CubicSpline(log_d, np.log(volume)))
