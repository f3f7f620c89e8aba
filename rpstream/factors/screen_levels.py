"""How high a rough filter's SNR must be, if it is to miss few of a template's peaks.

A filter whose overlap with the template is μ has, at a peak of SNR ρ, about  μρ + √(1 - μ²) n,  where n is a standard
normal number. That holds for noise peaks and for signals alike.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

WEAKEST_PEAK = 0.3
"""The levels are set for peaks this far above the threshold. That is the typical one among those over 0.2."""

FOLLOWER_MISSES, LEADER_MISSES = 0.0025, 0.0035
"""The shares of such peaks that the two steps of the screen may lose."""

LOWEST_LEVEL = 0.5

_BANDWIDTH = 75.0  # Hz, the spread of the frequencies that a light template's SNR comes from
_MOST_OVERLAP = 0.997  # Bytes, and interpolation between columns, cost the rest.
_BISECTIONS = 8


def peak_rate(levels: NDArray) -> NDArray:
    """Peaks a second over a level, for one template in Gaussian noise (Rice's formula)."""
    return (2 * np.pi) ** 0.5 * _BANDWIDTH * np.maximum(levels, 1) * np.exp(-(levels**2) / 2)


def follower_levels(shares: NDArray, thresholds: NDArray) -> NDArray:
    """For rough filters that hold these shares, μ², of their templates."""
    shares = np.minimum(shares, 1) * _MOST_OVERLAP**2
    levels = np.sqrt(shares) * (thresholds + WEAKEST_PEAK) + float(special.ndtri(FOLLOWER_MISSES)) * np.sqrt(1 - shares)
    return np.maximum(levels, LOWEST_LEVEL)


def leader_levels(overlaps: NDArray, thresholds: NDArray, families: NDArray[np.intp]) -> NDArray[np.float64]:
    """(family,) from each follower's overlap with its leader, its threshold and the number of its family."""
    overlaps = np.minimum(overlaps, _MOST_OVERLAP)
    means, spreads = overlaps * (thresholds + WEAKEST_PEAK), np.sqrt(1 - overlaps**2)
    means += spreads**2 / (2 * np.maximum(means, 1))  # The other quadrature adds to the modulus.
    sizes = np.bincount(families)
    levels, step = np.full(len(sizes), LOWEST_LEVEL), float(means.max())
    for _ in range(_BISECTIONS):
        step /= 2
        misses = np.bincount(families, special.ndtr(((levels + step)[families] - means) / spreads))
        levels += step * (misses <= LEADER_MISSES * sizes)
    return levels
