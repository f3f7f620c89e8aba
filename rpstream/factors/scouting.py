"""Fit groups to be searched through scouts: only a suspect is filtered with its own template.

That pays where peaks are rare, which is where thresholds are high.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.families import gather
from rpstream.factors.model import Factors, Group
from rpstream.factors.nodes import NodeWeights
from rpstream.factors.pieces import PieceFilters, PieceLayout, can_be_cut, piece_filters, piecewise
from rpstream.factors.scouts import Scout, make_scouts
from rpstream.factors.screen_levels import follower_levels, peak_rate
from rpstream.factors.shards import Members, band_power, end_to_end, in_equal_runs, peak_shapes, template_norms
from rpstream.factors.tiling import Tiler
from rpstream.kernels.chisq import chisq_terms
from rpstream.kernels.confirmation import PiecewiseGroups
from rpstream.kernels.correlation import Tiles
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.kernels.screening import FOLLOWERS, SCOUT_RATE, Screen, follower_bytes, leader_bytes
from rpstream.noise.whitening import WhiteningFilter

LEAST_THRESHOLD = 5.0
"""Below it, confirming suspects takes longer than correlating every row of B."""

HIGHEST_DESIGN = 5.5
"""Scouts for a higher threshold are made as for this one, and their levels are scaled up.

Noise alone would allow them so few rows that a follower's peak is no longer at the time of its template's.
"""

FEWEST_TEMPLATES = 2000
"""Fewer are not worth the transforms of the data that confirming needs."""

SHARD_SIZES = 25_000, 100_000
"""Templates: a quarter of those scouted, within these bounds. It does not depend on the lanes, so results do not."""

DROPPED_ENERGY = 4e-3
"""The share of a scout that its tiles leave out."""

LEADER_LAG, GATE_LAG = 0.6, 0.55
"""Columns from a peak to where it is seen: typically by a leader, and at worst by a follower, with room for noise."""


@dataclass(frozen=True)
class Followers:
    """Whom a `Screen`'s followers stand for."""

    templates: NDArray[np.int32]  # (follower,) among the shard's
    shifts: NDArray[np.int16]  # (follower,) samples at SNR_RATE, from a column to the template's merger
    groups: NDArray[np.int32]  # (scout,) the one among the shard's whose gain it takes
    suspect_rates: NDArray[np.float32]  # (scout,) a second, in Gaussian noise


@dataclass(frozen=True)
class ScoutedShard:
    tiles: Tiles  # of the scouts' rows
    screen: Screen
    followers: Followers
    groups: PiecewiseGroups
    filters: PieceFilters  # the same in all shards
    members: Members  # Their `sigmasq` is to be multiplied by the squared norm that comes with a peak.


def scouted_groups(factors: Factors, thresholds: NDArray | None, stride: float) -> NDArray[np.intp]:
    """The numbers of those that are searched through scouts. `thresholds` has one for each group."""
    if thresholds is None or factors.recipe.early_warning:
        return np.empty(0, np.intp)
    numbers = [one for one in np.flatnonzero(thresholds >= LEAST_THRESHOLD) if can_be_cut(factors.groups[one], stride)]
    is_worthwhile = sum(len(factors.groups[number].sigmas) for number in numbers) >= FEWEST_TEMPLATES
    return np.array(numbers if is_worthwhile else [], np.intp)


