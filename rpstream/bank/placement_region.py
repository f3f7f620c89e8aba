"""The masses and spins that a bank must cover, and random binaries among them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2

from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank

SLICE_RATIO = 1.5
"""The most that chirp mass may grow across one slice."""

OVERSHOOT = 0.02
"""The share of draws put on each edge of a range, where holes would otherwise be deepest."""


@dataclass(frozen=True)
class Region:
    """A rectangle of masses, cut to a range of chirp mass. Either mass may be the heavier."""

    mass1: tuple[float, float]
    mass2: tuple[float, float]
    max_spin: float
    chirp_mass: tuple[float, float]

    @classmethod
    def rectangle(cls, mass1: tuple[float, float], mass2: tuple[float, float], max_spin: float) -> Self:
        lightest, heaviest = map(mchirp_from_mass1_mass2, mass1, mass2)
        return cls(mass1, mass2, max_spin, (lightest, heaviest))

    @property
    def holds_only_neutron_stars(self) -> bool:
        return max(*self.mass1, *self.mass2) <= HEAVIEST_NEUTRON_STAR

    def split_by_waveform(self) -> Iterator[Self]:
        """Yield rectangles that each need one waveform model, that of neutron stars first."""
        for mass1 in _split_at_heaviest_neutron_star(*self.mass1):
            for mass2 in _split_at_heaviest_neutron_star(*self.mass2):
                yield self.rectangle(mass1, mass2, self.max_spin)

    def slices(self) -> Iterator[Self]:
        """Yield slices in chirp mass, narrow enough that the density of templates varies little in each."""
        lightest, heaviest = self.chirp_mass
        count = max(1, int(np.ceil(np.log(heaviest / lightest) / np.log(SLICE_RATIO))))
        for edges in pairwise(np.geomspace(lightest, heaviest, count + 1)):
            yield replace(self, chirp_mass=edges)

    def draw(self, count: int, rng: np.random.Generator) -> Bank:
        """Draw binaries evenly in Newtonian chirp time, as templates lie. The heavier body comes first."""
        longest, shortest = np.power(self.chirp_mass, -5 / 3)
        chirp_mass = (shortest + (longest - shortest) * rng.random(count)) ** -0.6
        least = np.maximum(self.mass1[0], _companion(chirp_mass, self.mass2[1]))
        most = np.minimum(self.mass1[1], _companion(chirp_mass, self.mass2[0]))
        mass1 = np.clip(least * (most / least) ** _fractions(count, rng), *self.mass1)
        mass2 = np.clip(_companion(chirp_mass, mass1), *self.mass2)
        spin1, spin2 = (self.max_spin * 2 * _fractions(count, rng) - self.max_spin for _ in range(2))
        # Independent spins seldom reach the extremes of effective spin, which need templates of their own.
        spin2[::3] = spin1[::3]
        return Bank.of(np.maximum(mass1, mass2), np.minimum(mass1, mass2), spin1, spin2)


def _split_at_heaviest_neutron_star(low: float, high: float) -> list[tuple[float, float]]:
    if low <= HEAVIEST_NEUTRON_STAR < high:
        return [(low, HEAVIEST_NEUTRON_STAR), (np.nextafter(HEAVIEST_NEUTRON_STAR, high), high)]
    return [(low, high)]


def _fractions(count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    return np.clip(rng.uniform(-OVERSHOOT, 1 + OVERSHOOT, count), 0, 1)


def _companion(chirp_mass: NDArray[np.float64], mass: NDArray[np.float64] | float) -> NDArray[np.float64]:
    """The mass that makes `chirp_mass` with `mass`.

    The mass ratio q solves q³ = a(1 + q). PyCBC finds that root one binary at a time, which is too slow here.
    """
    a = (chirp_mass / mass) ** 5
    ratio = 2 * np.sqrt(a / 3) * np.cosh(np.arccosh(np.sqrt(6.75 / a) + 0j) / 3).real
    return ratio * mass
