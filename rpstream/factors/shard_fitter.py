"""Fit one shard's groups to a whitening filter. That takes nothing of the rest of the bank."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.factors.factorize import refactorize
from rpstream.factors.model import Group, Recipe
from rpstream.factors.nodes import NodeWeights
from rpstream.factors.pieces import PieceLayout
from rpstream.factors.projection import RandomProjection
from rpstream.factors.randomized import WORST_ROW
from rpstream.factors.scouting import ScoutedShard, Scouter
from rpstream.factors.shards import AUTOCORRELATION_LAGS, Shard, WhitenedGroup, joined, template_norms
from rpstream.factors.sketching import sketched_shards
from rpstream.factors.tiling import Tiler
from rpstream.noise.whitening import WhiteningFilter

_SHORT = 4.0  # Seconds. A longer template loses too little to its cut for that to show in its autocorrelation.

AnyShard = Shard | ScoutedShard


@dataclass(frozen=True)
class ShardOrder:
    numbers: NDArray[np.intp]  # (group,) in the bank
    groups: list[Group]
    templates: Bank  # those of the groups, end to end
    thresholds: NDArray[np.float32] | None  # (group,) only if they are to be scouted


@dataclass(frozen=True)
class FitTerms:
    """What all the shards of a fit share, but for the whitening filter."""

    recipe: Recipe
    stride: float
    projection: RandomProjection | None
    pieces: PieceLayout | None  # only if there are scouts


def node_weights(recipe: Recipe, whitening: WhiteningFilter) -> NodeWeights:
    return NodeWeights(whitening.whitened_psd, min(recipe.f_high, whitening.conditioning.f_high), AUTOCORRELATION_LAGS)


class ShardFitter:
    def __init__(self, terms: FitTerms, whitening: WhiteningFilter) -> None:
        self._terms, self._whitening = terms, whitening
        self._weights = node_weights(terms.recipe, whitening)
        self._tiler = Tiler(whitening, terms.stride)
        self._scouter = terms.pieces and Scouter(terms.pieces, whitening, self._weights, terms.stride)

    def fit(self, order: ShardOrder, check: Callable[[], None] = lambda: None) -> tuple[AnyShard, list[Group]]:
        """The shard, and those of its groups that had to be factorized anew. `check` may raise to abandon the work."""
        groups, renewed, first = [], [], 0
        for group in order.groups:
            check()
            own = slice(first, first := first + len(group.sigmas))
            if self._misses_tolerance(group):
                renewed.append(group := refactorize(group, order.templates[own], self._weights, self._terms.recipe))
            groups.append(group)
        if self._scouter and order.thresholds is not None:
            return self._scouter.shard(groups, order.numbers, order.thresholds, check), renewed
        whitened = map(self._whitened, groups, order.numbers)
        if projection := self._terms.projection:
            return joined(list(sketched_shards(list(whitened), self._tiler, self._whitening, projection))), renewed
        parts = []
        for one in whitened:
            check()
            parts.append(self._tiled(one))
        return joined(parts), renewed

    def _misses_tolerance(self, group: Group) -> bool:
        loss, recipe = group.loss_bound_for(self._weights.at(group.nodes)), self._terms.recipe
        if recipe.rank:
            return loss > 2 * group.loss_bound + 1e-6
        # The worst template's loss is taken to grow as the mean does.
        worst = group.worst_loss * loss / max(group.loss_bound, 1e-12)
        return loss > recipe.tolerance or worst > 1.5 * WORST_ROW * recipe.tolerance

    def _whitened(self, group: Group, number: int) -> WhitenedGroup:
        tracks = group.tracks.delayed(group.lead(self._terms.recipe))
        return WhitenedGroup(replace(group, tracks=tracks), number, self._weights)

    def _tiled(self, whitened: WhitenedGroup) -> Shard:
        group, tiler = whitened.group, self._tiler
        cut = tiler.cut(whitened.rows, group.nodes, group.tracks, np.mean(np.abs(whitened.coefficients) ** 2, axis=0))
        norms = template_norms(whitened.coefficients, tiler.gram(cut))
        if group.tracks.start(group.nodes[0]) < _SHORT:
            shapes = whitened.cut_autocorrelation(
                tiler.lagged_grams(whitened.rows, group.nodes, group.tracks, np.append(0, AUTOCORRELATION_LAGS))
            )
        else:
            shapes = whitened.autocorrelation
        mixing, longest = whitened.mixing(norms, shapes)
        return Shard(tiler.in_bytes(cut, longest), mixing, whitened.members(norms))
