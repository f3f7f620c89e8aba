"""Fit factors to the whitening filter in use, giving the arrays that the C loops take."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.factorize import refactorize
from rpstream.factors.model import Factors, Group, Recipe
from rpstream.factors.nodes import NodeWeights
from rpstream.factors.pieces import hop, longest_piece
from rpstream.factors.projection import RandomProjection
from rpstream.factors.randomized import WORST_ROW
from rpstream.factors.scouting import FEWEST_TEMPLATES, ScoutedShard, Scouter, scouted_batches, scouted_groups
from rpstream.factors.shards import AUTOCORRELATION_LAGS, Shard, WhitenedGroup, in_equal_runs, joined
from rpstream.factors.sketching import SAMPLES_AT_ONCE, sketched_shards
from rpstream.factors.tiling import WINDOW, Tiler, history_length
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.noise.whitening import WhiteningFilter

SHARD_SAMPLES = 2**19
"""A shard's correlations for one stride are about this many, so that they stay in the processor's cache."""

_SHORT = 4.0  # Seconds. A longer template loses too little to its cut for that to show in its autocorrelation.

AnyShard = Shard | ScoutedShard


@dataclass(frozen=True)
class Fit:
    factors: Factors  # with new groups wherever reweighting was not enough
    whitening: WhiteningFilter
    shards: list[AnyShard]
    renewed: list[Group]  # those new groups

    @classmethod
    def of(cls, factors: Factors, whitening: WhiteningFilter, shards: list[AnyShard], renewed: list[Group]) -> "Fit":
        return cls(factors.with_groups(renewed), whitening, shards, renewed)

    @property
    def refactorized(self) -> int:
        return len(self.renewed)

    @property
    def band_power(self) -> NDArray[np.float32]:
        """(group, band) as `Members` has it, in the order of the bank's groups."""
        members = [shard.members for shard in self.shards]
        order = np.argsort(np.concatenate([one.groups for one in members]))
        return np.concatenate([one.band_power for one in members])[order]


@dataclass(frozen=True)
class Usage:
    """What the factors are fitted for. The rows are tiled, unless a `projection` is given.

    With `thresholds`, one for each group, those groups whose peaks are rare enough are searched through scouts.
    """

    stride: float
    lanes: int = 1
    projection: RandomProjection | None = None
    thresholds: NDArray[np.float32] | None = None


def history_needed(factors: Factors, stride: float) -> int:
    """The samples before a stride that its SNRs depend on, once they are whitened."""
    longest = max(factors.groups, key=lambda group: history_length(group.tracks, group.nodes[0]))
    seconds = history_length(longest.tracks, longest.nodes[0]) + WINDOW + stride
    # The longest piece of a scouted template's band was transformed up to a hop ago.
    stale = hop(longest_piece(longest, stride), stride) - stride if len(factors.bank) >= FEWEST_TEMPLATES else 0
    return round((seconds + stale) * RATE)


def fit_factors(
    factors: Factors, whitening: WhiteningFilter, usage: Usage, between_groups: Callable[[], None] = lambda: None
) -> Fit:
    """Reweight every group, after a new randomized QB for any that would miss its tolerance.

    `between_groups` may raise to abandon the work.
    """
    parts = list(fitted_shards(factors, whitening, usage, between_groups))
    return Fit.of(factors, whitening, [shard for shard, _ in parts], [one for _, renewed in parts for one in renewed])


def fitted_shards(
    factors: Factors, whitening: WhiteningFilter, usage: Usage, between_groups: Callable[[], None] = lambda: None
) -> Iterator[tuple[AnyShard, list[Group]]]:
    """Each shard as it is made, with those of its groups that had to be factorized anew."""
    f_high = min(factors.recipe.f_high, whitening.conditioning.f_high)
    weights, stride = NodeWeights(whitening.whitened_psd, f_high, AUTOCORRELATION_LAGS), usage.stride
    renewed: list[Group] = []

    def current(number: int) -> Group:
        between_groups()
        if _misses_tolerance(group := factors.groups[number], factors.recipe, weights):
            renewed.append(group := refactorize(group, factors.bank, weights, factors.recipe))
        return group

    def whitened(number: int) -> WhitenedGroup:
        group = current(number)
        return WhitenedGroup(replace(group, tracks=group.tracks.delayed(factors.lead(group))), number, weights)

    def shards() -> Iterator[AnyShard]:
        scouted = scouted_groups(factors, None if usage.projection else usage.thresholds, stride)
        if len(scouted) and usage.thresholds is not None:
            scouter = Scouter([factors.groups[number] for number in scouted], whitening, weights, stride)
            for batch in scouted_batches(factors, scouted):
                yield scouter.shard(list(map(current, batch)), batch, usage.thresholds[batch], between_groups)
        tiler = Tiler(whitening, stride)
        for batch in _batches(factors, np.setdiff1d(np.arange(len(factors.groups)), scouted), usage):
            if usage.projection:
                yield joined(list(sketched_shards(list(map(whitened, batch)), tiler, whitening, usage.projection)))
            else:
                yield joined([_tiled_shard(whitened(number), tiler) for number in batch])

    for shard in shards():
        yield shard, list(renewed)
        renewed.clear()


def _misses_tolerance(group: Group, recipe: Recipe, weights: NodeWeights) -> bool:
    loss = group.loss_bound_for(weights.at(group.nodes))
    if recipe.rank:
        return loss > 2 * group.loss_bound + 1e-6
    # The worst template's loss is taken to grow as the mean does.
    worst = group.worst_loss * loss / max(group.loss_bound, 1e-12)
    return loss > recipe.tolerance or worst > 1.5 * WORST_ROW * recipe.tolerance


def _tiled_shard(whitened: WhitenedGroup, tiler: Tiler) -> Shard:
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
    return Shard(tiler.in_bytes(cut, longest), mixing, whitened.members(norms))


def _batches(factors: Factors, numbers: NDArray[np.intp], usage: Usage) -> list[NDArray[np.intp]]:
    """Runs of these groups that make a shard each, and as many shards for every lane."""
    if not len(numbers):
        return []
    ranks = np.array([factors.groups[number].rank for number in numbers])
    needed = ranks.sum() * usage.stride * SNR_RATE / SHARD_SAMPLES
    if usage.projection:
        needed = max(needed, ranks.sum() * usage.projection.length / SAMPLES_AT_ONCE)
    return in_equal_runs(numbers, ranks, usage.lanes * math.ceil(needed / usage.lanes))
