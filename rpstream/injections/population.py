"""Draw a population of mergers, with the volume that each stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from rpstream.bank.space import Space
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR
from rpstream.errors import InputError
from rpstream.injections import cosmology

MAX_INJECTIONS = 10**6
LIGHTEST, HEAVIEST = 0.1, 400.0
"""Solar masses, for one body."""

NEAREST, FARTHEST = 0.01, 200_000.0
"""Mpc. The farthest is at a redshift of about 17."""

REFERENCE_CHIRP_MASS = 1.4 * 2**-0.2

# A binary rings down below the band if its redshifted total mass times the band's first frequency is above this.
_LAST_AUDIBLE = 20_000.0  # solar masses × Hz
_HEAVIEST_REDSHIFTED = 4000.0  # solar masses
_JITTER = 0.25  # of the spacing, either way
_GRID_POINTS = 2000

Distances = Literal["volume-time", "chirp-distance", "distance"]


@dataclass(frozen=True)
class Population:
    """Uniform in each mass, or in its logarithm; uniform in each spin's size; isotropic in sky and orientation."""

    space: Space  # Its masses are in the source's frame, unless `detector_frame`.
    distances: Distances  # what the draw is uniform in
    limits: tuple[float, float]  # Mpc: of chirp distance if the draw is in that, and otherwise of luminosity distance
    log_masses: bool = False
    detector_frame: bool = False

    def __post_init__(self) -> None:
        for flag, (low, high) in ("--mass1", self.space.mass1), ("--mass2", self.space.mass2):
            if low < LIGHTEST or high > HEAVIEST:
                raise InputError(f"{flag} {low:g} {high:g}: give solar masses, from {LIGHTEST:g} to {HEAVIEST:g}")
        if not 0 <= self.limits[0] < self.limits[1] <= FARTHEST:
            raise InputError(
                "--distance {:g} {:g}: give Mpc from 0 to {:g}, the nearer first".format(*self.limits, FARTHEST)
            )


def chirp_mass(mass1: NDArray, mass2: NDArray) -> NDArray[np.float64]:
    return (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2


def amplitude_scale(chirp_masses: ArrayLike) -> NDArray[np.float64]:
    """Distance over chirp distance: (Mc / Mc of 1.4 + 1.4)^(5/6), with the chirp mass in the detector's frame."""
    return (np.asarray(chirp_masses, float) / REFERENCE_CHIRP_MASS) ** (5 / 6)


def spaced_times(spans: Sequence[tuple[float, float]], spacing: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """GPS seconds. The spans are laid end to end and cut into equal slots, with one time near the middle of each."""
    starts, stops = np.reshape(spans, (-1, 2)).T
    elapsed = np.r_[0, np.cumsum(stops - starts)]
    count = int(elapsed[-1] / spacing)
    if not 1 <= count <= MAX_INJECTIONS:
        raise InputError(
            f"--spacing {spacing:g}: {elapsed[-1]:g} s hold {count:,} injections; it must be 1 to {MAX_INJECTIONS:,}"
        )
    offsets = (np.arange(count) + 0.5 + rng.uniform(-_JITTER, _JITTER, count)) * elapsed[-1] / count
    span = np.searchsorted(elapsed, offsets, side="right") - 1
    return starts[span] + (offsets - elapsed[span])


def draw(population: Population, times: NDArray[np.float64], rng: np.random.Generator) -> dict[str, NDArray]:
    """Columns under PyCBC's names, and `volume_weight`: see `_distances`."""
    count, space = len(times), population.space
    pair = [_masses(limits, population.log_masses, count, rng) for limits in (space.mass1, space.mass2)]
    mass2, mass1 = np.sort(pair, axis=0)
    distance, weight = _distances(population, mass1, mass2, rng)
    columns = {
        "tc": times,
        "distance": distance,
        "redshift": cosmology.redshift(distance),
        "volume_weight": weight,
        "dec": np.arcsin(rng.uniform(-1, 1, count)),
        "inclination": np.arccos(rng.uniform(-1, 1, count)),
        **{name: rng.uniform(0, 2 * np.pi, count) for name in ("ra", "polarization", "coa_phase")},
    }
    for body, mass in ("1", mass1), ("2", mass2):
        if population.detector_frame:
            columns[f"mass{body}"] = mass
        else:
            columns |= {f"mass{body}": mass * (1 + columns["redshift"]), f"mass{body}_source": mass}
        columns |= {f"spin{body}{axis}": one for axis, one in _spins(space, mass, rng).items()}
    if population.distances == "chirp-distance":
        columns["chirp_distance"] = distance / amplitude_scale(chirp_mass(columns["mass1"], columns["mass2"]))
    return columns


def _masses(limits: tuple[float, float], in_logarithm: bool, count: int, rng: np.random.Generator) -> NDArray:
    low, high = limits
    return low * (high / low) ** rng.random(count) if in_logarithm else rng.uniform(low, high, count)


def _spins(space: Space, masses: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
    largest = np.where(masses <= HEAVIEST_NEUTRON_STAR, space.neutron_star_spin, space.spin)
    if not space.precessing:
        return {"z": rng.uniform(-largest, largest)}
    directions = rng.normal(size=(3, len(masses)))
    return dict(zip("xyz", directions / np.linalg.norm(directions, axis=0) * rng.uniform(0, largest), strict=True))


def _distances(
    population: Population, mass1: NDArray, mass2: NDArray, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Luminosity distances d in Mpc, and their weights in Gpc³.

    Each is uniform in a coordinate q(d), between limits that may depend on its masses. With V the
    `dilated_volume`, the mean of weight × found is the sensitive volume, where

        weight = (dV/dd) / p(d),    p(d) = (dq/dd) / (q_far - q_near).
    """
    grid = np.geomspace(NEAREST, FARTHEST, _GRID_POINTS)
    limits = np.multiply.outer(population.limits, np.ones(len(mass1)))
    values = cosmology.dilated_volume(grid) if population.distances == "volume-time" else grid
    if population.distances == "chirp-distance":
        # The part of the chirp mass that is due to redshift goes into q, and the rest into its limits.
        values = grid if population.detector_frame else grid / (1 + cosmology.redshift(grid)) ** (5 / 6)
        limits *= amplitude_scale(chirp_mass(mass1, mass2))
    elif population.distances == "volume-time":
        limits = cosmology.dilated_volume(limits)
    log_q, log_d = CubicSpline(np.log(grid), np.log(values)), CubicSpline(np.log(values), np.log(grid))
    near = np.maximum(limits[0], values[0])
    far = np.minimum(limits[1], np.exp(log_q(np.log(_last_audible(population, mass1 + mass2)))))
    if np.any(near >= far):
        raise InputError(
            "--distance {:g} {:g}: at these distances and masses, binaries merge below --f-low".format(
                *population.limits
            )
        )
    q = rng.uniform(near, far)
    distance = np.exp(log_d(np.log(q)))
    density = q / distance * log_q(np.log(distance), 1) / (far - near)
    return distance, cosmology.dilated_area(distance) / density


def _last_audible(population: Population, total_mass: NDArray) -> NDArray[np.float64]:
    """Mpc. Beyond it nothing could be found, and waveform models fail, so nothing is drawn there."""
    stretch = min(_LAST_AUDIBLE / population.space.f_low, _HEAVIEST_REDSHIFTED) / total_mass
    if population.detector_frame:
        return np.where(stretch > 1, FARTHEST, NEAREST)
    return cosmology.luminosity_distance(np.maximum(stretch - 1, 0)).clip(NEAREST, FARTHEST)
