"""Pair two detectors' triggers of the same binary, at zero lag and in every time slide at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.statistic import Ranking
from rpstream.ranking.triggers import Columns, best_of_each, selected

SLIDE_NS = 125_000_000
"""The step between slides. No coincidence window is wider than half of it either way."""


@dataclass(frozen=True)
class Pairs:
    first: Columns
    second: Columns
    slide: NDArray[np.int64]
    statistic: NDArray


def same_template(first: NDArray, second: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Every pair of positions that hold the same template. Only the shorter side is sorted.

    >>> np.transpose(same_template(np.array([7, 3]), np.array([3, 5, 7, 3]))).tolist()
    [[1, 0], [0, 2], [1, 3]]
    """
    if len(first) > len(second):
        return same_template(second, first)[::-1]
    counts = np.bincount(first, minlength=second.max(initial=0) + 1)
    matched = np.flatnonzero(counts[second])
    repeats = counts[second[matched]]
    offsets = np.cumsum(counts)[second[matched]] - np.cumsum(repeats)
    places = np.repeat(offsets, repeats) + np.arange(repeats.sum())
    return np.argsort(first, kind="stable")[places], np.repeat(matched, repeats)


def pair_up(ranking: Ranking, ifos: tuple[str, str], first: Columns, second: Columns, *, slid: bool) -> Pairs:
    """The coincidences at zero lag or, if `slid`, those at all other lags."""
    left, right = same_template(first["template_id"], second["template_id"])
    if first["leads_binary"].any() and second["leads_binary"].any():
        left, right = np.hstack([(left, right), _other_orientations(ranking.binaries, first, second)])
    lag = second["time_ns"][right] - first["time_ns"][left]
    slide = (lag + SLIDE_NS // 2) // SLIDE_NS
    delay = lag - slide * SLIDE_NS
    kept = np.flatnonzero(
        ((slide != 0) == slid) & (np.abs(delay) <= ranking.windows_ns(*ifos, first["template_id"][left]))
    )
    first, second = selected(first, left[kept]), selected(second, right[kept])
    return Pairs(first, second, slide[kept], ranking.of_pairs(ifos, first, second, delay[kept]))


def _other_orientations(binaries: NDArray, first: Columns, second: Columns) -> tuple[NDArray, NDArray]:
    """Detectors see different mixtures of a binary's harmonics, so the best orientation in each makes a pair too."""
    left, right = (np.flatnonzero(one["leads_binary"]) for one in (first, second))
    ours, theirs = same_template(binaries[first["template_id"][left]], binaries[second["template_id"][right]])
    unlike = first["template_id"][left[ours]] != second["template_id"][right[theirs]]
    return left[ours[unlike]], right[theirs[unlike]]


def clustered(slide: NDArray, time_ns: NDArray, statistic: NDArray, window_ns: int) -> NDArray:
    """The statistics that are the highest of their slide within the window."""
    if not len(statistic):
        return statistic
    # The slides are laid end to end, too far apart to compete.
    place = (slide - slide.min()) * (np.ptp(time_ns) + 3 * window_ns) + time_ns - time_ns.min()
    best = best_of_each(place // window_ns, statistic)
    close, rising = np.diff(place[best]) <= window_ns, np.diff(statistic[best]) > 0
    return statistic[best][~(np.append(close & rising, False) | np.append(False, close & ~rising))]
