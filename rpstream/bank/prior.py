"""How likely each template is to be the one that a detected signal matches."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.bank.templates import Bank

UNEXPECTED = 0.05
"""The share of the default prior that is spread evenly, so that no template is ruled out."""

GENERIC_SHARE = 0.3
"""Where a bank has templates for precession or higher modes, their most weight beside that of the aligned ones."""

# Round figures for the detections of GWTC-3: (share, detector-frame chirp mass, its spread in the logarithm).
_BLACK_HOLES = ((0.7, 42.0, 0.6), (0.17, 10.0, 0.35))
_NEUTRON_STARS = ((0.06, 3.2, 0.35), (0.07, 1.3, 0.2))
_SPIN, _RATIO_POWER = (0.04, 0.16), 1.0

# In ln(chirp mass), effective spin and mass ratio: the grid, and how far a template stands in for its neighbours.
_EDGES = np.arange(-3, 7.5, 0.05), np.linspace(-1, 1, 21), np.linspace(0, 1, 11)
_REACH = (0.12, 0.15, 0.3)


def prior_weights(bank: Bank) -> NDArray[np.float64]:
    """They sum to 1. Unless the bank has its own, a population is shared among the templates near each part of it."""
    if bank.prior_weight is not None:
        relative = bank.prior_weight / bank.prior_weight.max()
        return np.maximum(relative / relative.sum(), 1e-300)
    is_generic = bank.is_generic
    if is_generic.all() or not is_generic.any():
        expected, even = _shared_population(bank), np.ones(len(bank))
    else:  # However many the others are, an aligned template keeps most of its weight.
        expected, even = np.empty((2, len(bank)))
        for rows, share in (~is_generic, 1), (is_generic, GENERIC_SHARE):
            expected[rows], even[rows] = share * _shared_population(bank[rows]), share / rows.sum()
        expected[is_generic] *= min(1, GENERIC_SHARE * expected[~is_generic].sum() / expected[is_generic].sum())
    return (1 - UNEXPECTED) * expected / expected.sum() + UNEXPECTED * even / even.sum()


def _shared_population(bank: Bank) -> NDArray[np.float64]:
    places = np.log(bank.chirp_mass), bank.effective_spin, bank.mass_ratio
    cells = tuple(np.digitize(place, edges[1:-1]) for place, edges in zip(places, _EDGES, strict=True))
    population = _population(*np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in _EDGES), indexing="ij"))
    counts = np.zeros(population.shape)
    np.add.at(counts, cells, 1)
    widths = np.array([reach / (edges[1] - edges[0]) for reach, edges in zip(_REACH, _EDGES, strict=True)])

    def spread(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return ndimage.gaussian_filter(values, widths, mode="constant") * np.prod(np.sqrt(2 * np.pi) * widths)

    # The added half leaves out the part of the population that is far from every template.
    return spread(population / (spread(counts) + 0.5))[cells] + 1e-300


def _normal(values: NDArray, mean: float, spread: float) -> NDArray[np.float64]:
    return np.exp(-(((values - mean) / spread) ** 2) / 2) / spread


def _population(log_mass: NDArray, spin: NDArray, ratio: NDArray) -> NDArray[np.float64]:
    holes, stars = (
        sum(share * _normal(log_mass, np.log(mass), spread) for share, mass, spread in peaks)
        for peaks in (_BLACK_HOLES, _NEUTRON_STARS)
    )
    return _normal(spin, *_SPIN) * (holes * (1 + _RATIO_POWER) * ratio**_RATIO_POWER + stars)
