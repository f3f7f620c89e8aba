"""Draw the mergers of the model's population, and place them in the universe."""

from functools import cache

import lal
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank
from rpstream.model import Population
from rpstream.times import SECONDS_PER_YEAR

SOURCES = 20_000
"""Of each class, wherever the population is summed over."""

_HUBBLE, _MATTER = 0.6766, 0.3111  # Planck 2018: h, and Ω of matter with the neutrinos
_LIGHTEST_STAR = 1.0
_HIGHEST_SPIN = 0.99


@cache
def sources(population: Population, kind: str) -> tuple[Bank, NDArray[np.float64]]:
    """The same SOURCES draws every time."""
    return draw_sources(population, kind, SOURCES, np.random.default_rng(2))


def draw_sources(
    population: Population, kind: str, count: int, rng: np.random.Generator
) -> tuple[Bank, NDArray[np.float64]]:
    """Source-frame binaries of the class "BNS", "NSBH" or "BBH", and the share of the class that each stands for.

    Black holes' masses are drawn evenly in their logarithm and weighted, as the rare heavy ones are seen furthest.
    """
    stars = rng.uniform(_LIGHTEST_STAR, HEAVIEST_NEUTRON_STAR, (2, count))
    star_weights = np.where(stars < population.usual_star_mass, 1, population.heavy_star_share)
    star_spins = rng.uniform(-population.star_spin, population.star_spin, (2, count))

    holes = HEAVIEST_NEUTRON_STAR * (population.heaviest_hole / HEAVIEST_NEUTRON_STAR) ** rng.random(count)
    usual_spins = np.clip(rng.normal(*population.hole_spin, (2, count)), -_HIGHEST_SPIN, _HIGHEST_SPIN)
    any_spins = rng.uniform(-_HIGHEST_SPIN, _HIGHEST_SPIN, count)
    hole_spins = np.where(rng.random(count) < population.any_spin_share, any_spins, usual_spins)
    lower_gap_end, power_law_start, upper_gap_start = population.hole_masses
    in_gaps = np.select([holes < lower_gap_end, holes > upper_gap_start], population.hole_gap_shares, 1)

    if kind == "BNS":
        binaries = Bank.of(stars.max(axis=0), stars.min(axis=0), *star_spins)
        weights = star_weights.prod(axis=0)
    elif kind == "NSBH":
        binaries = Bank.of(holes, stars[0], hole_spins[0], star_spins[0])
        weights = in_gaps * holes**-population.hole_power * star_weights[0]
    else:
        ratio = np.sqrt(rng.uniform((HEAVIEST_NEUTRON_STAR / holes) ** 2, 1))  # Its density rises linearly.
        binaries = Bank.of(holes, holes * ratio, *hole_spins)
        peak_mass, peak_width, peak_height = population.hole_peak
        weights = in_gaps * np.minimum(power_law_start / holes, 1) ** population.hole_power
        weights += peak_height * np.exp(-(((holes - peak_mass) / peak_width) ** 2) / 2)
    return binaries, weights / weights.sum()


def intrinsic_coordinates(binaries: Bank) -> NDArray[np.float64]:
    """(3, binary): ln(chirp mass), effective spin and mass ratio."""
    return np.array([np.log(binaries.chirp_mass), binaries.effective_spin, binaries.mass_ratio])


def at_distance(
    population: Population, luminosity_distance: NDArray
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The redshift z at these Mpc, and the mergers a second in each unit of ln(distance), for 1 per Gpc³ and year.

    The second is  dV_c / d ln D_L × R(z) / (1 + z),  with V_c the comoving volume and R the rate's evolution.
    """
    log_distances, redshifts, shells = _cosmology()
    place = np.log(luminosity_distance)
    redshift = np.interp(place, log_distances, redshifts)
    growth = np.minimum(1 + redshift, (1 + population.peak_redshift) ** 2 / (1 + redshift)) ** population.evolution
    volume = np.exp(np.interp(place, log_distances, np.log(shells)))
    return redshift, volume * growth / (1 + redshift) / SECONDS_PER_YEAR


@cache
def _cosmology() -> tuple[NDArray[np.float64], ...]:
    """Tables of ln(Mpc), redshift, and Gpc³ in each unit of ln(distance)."""
    # Not astropy's, whose import would be a third of every search's start.
    universe = lal.CreateCosmologicalParameters(_HUBBLE, _MATTER, 1 - _MATTER, -1, 0, 0)
    redshifts = np.geomspace(1e-7, 50, 400)
    comoving_mpc = np.array([lal.ComovingLOSDistance(universe, redshift) for redshift in redshifts])
    log_distances = np.log(comoving_mpc * (1 + redshifts))
    log_volumes = np.log(4 / 3 * np.pi * (comoving_mpc / 1000) ** 3)
    return log_distances, redshifts, np.exp(log_volumes) * np.gradient(log_volumes, log_distances)
