"""The mergers that the universe is taken to have. The figures are round ones, within the ranges of GWTC-3."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank

MERGER_RATES = {"BNS": 100.0, "NSBH": 30.0, "BBH": 17.0}
"""Per Gpc³ and year, at redshift 0."""

EVOLUTION, PEAK_REDSHIFT = 2.9, 2.0
"""The rates grow as this power of 1 + z, up to that redshift, and then fall as fast."""

_HUBBLE_MPC, _MATTER = 299_792.458 / 67.7, 0.31
_YEAR = 31_557_600


def draw_sources(kind: str, count: int, rng: np.random.Generator) -> tuple[Bank, NDArray[np.float64]]:
    """Source-frame binaries, and the share of the class that each stands for.

    Masses are drawn evenly in their logarithm and weighted, as the rare heavy ones are seen furthest.
    """
    stars = rng.uniform(1, HEAVIEST_NEUTRON_STAR, (2, count))
    star_weights = np.where(stars < 2, 1, 0.1)
    star_spins, hole_spins = rng.uniform(-0.05, 0.05, (2, count)), rng.normal(0.05, 0.2, (2, count))
    hole_spins = np.where(rng.random(count) < 0.05, rng.uniform(-1, 1, count), np.clip(hole_spins, -0.99, 0.99))
    holes = HEAVIEST_NEUTRON_STAR * (200 / HEAVIEST_NEUTRON_STAR) ** rng.random(count)
    rising = np.where(holes < 6, 0.15, 1)
    if kind == "BNS":
        sources, weights = Bank.of(stars.max(axis=0), stars.min(axis=0), *star_spins), star_weights.prod(axis=0)
    elif kind == "NSBH":
        sources, weights = (
            Bank.of(holes, stars[0], hole_spins[0], star_spins[0]),
            rising * holes**-2.4 * star_weights[0],
        )
    else:
        ratio = np.sqrt(rng.uniform((HEAVIEST_NEUTRON_STAR / holes) ** 2, 1))  # Its density rises linearly.
        power_law = rising * np.minimum(10 / holes, 1) ** 2.4 * np.where(holes < 90, 1, 0.2)
        bump = 0.14 * np.exp(-(((holes - 34) / 4.5) ** 2) / 2)
        sources, weights = Bank.of(holes, holes * ratio, *hole_spins), power_law + bump
    return sources, weights / weights.sum()


def at_distance(luminosity_distance: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The redshift at these Mpc, and the mergers a second in each unit of ln(distance), for a rate of 1."""
    log_distance, redshift, density = _cosmology()
    place = np.log(luminosity_distance)
    return np.interp(place, log_distance, redshift), np.exp(np.interp(place, log_distance, np.log(density)))


@cache
def _cosmology() -> tuple[NDArray[np.float64], ...]:
    """A flat ΛCDM universe, with Planck's parameters."""
    edges = np.geomspace(1e-7, 50, 4001)
    redshift, middles = edges[1:], np.sqrt(edges[1:] * edges[:-1])
    comoving = _HUBBLE_MPC * (
        edges[0] + np.cumsum(np.diff(edges) / np.sqrt(_MATTER * (1 + middles) ** 3 + 1 - _MATTER))
    )
    log_distance = np.log(comoving * (1 + redshift))
    growth = np.minimum(1 + redshift, (1 + PEAK_REDSHIFT) ** 2 / (1 + redshift)) ** EVOLUTION
    shells = np.gradient(4 / 3 * np.pi * (comoving / 1000) ** 3, log_distance)
    return log_distance, redshift, shells * growth / (1 + redshift) / _YEAR
