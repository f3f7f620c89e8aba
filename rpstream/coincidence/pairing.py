"""Pair two detectors' triggers of the same binary, at zero lag or in many time slides at once.

Detectors see different mixtures of a precessing binary's harmonics. So beside the pairs of one template, the best
orientation in each detector makes a pair too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.consistency import WIDEST_MARGIN
from rpstream.coincidence.statistic import Statistic
from rpstream.ranking.triggers import Columns, length, selected
from rpstream.sites import light_travel_time
from rpstream.times import NS_PER_SECOND

Rows = NDArray[np.intp]

SCORED_BY = ("time_ns", "template_id", "snr", "coa_phase", "reach", "surprise", "loudness", "leads_binary")
"""The columns that a pair needs."""

_LOUDNESS_STEPS, _LOUDEST = 64, 500  # Loudness is sorted as whole numbers of 1/steps, within ± the loudest.
_SAMPLE = 50_000  # The pairs of more triggers than this are counted from a sample.
_AT_ONCE = 500_000  # pairs


@dataclass(frozen=True)
class Pairs:
    first: Rows  # in the first detector's table
    second: Rows
    slide: NDArray[np.int64]  # the second detector is later by so many steps
    statistic: NDArray[np.float32]


def slide_step_ns(ifos: tuple[str, str]) -> int:
    """The shortest at which no two slides share a pair: 80 ms for H1 and L1."""
    return math.ceil(2 * (light_travel_time(*ifos) + WIDEST_MARGIN) * NS_PER_SECOND) + 1


def pairs_within(
    statistic: Statistic, ifos: tuple[str, str], first: Columns, second: Columns, slides: range, step_ns: int
) -> Pairs:
    """The coincidences in some slides, of which 0 is zero lag. Both tables are in order of time."""
    lags_ns = slides[0] * step_ns - step_ns // 2, slides[-1] * step_ns + step_ns // 2
    # A trigger's position stands for its time, so that it can share one whole number with its template.
    earliest, latest = (np.searchsorted(second["time_ns"], first["time_ns"] + lag_ns) for lag_ns in lags_ns)
    parts = []
    for left, left_keys, right, right_keys in _alike(statistic, first, second):
        by_key = np.argsort(left_keys, kind="stable")  # Searches in rising order stay in the cache.
        left, left_keys = left[by_key], left_keys[by_key]
        codes = np.sort(right_keys * (length(second) + 1) + right)
        starts, stops = (
            np.searchsorted(codes, left_keys * (length(second) + 1) + at[left]) for at in (earliest, latest)
        )
        ours, theirs = _expanded(starts, stops)
        parts.append((left[ours], codes[theirs] % (length(second) + 1)))
    return _coincident(statistic, ifos, first, second, parts, step_ns)


class LoudPairs:
    """The coincidences in every slide whose triggers' summed loudness reaches some level.

    If `blocks` number the triggers of each table, only those of the same block are paired.
    """

    def __init__(
        self,
        statistic: Statistic,
        ifos: tuple[str, str],
        first: Columns,
        second: Columns,
        blocks: tuple[NDArray, NDArray] | None = None,
    ) -> None:
        self._statistic, self._ifos, self._tables = statistic, ifos, (first, second)
        self._indexes = []
        for left, left_keys, right, right_keys in _alike(statistic, first, second):
            if blocks:
                left_keys = left_keys + blocks[0][left] * len(statistic.binaries)
                right_keys = right_keys + blocks[1][right] * len(statistic.binaries)
            sides = _Side(left, left_keys, first["loudness"][left]), _Side(right, right_keys, second["loudness"][right])
            self._indexes.append(_Index(*sides))

    def least_for(self, budget: int) -> float:
        """The lowest summed loudness at which about `budget` pairs have to be tried. It is -inf if all can be."""

        def fits(least: float) -> bool:
            return sum(index.estimated_count(least) for index in self._indexes) <= budget

        low, high = -2.0 * _LOUDEST, 2.0 * _LOUDEST + 1
        if fits(low):
            return -math.inf
        while high - low > 0.1:
            low, high = (low, middle) if fits(middle := (low + high) / 2) else (middle, high)
        return high

    def above(self, least: float) -> Pairs:
        parts = [index.pairs(max(least, -2.0 * _LOUDEST)) for index in self._indexes]
        return _coincident(self._statistic, self._ifos, *self._tables, parts, slide_step_ns(self._ifos))


@dataclass(frozen=True)
class _Side:
    rows: Rows
    keys: NDArray[np.int64]
    loudness: NDArray[np.float32]


class _Index:
    """The shorter side is sorted by key and then by falling loudness, so a trigger's partners are one run of it."""

    _SPAN = 2 * _LOUDEST * _LOUDNESS_STEPS + 2

    def __init__(self, first: _Side, second: _Side) -> None:
        self._is_swapped = len(first.rows) < len(second.rows)
        asking, asked = (second, first) if self._is_swapped else (first, second)
        by_key = np.argsort(asking.keys, kind="stable")  # Searches in rising order stay in the cache.
        self._asking = _Side(asking.rows[by_key], asking.keys[by_key], asking.loudness[by_key])
        codes = asked.keys * self._SPAN + self._depth(asked.loudness)
        order = np.argsort(codes, kind="stable")
        self._codes, self._rows = codes[order], asked.rows[order]

    def estimated_count(self, least: float) -> int:
        every = len(self._asking.rows) // _SAMPLE + 1
        starts, stops = self._runs(slice(None, None, every), least)
        return every * int(np.sum(stops - starts))

    def pairs(self, least: float) -> tuple[Rows, Rows]:
        ours, theirs = _expanded(*self._runs(slice(None), least))
        found = self._asking.rows[ours], self._rows[theirs]
        return (found[1], found[0]) if self._is_swapped else found

    def _runs(self, some: slice, least: float) -> tuple[Rows, Rows]:
        origins, needed = self._asking.keys[some] * self._SPAN, least - self._asking.loudness[some].clip(max=_LOUDEST)
        depths = np.where(needed > _LOUDEST, -1, self._depth(needed))
        return np.searchsorted(self._codes, origins), np.searchsorted(self._codes, origins + depths, "right")

    @staticmethod
    def _depth(loudness: NDArray) -> NDArray[np.int64]:
        return ((_LOUDEST - np.clip(loudness, -_LOUDEST, _LOUDEST)) * _LOUDNESS_STEPS).astype(np.int64)


