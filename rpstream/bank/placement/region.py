"""A part of a bank's space that needs one waveform model, and random binaries in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.matching import LARGEST_RESCALING
from rpstream.bank.space import Space
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank

OVERSHOOT = 0.02
"""The share of draws put on each edge of a range, where holes would otherwise be deepest."""

_MOST_COPIES = 12

Range = tuple[float, float]


@dataclass(frozen=True)
class Region:
    """A rectangle of masses, cut to ranges of ratio and chirp mass. If a ratio may be 1, either mass is the heavier."""

    mass1: Range
    mass2: Range
    spins: tuple[float, float]  # each body's largest
    ratios: Range
    chirp_mass: Range

    @property
    def holds_only_neutron_stars(self) -> bool:
        return max(*self.mass1, *self.mass2) <= HEAVIEST_NEUTRON_STAR

    def within(self, lightest: float, heaviest: float) -> Self | None:
        """The part between two chirp masses, if there is one."""
        low, high = max(lightest, self.chirp_mass[0]), min(heaviest, self.chirp_mass[1])
        return replace(self, chirp_mass=(low, high)) if low <= high else None

    def draw(self, count: int, rng: np.random.Generator) -> Bank:
        """Draw about `count` binaries. Where that is many, each is followed by copies of slightly other total mass."""
        copies = 1 if self.holds_only_neutron_stars else int(np.clip(count // 2000, 1, _MOST_COPIES))
        drawn = self.independent(count // copies, rng)
        small, large = np.minimum(self.mass1, self.mass2), np.maximum(self.mass1, self.mass2)
        limits = np.array([self.chirp_mass, large, small])[:, :, None]
        room = np.log(limits / np.array([drawn.chirp_mass, drawn.mass1, drawn.mass2])[:, None])
        least, most = np.clip([room[:, 0].max(axis=0), room[:, 1].min(axis=0)], -LARGEST_RESCALING, LARGEST_RESCALING)
        scales = np.exp(least + (most - least) * rng.random((copies, len(drawn))))
        scales[0] = 1
        spins = (np.repeat(spin, copies) for spin in (drawn.spin1z, drawn.spin2z))
        return Bank.of((drawn.mass1 * scales).T.ravel(), (drawn.mass2 * scales).T.ravel(), *spins)

    def independent(self, count: int, rng: np.random.Generator) -> Bank:
        """Evenly in Newtonian chirp time, as templates lie. The heavier body comes first."""
        longest, shortest = np.power(self.chirp_mass, -5 / 3)
        chirp_mass = (shortest + (longest - shortest) * rng.random(count)) ** -0.6
        lowest, ratio = self.ratios[0], min(self.ratios[1], 1e9)
        heaviest = chirp_mass * (1 + ratio) ** 0.2 * ratio**0.4
        lightest = chirp_mass * (1 + lowest) ** 0.2 * lowest**0.4 if lowest > 1 else heaviest / ratio
        least = np.maximum(np.maximum(self.mass1[0], lightest), _companion(chirp_mass, self.mass2[1]))
        most = np.minimum(np.minimum(self.mass1[1], heaviest), _companion(chirp_mass, self.mass2[0]))
        mass1 = np.clip(least * (most / least) ** _fractions(count, rng), *self.mass1)
        mass2 = np.clip(_companion(chirp_mass, mass1), *self.mass2)
        spins = 2 * np.array([_fractions(count, rng) for _ in self.spins]) - 1
        # Independent spins seldom reach the extremes of effective spin, which need templates of their own.
        spins[1, ::3] = spins[0, ::3]
        return heavier_first(mass1, mass2, *(spins * np.array(self.spins)[:, None] + 0.0))


def heavier_first(mass1: NDArray, mass2: NDArray, spin1: NDArray, spin2: NDArray) -> Bank:
    bodies = np.array([mass1, mass2, spin1, spin2])
    return Bank.of(*np.where(mass1 >= mass2, bodies, bodies[[1, 0, 3, 2]]))


def regions(space: Space, ratios: Range | None = None) -> Iterator[Region]:
    """Those of neutron stars come first. `ratios` replace the space's own."""
    lowest, highest = ratios = ratios or (space.min_ratio, space.max_ratio)
    seen, least = set(), lowest if lowest > 1 else 1 / highest  # of mass1 over mass2
    pairs = list(product(*(_split_at_heaviest_neutron_star(*one) for one in (space.mass1, space.mass2))))
    for first, second in [one for pair in pairs for one in (pair, pair[::-1])] if lowest > 1 else pairs:
        mass1 = max(first[0], second[0] * least), min(first[1], second[1] * highest)
        mass2 = max(second[0], first[0] / highest), min(second[1], first[1] / max(least, 1e-300))
        if mass1[0] <= mass1[1] and mass2[0] <= mass2[1] and (mass1, mass2) not in seen:
            seen |= {(mass1, mass2), (mass2, mass1)}
            spin1, spin2 = (
                space.neutron_star_spin if high <= HEAVIEST_NEUTRON_STAR else space.spin for _, high in (mass1, mass2)
            )
            lightest, heaviest = Bank.of(mass1, mass2).chirp_mass.tolist()
            if region := Region(mass1, mass2, (spin1, spin2), ratios, (lightest, heaviest)).within(*space.chirp_mass):
                yield region


def _split_at_heaviest_neutron_star(low: float, high: float) -> list[tuple[float, float]]:
    if low <= HEAVIEST_NEUTRON_STAR < high:
        return [(low, HEAVIEST_NEUTRON_STAR), (float(np.nextafter(HEAVIEST_NEUTRON_STAR, high)), high)]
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
