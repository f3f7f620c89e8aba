"""Gather a scout's templates into families. Each has a leader: a filter that overlaps all of its followers.

Large families need few leaders, but those overlap less, so they need low levels and have many hits in noise. Lloyd's
algorithm finds the leaders, and a family is split for as long as its hits cost more than another leader would.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rpstream.bank.placement.comb import unit
from rpstream.factors.screen_levels import leader_levels
from rpstream.kernels.screening import FOLLOWERS, SCOUT_RATE

FIRST_SIZE, ROUNDS = 40, 4
HITS_FOR_A_LEADER = 10.0
"""So many hits, each on one block of followers, take as long as screening one leader for a second."""

_BATCH = 256
_PULL = 2  # A follower counts by its overlap to the minus this power, since the worst ones set the level.
_LEAST_OVERLAP = 0.3  # for that purpose


@dataclass(frozen=True)
class Families:
    numbers: NDArray[np.intp]  # (template,) of its family
    leaders: NDArray[np.complex64]  # (family, row) of unit norm
    levels: NDArray[np.float64]  # (family,) the SNR above which a leader has a hit


def gather(
    coefficients: NDArray[np.complex64], thresholds: NDArray, order: NDArray[np.intp], off_peak: float
) -> Families:
    """`coefficients` are (template, row), for orthonormal rows. Neighbours in `order` should be alike.

    `off_peak` is the share of a peak that is left at the nearest column at which a leader is screened.
    """
    leaders = unit(coefficients[order[FIRST_SIZE // 2 % len(order) :: FIRST_SIZE]])
    for rounds_left in reversed(range(ROUNDS)):
        kept, numbers = np.unique(_nearest(coefficients, leaders), return_inverse=True)
        leaders = _centred(coefficients, numbers, leaders[kept])
        if not rounds_left:
            leaders = _centred(coefficients, numbers, leaders)
        overlaps = np.abs(_overlaps(coefficients, numbers, leaders))
        levels = leader_levels(off_peak * overlaps, thresholds, numbers)
        if rounds_left:
            leaders = np.concatenate([leaders, unit(coefficients[_worst_of_the_costly(numbers, overlaps, levels)])])
    return Families(numbers, leaders, levels)


def _nearest(coefficients: NDArray, leaders: NDArray) -> NDArray[np.intp]:
    """Real products, a few templates at a time, are twice as fast as one complex product and its modulus."""
    parts = np.ascontiguousarray(coefficients).view(np.float32)
    for_re, for_im = (np.ascontiguousarray(one).view(np.float32).T for one in (leaders, 1j * leaders))
    nearest = []
    for batch in np.array_split(parts, len(parts) // _BATCH + 1):
        power = np.square(batch @ for_re)
        power += np.square(batch @ for_im)
        nearest.append(power.argmax(axis=1))
    return np.concatenate(nearest)


def _worst_of_the_costly(numbers: NDArray[np.intp], overlaps: NDArray, levels: NDArray) -> NDArray[np.intp]:
    sizes = np.bincount(numbers)
    hits = SCOUT_RATE / 2 * np.exp(-(levels**2) / 2) * np.ceil(sizes / FOLLOWERS)
    worst = np.argsort(numbers + overlaps.astype(float) / 2)[np.cumsum(sizes) - sizes]
    return worst[(hits > HITS_FOR_A_LEADER) & (sizes > 1)]


def _overlaps(coefficients: NDArray, numbers: NDArray[np.intp], leaders: NDArray) -> NDArray[np.complex64]:
    return np.vecdot(leaders[numbers], coefficients)


def _centred(coefficients: NDArray, numbers: NDArray[np.intp], leaders: NDArray) -> NDArray[np.complex64]:
    """Each family's weighted sum, with every follower turned to its leader's phase."""
    overlaps = _overlaps(coefficients, numbers, leaders)
    weights = overlaps.conj() / np.maximum(np.abs(overlaps), _LEAST_OVERLAP) ** (1 + _PULL)
    return unit(sparse.csc_array((weights, numbers, np.arange(len(numbers) + 1))) @ coefficients)
