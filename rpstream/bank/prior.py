"""How likely each template is to be the one that a detected signal matches."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.bank.population import at_distance, intrinsic_coordinates, sources
from rpstream.bank.templates import Bank
from rpstream.model import Population

# The grid, in ln(chirp mass), effective spin and mass ratio.
_EDGES = np.arange(-3, 7.5, 0.05), np.linspace(-1, 1, 21), np.linspace(0, 1, 11)

_DISTANCES = np.geomspace(1, 1e5, 24)  # Mpc
_NEUTRON_STAR_CHIRP_MASS = 1.4 * 2**-0.2
_TINY = 1e-300


def prior_weights(bank: Bank, population: Population) -> NDArray[np.float64]:
    """They sum to 1. Unless the bank has its own, the detected population is shared among the templates near it."""
    if bank.prior_weight is not None:
        relative = bank.prior_weight / bank.prior_weight.max()
        return np.maximum(relative / relative.sum(), _TINY)
    is_generic, generic_share = bank.is_generic, population.generic_share
    if is_generic.all() or not is_generic.any():
        expected, even = _shared(bank, population), np.ones(len(bank))
    else:  # However many the others are, an aligned template keeps most of its weight.
        expected, even = np.empty((2, len(bank)))
        for rows, share in (~is_generic, 1), (is_generic, generic_share):
            expected[rows], even[rows] = share * _shared(bank[rows], population), share / rows.sum()
        expected[is_generic] *= min(1, generic_share * expected[~is_generic].sum() / expected[is_generic].sum())
    unexpected = population.unexpected_share
    return (1 - unexpected) * expected / expected.sum() + unexpected * even / even.sum()


def _shared(bank: Bank, population: Population) -> NDArray[np.float64]:
    cells = _cells(intrinsic_coordinates(bank))
    counts = _on_grid(cells, None)
    widths = np.divide(population.template_reach, [edges[1] - edges[0] for edges in _EDGES])

    def spread(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return ndimage.gaussian_filter(values, widths, mode="constant") * np.prod(np.sqrt(2 * np.pi) * widths)

    # The added half leaves out the part of the population that is far from every template.
    return spread(_detections(population) / (spread(counts) + 0.5)).ravel()[cells] + _TINY


def detected_sources(population: Population, kind: str) -> tuple[Bank, NDArray[np.float64]]:
    """Detector-frame binaries of a class, and how many of each a detector with the model's horizon sees in a second."""
    turnover_mass, turnover_power = population.horizon_turnover
    binaries, shares = sources(population, kind)
    # Each source has distances of its own, or the redshifts would make a comb of each peak.
    step = np.log(_DISTANCES[1] / _DISTANCES[0])
    distances = _DISTANCES[:, None] * np.exp(step * np.linspace(-0.5, 0.5, len(shares)))
    redshifts, density = at_distance(population, distances)
    horizon = population.horizon * (binaries.chirp_mass * (1 + redshifts) / _NEUTRON_STAR_CHIRP_MASS) ** (5 / 6)
    horizon /= np.sqrt(1 + ((binaries.mass1 + binaries.mass2) * (1 + redshifts) / turnover_mass) ** turnover_power)
    within = distances < horizon
    source, stretch = np.nonzero(within)[1], 1 + redshifts[within]
    rates = population.rates[kind] * shares[source] * density[within] * step
    seen = binaries[source]
    redshifted = replace(seen, mass1=seen.mass1 * stretch, mass2=seen.mass2 * stretch)
    return redshifted, rates * _share_seen(distances[within] / horizon[within])


@cache
def _detections(population: Population) -> NDArray[np.float64]:
    """The rates of `detected_sources`, on the grid."""
    classes = (detected_sources(population, kind) for kind in population.rates)
    return np.sum([_on_grid(_cells(intrinsic_coordinates(seen)), rates) for seen, rates in classes], axis=0)


def _share_seen(share_of_horizon: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the sky positions and orientations at a distance: the fit of Dominik et al. 2015, Astrophys. J. 806, 263."""
    left = 1 - share_of_horizon
    return 0.374222 * left**2 + 2.04216 * left**4 - 2.63948 * left**8 + 1.223098 * left**10


def _cells(coordinates: NDArray[np.float64]) -> NDArray[np.intp]:
    places = [np.digitize(values, edges[1:-1]) for values, edges in zip(coordinates, _EDGES, strict=True)]
    return np.ravel_multi_index(places, [len(edges) - 1 for edges in _EDGES])


def _on_grid(cells: NDArray[np.intp], weights: NDArray[np.float64] | None) -> NDArray[np.float64]:
    shape = [len(edges) - 1 for edges in _EDGES]
    return np.bincount(cells, weights, np.prod(shape)).reshape(shape).astype(float)
