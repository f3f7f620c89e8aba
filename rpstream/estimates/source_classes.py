"""What a binary's source-frame masses and spins say of its matter, under the names that public alerts use."""

import lal
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR

MASS_GAP = HEAVIEST_NEUTRON_STAR, 5.0
"""Solar masses."""

NEUTRON_STAR_RADIUS = 13e3
"""Metres, at any mass. It is on the large side, which favours a remnant."""

_ALPHA, _BETA, _GAMMA = 0.406, 0.139, 0.255  # Foucart, Hinderer and Nissanke 2018, Eq. 4


def has_neutron_star(mass2: NDArray) -> NDArray[np.bool_]:
    return mass2 <= HEAVIEST_NEUTRON_STAR


def has_mass_gap(mass1: NDArray, mass2: NDArray) -> NDArray[np.bool_]:
    masses = np.array([mass1, mass2])
    return np.any((masses > MASS_GAP[0]) & (masses <= MASS_GAP[1]), axis=0)


def has_remnant(mass1: NDArray, mass2: NDArray, spin1z: NDArray) -> NDArray[np.bool_]:
    """Two neutron stars always leave matter outside. A black hole does if it tears the star apart before the plunge."""
    compactness, eta = mass2 * lal.MRSUN_SI / NEUTRON_STAR_RADIUS, mass1 * mass2 / (mass1 + mass2) ** 2
    left = _ALPHA * (1 - 2 * compactness) / np.cbrt(eta) - _BETA * _last_stable_orbit(spin1z) * compactness / eta
    return has_neutron_star(mass2) & (has_neutron_star(mass1) | (left + _GAMMA > 0))


def _last_stable_orbit(spin: NDArray) -> NDArray:
    """Its radius over the black hole's mass (Bardeen, Press and Teukolsky 1972).

    >>> _last_stable_orbit(np.array([-1.0, 0.0, 1.0])).tolist()
    [9.0, 6.0, 1.0]
    """
    z1 = 1 + np.cbrt(1 - spin**2) * (np.cbrt(1 + spin) + np.cbrt(1 - spin))
    z2 = np.sqrt(3 * spin**2 + z1**2)
    return 3 + z2 - np.sign(spin) * np.sqrt(np.abs((3 - z1) * (3 + z1 + 2 * z2)))
