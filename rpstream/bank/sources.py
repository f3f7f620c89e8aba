"""Random binaries of a space, in random orientations."""

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.region import heavier_first
from rpstream.bank.space import Space
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, ORIENTATION, Bank
from rpstream.bank.waveforms import final_frequencies
from rpstream.errors import InputError

_MOST_DRAWS = 50_000_000
_ORIENTATIONS_OFFERED = 8  # for each that is taken
_ROUNDING = 1e-12


def random_sources(space: Space, count: int, seed: int) -> Bank:
    """Even in the logarithm of each mass and in each component of spin. They are resolved."""
    rng, found = np.random.default_rng([seed, 2**32]), []  # Placement never draws from this stream.
    for size in (50 * count, *[_MOST_DRAWS // 100] * 100):
        masses = np.exp([rng.uniform(low, high, size) for low, high in np.log([space.mass1, space.mass2])])
        drawn = heavier_first(*masses, *(_largest_spins(space, masses) * rng.uniform(-1, 1, masses.shape)))
        if len(drawn := drawn[lie_in(space, drawn)].resolved(space.f_low)):
            found.append(drawn[are_audible(space, drawn)])
        if sum(map(len, found)) >= count:
            break
    if not sum(map(len, found)):
        raise InputError(f"hardly any binary lies in the band with {space}; widen the limits or lower --f-low")
    sources = Bank.joined(found)[:count]
    return made_generic(sources, space, rng) if space.generic_model else sources


def lie_in(space: Space, binaries: Bank) -> NDArray[np.bool_]:
    """By their masses, whichever is the heavier."""

    def between(values: NDArray[np.float64], limits: tuple[float, float]) -> NDArray[np.bool_]:
        return (values >= limits[0] * (1 - _ROUNDING)) & (values <= limits[1] * (1 + _ROUNDING))

    inside = between(binaries.mass1, space.mass1) & between(binaries.mass2, space.mass2)
    inside |= between(binaries.mass2, space.mass1) & between(binaries.mass1, space.mass2)
    inside &= between(1 / binaries.mass_ratio, (space.min_ratio, space.max_ratio))
    return inside & between(binaries.chirp_mass, space.chirp_mass)


def are_audible(space: Space, binaries: Bank) -> NDArray[np.bool_]:
    """Whether each has an octave in the band."""
    return final_frequencies(binaries) > 2 * space.f_low


def made_generic(binaries: Bank, space: Space, rng: np.random.Generator) -> Bank:
    """The same masses, with the space's model and isotropic orientations. Precessing spins fill their ball evenly."""
    angles = isotropic(rng.random((3, len(binaries))))
    if not space.precessing:
        return _with(binaries, space, angles, {})
    directions = rng.standard_normal((3, 2, len(binaries)))
    return _with(binaries, space, angles, _spins(binaries, space, directions, np.cbrt(rng.random((2, len(binaries))))))


def as_detected(binaries: Bank, space: Space, rng: np.random.Generator) -> Bank:
    """The same masses, with the space's model. Spins are even in size, and orientations go by the volume they fill."""
    angles = isotropic(rng.random((3, _ORIENTATIONS_OFFERED * len(binaries))))
    cosine, polarization = np.cos(angles[0]), 2 * angles[2]
    volumes = np.hypot((1 + cosine**2) / 2 * np.cos(polarization), cosine * np.sin(polarization)) ** 3
    angles = angles[:, rng.choice(len(volumes), len(binaries), p=volumes / volumes.sum())]
    directions = rng.standard_normal((3, 2, len(binaries)))
    directions[:2] *= space.precessing
    return _with(binaries, space, angles, _spins(binaries, space, directions, rng.random((2, len(binaries)))))


def _spins(binaries: Bank, space: Space, directions: NDArray, sizes: NDArray) -> dict[str, NDArray[np.float64]]:
    """`directions` are (axis, body, binary), and `sizes` (body, binary) shares of the largest spin."""
    sizes = sizes * _largest_spins(space, np.array([binaries.mass1, binaries.mass2]))
    spins = directions * sizes / np.linalg.norm(directions, axis=0) + 0.0
    return {f"spin{body + 1}{name}": spins[axis, body] for axis, name in enumerate("xyz") for body in (0, 1)}


def _with(binaries: Bank, space: Space, angles: NDArray, spins: dict[str, NDArray[np.float64]]) -> Bank:
    columns = dict(zip(ORIENTATION, angles, strict=True)) | spins
    return binaries.with_columns(**columns, approximant=str(space.generic_model), f_ref=binaries.f_lower)


def isotropic(fractions: NDArray[np.float64]) -> NDArray[np.float64]:
    """The angles of ORIENTATION, from three rows of numbers that are even from 0 to 1."""
    return np.array([np.arccos(1 - 2 * fractions[0]), 2 * np.pi * fractions[1], np.pi * fractions[2]])


def _largest_spins(space: Space, masses: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(masses > HEAVIEST_NEUTRON_STAR, space.spin, space.neutron_star_spin)
