"""The prior on masses and aligned spins, and the coordinates in which they are sampled.

A point is (ln q, the lighter body's spin over its limit, χ_eff, ln chirp mass), with q ≤ 1 and detector-frame masses.
"""

from dataclasses import dataclass, replace
from typing import Self

import lal
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank

BLACK_HOLE_SPIN, NEUTRON_STAR_SPIN = 0.99, 0.05
LEAST_MASS_RATIO = 1 / 20
LIGHTEST = 1.0
"""Solar masses. Like the limits above, it gives way to a bank that reaches further."""

_BEYOND_BANK = 0.8  # The least mass and mass ratio lie this far below, so that a template is never on the edge.
_REACH, _FURTHEST = 0.06, 1.2  # of ln chirp mass from the template's: at 1 solar mass, and at most
_RINGDOWN = 0.1  # GMf/c³. A heavier binary has rung down below the band.


@dataclass(frozen=True)
class IntrinsicPrior:
    """Uniform in both masses. Each spin is the aligned part of an isotropic one of uniform size."""

    lightest: float
    heaviest_total: float
    least_mass_ratio: float
    neutron_star_spin: float
    chirp_masses: tuple[float, float] = 0.0, np.inf

    @classmethod
    def around(cls, bank: Bank) -> Self:
        """The usual limits, widened to hold the whole bank."""
        masses, spins = np.append(bank.mass1, bank.mass2), np.abs(np.append(bank.spin1z, bank.spin2z))
        star_spin = spins[masses <= HEAVIEST_NEUTRON_STAR].max(initial=NEUTRON_STAR_SPIN)
        return cls(
            lightest=_BEYOND_BANK * min(LIGHTEST, masses.min()),
            heaviest_total=max(_RINGDOWN / (bank.f_lower.min() * lal.MTSUN_SI), (bank.mass1 + bank.mass2).max()),
            least_mass_ratio=min(LEAST_MASS_RATIO, _BEYOND_BANK * bank.mass_ratio.min()),
            neutron_star_spin=min(star_spin, BLACK_HOLE_SPIN),
        )

    def near(self, chirp_mass: float) -> Self:
        """Cut some cycles of phase away from a template. A fit beyond that would be to another signal, or to noise."""
        factor = np.exp(min(_FURTHEST, _REACH * chirp_mass ** (5 / 3)))
        return replace(self, chirp_masses=(chirp_mass / factor, chirp_mass * factor))

    def spin_limit(self, mass: NDArray) -> NDArray:
        return np.where(mass > HEAVIEST_NEUTRON_STAR, BLACK_HOLE_SPIN, self.neutron_star_spin)

    def binaries(self, points: NDArray) -> NDArray:
        """(n, 4) points as (4, n): mass1, mass2, spin1z, spin2z."""
        ratio, chi_eff = np.exp(points[:, 0]), points[:, 2]
        mass1, mass2 = component_masses(np.exp(points[:, 3]), ratio)
        spin2z = points[:, 1] * self.spin_limit(mass2)
        return np.array([mass1, mass2, chi_eff * (1 + ratio) - ratio * spin2z, spin2z])

    def log_density(self, points: NDArray) -> NDArray:
        """In the coordinates of the points, up to a constant; -inf outside the limits."""
        with np.errstate(all="ignore"):  # A proposal's far tails overflow, and are outside anyway.
            mass1, mass2, spin1z, _ = self.binaries(points)
            limit, ratio = self.spin_limit(mass1), mass2 / mass1
            first, second = np.abs(spin1z) / limit, np.abs(points[:, 1])
            inside = (ratio <= 1) & (ratio >= self.least_mass_ratio) & (first < 1) & (second < 1)
            inside &= (mass2 >= self.lightest) & (mass1 + mass2 <= self.heaviest_total)
            inside &= (points[:, 3] > np.log(self.chirp_masses[0])) & (points[:, 3] < np.log(self.chirp_masses[1]))
            density = mass1 * mass2 * (1 + ratio) / limit * np.log(first) * np.log(second)
            return np.where(inside, np.log(density), -np.inf)

    def scattered(self, count: int, rng: np.random.Generator) -> NDArray:
        """(count, 4) points with every mass ratio and spin, in the middle third of the range of chirp masses."""
        low, high = np.log(self.chirp_masses)
        chirp_mass, log_mass = np.exp((low + high) / 2), low + (high - low) * rng.uniform(1 / 3, 2 / 3, count)
        ratios = np.geomspace(self.least_mass_ratio, 1, 100)
        least = ratios[np.argmax(component_masses(chirp_mass, ratios)[1] >= self.lightest)]
        ratio = least ** rng.random(count)
        fractions = rng.uniform(-1, 1, (2, count))
        spin1z, spin2z = fractions * self.spin_limit(np.array(component_masses(np.exp(log_mass), ratio)))
        return np.stack([np.log(ratio), fractions[1], (spin1z + ratio * spin2z) / (1 + ratio), log_mass], axis=1)


def component_masses(chirp_mass: NDArray | float, ratio: NDArray) -> tuple[NDArray, NDArray]:
    mass1 = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6
    return mass1, mass1 * ratio
