"""Split a bank into groups of templates with similar time-frequency tracks."""

import numpy as np
from numpy.typing import NDArray

LARGEST_GROUP = 1024
WIDEST_GROUP = 400
"""Time-frequency area. The number of nodes grows with it."""

HARMONICS = 2.0
"""Templates with several tracks need about this many times the rows of B."""

# Microseconds of one core for each second of data, fitted to the benchmarks on AVX2.
CHAIN_COST = 10_000.0
GROUP_COST, ROW_COST, TEMPLATE_COST, COEFFICIENT_COST = 12.0, 6.0, 0.225, 0.0195


def online_cost(templates: int, rank: float) -> float:
    """Microseconds that a group takes for each second of data."""
    return GROUP_COST + ROW_COST * rank + templates * (TEMPLATE_COST + COEFFICIENT_COST * rank)


def split_by_track(
    tracks: NDArray[np.float32], frequencies: NDArray[np.float64], power: NDArray[np.float64]
) -> list[NDArray[np.int32]]:
    """Halve the bank along its widest direction, again and again, for as long as that lowers the cost.

    `tracks` are (template, track, frequency). `power` is the share of a typical template's SNR² near each frequency.
    """
    # A group's rank follows the time-frequency area between its tracks, where they carry power.
    widths = np.gradient(frequencies) * np.minimum(1, power / 1e-2) ** 0.5
    points = (tracks * (widths / tracks.shape[1]).astype(np.float32)).reshape(len(tracks), -1)
    harmonics = HARMONICS if tracks.shape[1] > 1 else 1.0
    return _cheapest_split(points, np.arange(len(tracks), dtype=np.int32), harmonics)[1]


def expected_rank(templates: int, area: float) -> float:
    return min(templates, 2 + 2.2 * np.sqrt(area) + 0.55 * area)


def _cheapest_split(
    points: NDArray[np.float32], members: NDArray[np.int32], harmonics: float
) -> tuple[float, list[NDArray]]:
    own = points[members]
    area = float(np.ptp(own, axis=0).sum())
    allowed = len(members) <= LARGEST_GROUP and area <= WIDEST_GROUP
    rank = min(len(members), harmonics * expected_rank(len(members), area))
    whole = online_cost(len(members), rank) if allowed else np.inf
    if len(members) == 1 or (allowed and rank < 8):
        return whole, [np.sort(members)]
    own -= own.mean(axis=0)
    direction = np.linalg.eigh(own.T @ own)[1][:, -1]
    order = np.argsort(own @ direction, kind="stable")
    del own
    halves = [_cheapest_split(points, half, harmonics) for half in np.array_split(members[order], 2)]
    split = halves[0][0] + halves[1][0]
    return (whole, [np.sort(members)]) if whole <= split else (split, halves[0][1] + halves[1][1])
