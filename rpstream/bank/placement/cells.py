"""Cut a space into cells of chirp mass and mass ratio, and draw in each the sources that a search would detect."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.generic import common_start, geometric_edges, ratio_ranges
from rpstream.bank.placement.region import Range, regions
from rpstream.bank.placement.search_cost import are_long
from rpstream.bank.prior import detected_sources
from rpstream.bank.sources import are_audible, as_detected, lie_in, random_sources
from rpstream.bank.space import Space
from rpstream.bank.templates import Bank
from rpstream.model import Population

UNEXPECTED = "unexpected"
"""The class of sources that are even in the logarithm of each mass, so that no part of a space is worth nothing."""

_CHIRP_MASS_STEP = 1.2
_RATIO_SCATTER = 0.02  # in its logarithm, so that no two draws share one
_UNEXPECTED_SOURCES = 20_000
_LEAST_WORTH = 1e-3  # of the whole space's. A cell under it is not worth measuring.


@dataclass(frozen=True)
class Cell:
    space: Space  # the whole one, with the model that this cell's templates get
    chirp_mass: Range
    sources: Bank  # Only their masses count.
    weights: NDArray[np.float64]  # (source,) they sum to 1
    shares: dict[str, float]  # of the detections of each class

    def draw(self, count: int, chirp_mass: Range, rng: np.random.Generator) -> Bank:
        """Binaries with the mass ratios of its sources, evenly in ln(chirp mass) over all or a part of its range."""
        drawn = self.sources[rng.choice(len(self.weights), count, p=self.weights)]
        ratios = np.exp(np.abs(rng.normal(-np.log(drawn.mass_ratio), _RATIO_SCATTER)))
        chirp_masses = chirp_mass[0] * (chirp_mass[1] / chirp_mass[0]) ** rng.random(count)
        mass1 = chirp_masses * (1 + ratios) ** 0.2 * ratios**0.4
        moved = Bank.of(mass1, mass1 / ratios)
        # In a space with no width, such as one of a single mass, every move leads out.
        if len(inside := np.flatnonzero(lie_in(self.space, moved))):
            drawn = moved[np.resize(inside, count)]
        start = common_start(self.sources, self.space)
        return as_detected(replace(drawn, f_lower=np.full(count, start)), self.space, rng)


def worth_of_classes(population: Population) -> dict[str, float]:
    """Each counts alike, however rare: a hundredth of the volume for one is worth as much as for another."""
    return dict.fromkeys(population.rates, 1.0) | {UNEXPECTED: population.unexpected_share}


def slices_of_cells(space: Space, population: Population, seed: int) -> Iterator[list[Cell]]:
    """The cells of each range of chirp mass, from the lightest."""
    sources, classes, shares = _sources(space, population, seed)
    worth = worth_of_classes(population)
    weights = shares * np.array(list(worth.values()))[classes]
    ends = [region.chirp_mass for region in regions(space)]
    edges = geometric_edges(np.min(ends), np.max(ends), _CHIRP_MASS_STEP)
    slice_numbers = np.digitize(sources.chirp_mass, edges[1:-1])
    ratio_numbers = np.digitize(1 / sources.mass_ratio, [lowest for lowest, _ in ratio_ranges(space)[1:]])
    for number, chirp_mass in enumerate(pairwise(edges.tolist())):
        cells = []
        for ratio_number in np.unique(ratio_numbers):
            own = (slice_numbers == number) & (ratio_numbers == ratio_number)
            if weights[own].sum() > _LEAST_WORTH * weights.sum():
                own_shares = dict(zip(worth, np.bincount(classes[own], shares[own], len(worth)).tolist(), strict=True))
                own_space = _affordable(space, sources[own])
                cells.append(Cell(own_space, chirp_mass, sources[own], weights[own] / weights[own].sum(), own_shares))
        if cells:
            yield cells


def _sources(space: Space, population: Population, seed: int) -> tuple[Bank, NDArray[np.intp], NDArray[np.float64]]:
    """Those in the space, the number of each one's class, and its share of that class's detections."""
    unexpected = random_sources(replace(space, precessing=False, higher_modes=False), _UNEXPECTED_SOURCES, seed)
    classes = [
        *(detected_sources(population, kind) for kind in population.rates),
        (unexpected, np.ones(len(unexpected))),
    ]
    masses = np.hstack([[binaries.mass1, binaries.mass2] for binaries, _ in classes])
    sources = Bank.of(masses.max(axis=0), masses.min(axis=0))
    numbers = np.repeat(np.arange(len(classes)), [len(rates) for _, rates in classes])
    shares = np.concatenate([rates / rates.sum() for _, rates in classes])
    inside = lie_in(space, sources) & are_audible(space, sources)
    return sources[inside], numbers[inside], shares[inside]


def _affordable(space: Space, sources: Bank) -> Space:
    """Higher modes would keep long templates from the scouts, so those get precession alone, if they may precess."""
    return replace(space, higher_modes=False) if space.precessing and are_long(sources).any() else space
