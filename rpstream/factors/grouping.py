"""Split a bank into groups of templates with similar time-frequency tracks."""

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import final_frequencies, waveforms

LARGEST_GROUP = 1024
WIDEST_GROUP = 400
"""Time-frequency area. The number of nodes grows with it."""

# Microseconds of one core for each second of data, fitted to the benchmarks on AVX2.
CHAIN_COST = 10_000.0
GROUP_COST, ROW_COST, TEMPLATE_COST, COEFFICIENT_COST = 12.0, 6.0, 0.225, 0.0195


def track_frequencies(f_low: float, f_high: float) -> NDArray[np.float64]:
    return np.geomspace(f_low, f_high, 32)


def measure_tracks(bank: Bank, frequencies: NDArray[np.float64]) -> NDArray[np.float32]:
    """The (template, frequency) time from the merger, as the slope of each waveform's phase."""
    step = 1e-4
    pairs = np.add.outer(frequencies, [0, step]).ravel()
    values = np.array([waveform(pairs) for waveform in waveforms(bank)]) * 1e22
    times = np.angle(values[:, ::2] * values[:, 1::2].conj()) / (2 * np.pi * step)
    # Past its end a waveform's phase means nothing, so its track stays where it ended.
    alive = (frequencies <= final_frequencies(bank)[:, None]) & (values[:, ::2] * values[:, 1::2] != 0)
    last_alive = np.maximum.accumulate(np.where(alive, np.arange(len(frequencies)), 0), axis=1)
    return np.take_along_axis(times, last_alive, axis=1).astype(np.float32)


def online_cost(templates: int, rank: float) -> float:
    """Microseconds that a group takes for each second of data."""
    return GROUP_COST + ROW_COST * rank + templates * (TEMPLATE_COST + COEFFICIENT_COST * rank)


def split_by_track(
    tracks: NDArray[np.float32], frequencies: NDArray[np.float64], power: NDArray[np.float64]
) -> list[NDArray[np.int32]]:
    """Halve the bank along its widest direction, again and again, for as long as that lowers the cost.

    `power` is the share of a typical template's SNR² near each frequency.
    """
    # A group's rank follows the time-frequency area between its tracks, where they carry power.
    widths = np.gradient(frequencies) * np.minimum(1, power / 1e-2) ** 0.5
    points = tracks * widths.astype(np.float32)
    return _cheapest_split(points, np.arange(len(tracks), dtype=np.int32))[1]


def expected_rank(templates: int, area: float) -> float:
    return min(templates, 2 + 2.2 * np.sqrt(area) + 0.55 * area)


def _cheapest_split(points: NDArray[np.float32], members: NDArray[np.int32]) -> tuple[float, list[NDArray]]:
    own = points[members]
    area = float(np.ptp(own, axis=0).sum())
    allowed = len(members) <= LARGEST_GROUP and area <= WIDEST_GROUP
    rank = expected_rank(len(members), area)
    whole = online_cost(len(members), rank) if allowed else np.inf
    if len(members) == 1 or (allowed and rank < 8):
        return whole, [np.sort(members)]
    own -= own.mean(axis=0)
    direction = np.linalg.eigh(own.T @ own)[1][:, -1]
    order = np.argsort(own @ direction, kind="stable")
    del own
    halves = [_cheapest_split(points, half) for half in np.array_split(members[order], 2)]
    split = halves[0][0] + halves[1][0]
    return (whole, [np.sort(members)]) if whole <= split else (split, halves[0][1] + halves[1][1])