def _alike(statistic: Statistic, first: Columns, second: Columns) -> Iterator[tuple[Rows, NDArray, Rows, NDArray]]:
    """Rows of each table, with keys that are equal where they can pair: by template, and then by binary."""
    templates = first["template_id"].astype(np.int64), second["template_id"].astype(np.int64)
    yield np.arange(length(first)), templates[0], np.arange(length(second)), templates[1]
    left, right = np.flatnonzero(first["leads_binary"]), np.flatnonzero(second["leads_binary"])
    if len(left) and len(right):
        binaries = statistic.binaries.astype(np.int64, copy=False)
        yield left, binaries[templates[0][left]], right, binaries[templates[1][right]]


def _expanded(starts: Rows, stops: Rows) -> tuple[Rows, Rows]:
    """Each n, with every position from starts[n] up to stops[n].

    >>> np.transpose(_expanded(np.array([5, 0, 2]), np.array([7, 0, 3]))).tolist()
    [[0, 5], [0, 6], [2, 2]]
    """
    counts = stops - starts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (stops - np.cumsum(counts))[owners]


def _coincident(
    statistic: Statistic,
    ifos: tuple[str, str],
    first: Columns,
    second: Columns,
    parts: list[tuple[Rows, Rows]],
    step_ns: int,
) -> Pairs:
    """Score the tried pairs that fall within their window in some slide. `parts` are as `_alike` orders them."""
    for left, right in parts[1:]:  # Those of one template have been found already.
        unlike = first["template_id"][left] != second["template_id"][right]
        parts = [parts[0], (left[unlike], right[unlike])]
    all_left, all_right = (np.concatenate(side) for side in zip(*parts, strict=True))
    first, second = ({name: table[name] for name in SCORED_BY} for table in (first, second))
    found = []
    for at in range(0, max(len(all_left), 1), _AT_ONCE):
        left, right = all_left[at : at + _AT_ONCE], all_right[at : at + _AT_ONCE]
        lag_ns = second["time_ns"][right] - first["time_ns"][left]
        slide = (lag_ns + step_ns // 2) // step_ns
        delay_ns = lag_ns - slide * step_ns
        kept = np.flatnonzero(np.abs(delay_ns) <= statistic.windows_ns(ifos, first["template_id"][left]))
        left, right = left[kept], right[kept]
        values = statistic.of_pairs(ifos, selected(first, left), selected(second, right), delay_ns[kept])
        found.append((left, right, slide[kept], values))
    return Pairs(*(np.concatenate(column) for column in zip(*found, strict=True)))
