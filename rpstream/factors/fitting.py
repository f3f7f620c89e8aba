"""Fit factors to the whitening filter in use, giving the arrays that the C loops take."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpstream.factors.factorize import refactorize
from rpstream.factors.model import Factors, Group, Recipe
from rpstream.factors.nodes import NodeWeights
from rpstream.factors.projection import RandomProjection
from rpstream.factors.randomized import WORST_ROW
from rpstream.factors.shards import AUTOCORRELATION_LAGS, Shard, WhitenedGroup, joined
from rpstream.factors.sketching import SAMPLES_AT_ONCE, sketched_shards
from rpstream.factors.tiling import WINDOW, Tiler, history_length
from rpstream.kernels.correlation import Tiles
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.noise.whitening import WhiteningFilter

SHARD_SAMPLES = 2**19
"""A shard's correlations for one stride are about this many, so that they stay in the processor's cache."""

_SHORT = 4.0  # Seconds. A longer template loses too little to its cut for that to show in its autocorrelation.


@dataclass(frozen=True)
class Fit:
    factors: Factors  # with new groups wherever reweighting was not enough
    whitening: WhiteningFilter
    shards: list[Shard]
    renewed: list[Group]  # those new groups

    @classmethod
    def of(cls, factors: Factors, whitening: WhiteningFilter, shards: list[Shard], renewed: list[Group]) -> "Fit":
        return cls(factors.with_groups(renewed), whitening, shards, renewed)

    @property
    def refactorized(self) -> int:
        return len(self.renewed)


def history_needed(factors: Factors, stride: float) -> int:
    """The samples before a stride that its SNRs depend on, once they are whitened."""
    longest = max(history_length(group.tracks, group.nodes[0]) for group in factors.groups)
    return round((longest + WINDOW + stride) * RATE)


def fit_factors(
    factors: Factors,
    whitening: WhiteningFilter,
    stride: float,
    lanes: int = 1,
    between_groups: Callable[[], None] = lambda: None,
    projection: RandomProjection | None = None,
) -> Fit:
    """Reweight every group, after a new randomized QB for any that would miss its tolerance.

    `between_groups` may raise to abandon the work. The rows are tiled, unless a `projection` is given.
    """
    parts = list(fitted_shards(factors, whitening, stride, lanes, between_groups, projection))
    return Fit.of(factors, whitening, [shard for shard, _ in parts], [one for _, renewed in parts for one in renewed])


def fitted_shards(
    factors: Factors,
    whitening: WhiteningFilter,
    stride: float,
    lanes: int,
    between_groups: Callable[[], None] = lambda: None,
    projection: RandomProjection | None = None,
) -> Iterator[tuple[Shard, list[Group]]]:
    """Each shard as it is made, with those of its groups that had to be factorized anew."""
    f_high = min(factors.recipe.f_high, whitening.conditioning.f_high)
    weights = NodeWeights(whitening.whitened_psd, f_high, AUTOCORRELATION_LAGS)
    tiler = Tiler(whitening, stride)
    rows = sum(group.rank for group in factors.groups)
    needed = rows * stride * SNR_RATE / SHARD_SAMPLES
    if projection:
        needed = max(needed, rows * projection.length / SAMPLES_AT_ONCE)
    renewed: list[Group] = []

    def whitened(batch: list[Group]) -> Iterator[WhitenedGroup]:
        for group in batch:
            between_groups()
            if _misses_tolerance(group, factors.recipe, weights):
                renewed.append(group := refactorize(group, factors.bank, weights, factors.recipe))
            yield WhitenedGroup(replace(group, tracks=group.tracks.delayed(factors.lead(group))), weights)

    for batch in _batches(factors.groups, rows / (lanes * math.ceil(needed / lanes))):
        if projection:
            shard = joined(list(sketched_shards(list(whitened(batch)), tiler, whitening, projection)))
        else:
            shard = joined([_tiled_shard(group, tiler, stride) for group in whitened(batch)])
        yield shard, list(renewed)
        renewed.clear()


def _misses_tolerance(group: Group, recipe: Recipe, weights: NodeWeights) -> bool:
    loss = group.loss_bound_for(weights.at(group.nodes))
    if recipe.rank:
        return loss > 2 * group.loss_bound + 1e-6
    # The worst template's loss is taken to grow as the mean does.
    worst = group.worst_loss * loss / max(group.loss_bound, 1e-12)
    return loss > recipe.tolerance or worst > 1.5 * WORST_ROW * recipe.tolerance


def _tiled_shard(whitened: WhitenedGroup, tiler: Tiler, stride: float) -> Shard:
    group = whitened.group
    cut = tiler.cut(whitened.rows, group.nodes, group.tracks, np.mean(np.abs(whitened.coefficients) ** 2, axis=0))
    norms = whitened.norms(tiler.gram(cut))
    if group.tracks.start(group.nodes[0]) < _SHORT:
        shapes = whitened.cut_autocorrelation(
            tiler.lagged_grams(whitened.rows, group.nodes, group.tracks, np.append(0, AUTOCORRELATION_LAGS))
        )
    else:
        shapes = whitened.autocorrelation
    mixing, longest = whitened.mixing(norms, shapes)
    order = np.argsort(cut.bins, kind="stable")
    parts = cut.values.view(np.float32).reshape(len(order), -1)[order]
    units = np.maximum(np.abs(parts).max(axis=1) / 127, np.finfo(np.float32).tiny)
    # With a unit-norm template, this factor gives each quadrature of the SNR unit variance.
    scales = units * np.float32(longest * np.sqrt(2 * RATE) / (WINDOW + stride))
    values = np.rint(parts / units[:, None]).astype(np.int8).reshape(*cut.values.shape, 2).transpose(2, 0, 3, 1).ravel()
    tiles = Tiles(whitened.ranks, np.array([len(cut.lags)], np.int32), scales, cut.lags[order], cut.bins[order], values)
    return Shard(tiles, mixing, whitened.members(norms))


def _batches(groups: Sequence[Group], rows: float) -> Iterator[list[Group]]:
    """Runs of groups that hold about `rows` rows each."""
    ranks = np.array([group.rank for group in groups])
    numbers = (np.cumsum(ranks) - ranks / 2) // rows
    for indices in np.split(np.arange(len(groups)), np.flatnonzero(np.diff(numbers)) + 1):
        yield [groups[index] for index in indices]