class Scouter:
    """For one whitening filter."""

    def __init__(self, pieces: PieceLayout, whitening: WhiteningFilter, weights: NodeWeights, stride: float) -> None:
        self._weights, self._stride = weights, stride
        self._tiler = Tiler(whitening, stride, SCOUT_RATE, DROPPED_ENERGY)
        self._filters = piece_filters(pieces, whitening, stride)

    def shard(
        self, groups: Sequence[Group], numbers: NDArray, thresholds: NDArray, between_scouts: Callable[[], None]
    ) -> ScoutedShard:
        """`numbers` and `thresholds` have one for each of these groups."""
        sizes = [len(group.sigmas) for group in groups]
        thresholds, own_groups = np.repeat(thresholds, sizes), np.repeat(np.arange(len(groups)), sizes)
        parts = []
        for scout in make_scouts(groups, np.minimum(thresholds, HIGHEST_DESIGN), self._weights):
            between_scouts()
            group = own_groups[scout.members[len(scout.members) // 2]]
            parts.append(self._screened(scout, thresholds[scout.members], group))
        tiles, screen, followers = (end_to_end(part) for part in zip(*parts, strict=True))
        tables, members = (end_to_end(part) for part in zip(*self._piecewise(groups, numbers), strict=True))
        return ScoutedShard(tiles, screen, followers, tables, self._filters, members)

    def _screened(self, scout: Scout, thresholds: NDArray, group: int) -> tuple[Tiles, Screen, Followers]:
        coefficients, designed = scout.coefficients, np.minimum(thresholds, HIGHEST_DESIGN)
        raised = float(np.min(thresholds / designed))
        cut = self._tiler.cut(scout.rows, scout.nodes, scout.tracks, np.mean(np.abs(coefficients) ** 2, axis=0))
        gram = 4 * self._tiler.gram(cut).astype(np.complex64)  # A whitened template's norm is a half.
        norms = template_norms(coefficients, gram)
        shares = np.minimum(norms, np.linalg.norm(coefficients, axis=1)) ** 2
        off_peak, gate = _coherence(scout, self._weights, np.array([LEADER_LAG, GATE_LAG]) / SCOUT_RATE)
        families = gather(coefficients * _ratios(shares**0.5, coefficients), designed, scout.order, off_peak)

        # Each filter is scaled so that one level serves all of its kind, and so that the longest has a length of 1.
        levels = raised * follower_levels(shares, designed)
        leaders, leader_level = _to_one_level(
            families.leaders, template_norms(families.leaders, gram) * raised * families.levels
        )
        filters, follower_level = _to_one_level(coefficients, norms * levels)

        sizes = np.bincount(families.numbers)
        blocks, order = -(-sizes // FOLLOWERS), np.argsort(families.numbers, kind="stable")
        unfilled = FOLLOWERS * blocks - sizes
        places = np.arange(len(order)) + np.repeat(np.cumsum(unfilled) - unfilled, sizes)

        def padded(values: NDArray) -> NDArray:
            whole = np.zeros((FOLLOWERS * blocks.sum(), *values.shape[1:]), values.dtype)
            whole[places] = values[order]
            return whole

        screen = Screen(
            ranks=np.array([len(scout.rows)], np.int32),
            family_counts=np.array([len(sizes)], np.int32),
            levels=np.array([[leader_level, follower_level, gate]], np.float32),
            block_counts=blocks.astype(np.int32),
            leaders=leader_bytes(leaders),
            followers=follower_bytes(padded(filters)),
        )
        followers = Followers(
            templates=padded(scout.members.astype(np.int32)),
            shifts=padded(np.rint(scout.shifts * SNR_RATE).astype(np.int16)),
            groups=np.array([group], np.int32),
            suspect_rates=np.array([peak_rate(levels).sum()], np.float32),
        )
        return self._tiler.in_bytes(cut, 2.0), screen, followers

    def _piecewise(self, groups: Sequence[Group], numbers: NDArray) -> Iterator[tuple[PiecewiseGroups, Members]]:
        weights = self._weights
        for group, number in zip(groups, numbers, strict=True):
            tables, units = piecewise(group, len(self._filters.bin_counts), self._stride, weights.f_high)
            shapes, timing = peak_shapes(group.power[None], group.nodes, weights)
            members = Members(
                template_ids=group.template_ids,
                sigmasq=(2 * units * group.sigmas) ** 2,
                chisq_terms=np.repeat(chisq_terms(shapes[:, 1:], timing[:, 1:]), len(units), axis=0),
                cut=np.zeros(len(units), np.float32),
                groups=np.array([number], np.int32),
                band_power=band_power(group, weights),
            )
            yield tables, members


def scouted_batches(factors: Factors, numbers: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """The numbers of the scouted groups, in runs that make a shard each."""
    sizes = np.array([len(factors.groups[number].sigmas) for number in numbers])
    return in_equal_runs(numbers, sizes, math.ceil(sizes.sum() / np.clip(sizes.sum() / 4, *SHARD_SIZES)))


def _coherence(scout: Scout, weights: NodeWeights, lags: NDArray[np.float64]) -> list[float]:
    """|R| at `lags`, the autocorrelation of its typical template."""
    power = np.mean(np.abs(scout.coefficients) ** 2, axis=0) @ np.abs(scout.rows) ** 2 * weights.at(scout.nodes)
    return (np.abs(np.exp(2j * np.pi * np.outer(lags, scout.nodes)) @ power) / power.sum()).tolist()


def _ratios(lengths: NDArray, coefficients: NDArray[np.complex64]) -> NDArray[np.float32]:
    return (lengths / np.maximum(np.linalg.norm(coefficients, axis=1), 1e-6))[:, None].astype(np.float32)


def _to_one_level(coefficients: NDArray, levels: NDArray) -> tuple[NDArray, float]:
    """What multiplies the rows' correlations, and the level for all. `levels` are for the coefficients as given."""
    scaled = coefficients.conj() / levels[:, None].astype(np.float32)
    longest = max(float(np.linalg.norm(scaled, axis=1).max()), 1e-6)
    return scaled / np.float32(longest), 1 / longest
