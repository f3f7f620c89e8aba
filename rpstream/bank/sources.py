"""Random binaries of a space, in random orientations."""

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.region import heavier_first
from rpstream.bank.space import Space
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, ORIENTATION, Bank
from rpstream.bank.waveforms import final_frequencies
from rpstream.errors import InputError

_MOST_DRAWS = 50_000_000


def random_sources(space: Space, count: int, seed: int) -> Bank:
    """Even in the logarithm of each mass and in each component of spin. They are resolved."""
    rng, found = np.random.default_rng([seed, 2**32]), []  # Placement never draws from this stream.
    for size in (50 * count, *[_MOST_DRAWS // 100] * 100):
        masses = np.exp([rng.uniform(low, high, size) for low, high in np.log([space.mass1, space.mass2])])
        drawn = heavier_first(*masses, *(_largest_spins(space, masses) * rng.uniform(-1, 1, masses.shape)))
        ratio, chirp_mass = 1 / drawn.mass_ratio, drawn.chirp_mass
        inside = (ratio >= space.min_ratio) & (ratio <= space.max_ratio)
        inside &= (chirp_mass >= space.chirp_mass[0]) & (chirp_mass <= space.chirp_mass[1])
        if len(drawn := drawn[inside].resolved(space.f_low)):
            found.append(drawn[final_frequencies(drawn) > 2 * space.f_low])
        if sum(map(len, found)) >= count:
            break
    if not sum(map(len, found)):
        raise InputError(f"hardly any binary lies in the band with {space}; widen the limits or lower --f-low")
    sources = Bank.joined(found)[:count]
    return made_generic(sources, space, rng) if space.generic_model else sources


def made_generic(binaries: Bank, space: Space, rng: np.random.Generator) -> Bank:
    """The same masses, with the space's model and isotropic orientations. Precessing spins fill their ball evenly."""
    columns = dict(zip(ORIENTATION, isotropic(rng.random((3, len(binaries)))), strict=True))
    if space.precessing:
        directions = rng.standard_normal((3, 2, len(binaries)))
        sizes = _largest_spins(space, np.array([binaries.mass1, binaries.mass2])) * np.cbrt(
            rng.random(directions.shape[1:])
        )
        spins = directions * sizes / np.linalg.norm(directions, axis=0) + 0.0
        columns |= {f"spin{body + 1}{name}": spins[axis, body] for axis, name in enumerate("xyz") for body in (0, 1)}
    return binaries.with_columns(**columns, approximant=str(space.generic_model), f_ref=binaries.f_lower)


def isotropic(fractions: NDArray[np.float64]) -> NDArray[np.float64]:
    """The angles of ORIENTATION, from three rows of numbers that are even from 0 to 1."""
    return np.array([np.arccos(1 - 2 * fractions[0]), 2 * np.pi * fractions[1], np.pi * fractions[2]])


def _largest_spins(space: Space, masses: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(masses > HEAVIEST_NEUTRON_STAR, space.spin, space.neutron_star_spin)
