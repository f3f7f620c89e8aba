"""Fit factors to the whitening filter in use, giving the arrays that the C loops take."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.model import Factors, Group
from rpstream.factors.pieces import hop, longest_piece, piece_layout
from rpstream.factors.projection import RandomProjection
from rpstream.factors.scouting import FEWEST_TEMPLATES, scouted_batches, scouted_groups
from rpstream.factors.shard_fitter import AnyShard, FitTerms, ShardFitter, ShardOrder, node_weights
from rpstream.factors.shards import band_power, in_equal_runs
from rpstream.factors.sketching import SAMPLES_AT_ONCE
from rpstream.factors.tiling import WINDOW, history_length
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.noise.drift import BAND_EDGES
from rpstream.noise.whitening import WhiteningFilter

SHARD_SAMPLES = 2**19
"""A shard's correlations for one stride are about this many, so that they stay in the processor's cache."""


@dataclass(frozen=True)
class Fit:
    factors: Factors  # with new groups wherever reweighting was not enough
    whitening: WhiteningFilter
    shards: list[AnyShard]
    renewed: list[Group]  # those new groups
    band_power: NDArray[np.float32]  # (group, band) as `Members` has it, for the whole bank

    @classmethod
    def of(cls, factors: Factors, whitening: WhiteningFilter, shards: list[AnyShard], renewed: list[Group]) -> "Fit":
        shares = np.full((len(factors.groups), len(BAND_EDGES) - 1), np.nan, np.float32)
        for shard in shards:
            shares[shard.members.groups] = shard.members.band_power
        if len(remote := np.flatnonzero(np.isnan(shares[:, 0]))):
            weights = node_weights(factors.recipe, whitening)
            shares[remote] = np.concatenate([band_power(factors.groups[number], weights) for number in remote])
        return cls(factors.with_groups(renewed), whitening, shards, renewed, shares)

    @property
    def refactorized(self) -> int:
        return len(self.renewed)


@dataclass(frozen=True)
class Usage:
    """What the factors are fitted for. The rows are tiled, unless a `projection` is given.

    With `thresholds`, one for each group, those groups whose peaks are rare enough are searched through scouts.
    """

    stride: float
    lanes: int = 1
    projection: RandomProjection | None = None
    thresholds: NDArray[np.float32] | None = None
    remote_lanes: int = 0  # So many of the first lanes are on other hosts, ...
    remote_groups: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))  # ... and fit these.

    @property
    def local_lanes(self) -> int:
        return self.lanes - self.remote_lanes

    def lane_of(self, shard: int) -> int:
        return self.remote_lanes + shard % self.local_lanes


def history_needed(factors: Factors, stride: float) -> int:
    """The samples before a stride that its SNRs depend on, once they are whitened."""
    longest = max(factors.groups, key=lambda group: history_length(group.tracks, group.nodes[0]))
    seconds = history_length(longest.tracks, longest.nodes[0]) + WINDOW + stride
    # The longest piece of a scouted template's band was transformed up to a hop ago.
    stale = hop(longest_piece(longest, stride), stride) - stride if len(factors.bank) >= FEWEST_TEMPLATES else 0
    return round((seconds + stale) * RATE)


class FitPlan:
    """Which groups make each shard of this host's lanes. It holds for any PSD."""

    def __init__(self, factors: Factors, usage: Usage) -> None:
        self._usage = usage
        self._scouted = scouted_groups(factors, None if usage.projection else usage.thresholds, usage.stride)
        pieces = piece_layout([factors.groups[number] for number in self._scouted], usage.stride)
        self.terms = FitTerms(factors.recipe, usage.stride, usage.projection, pieces)

    def orders(self, factors: Factors) -> Iterator[ShardOrder]:
        """For the factors that it was made for, or for those with some groups renewed."""
        thresholds, remote = self._usage.thresholds, self._usage.remote_groups
        if thresholds is not None and len(self._scouted):
            for numbers in scouted_batches(factors, self._scouted):
                if numbers[0] not in remote:
                    yield _order(factors, numbers, thresholds[numbers])
        others = np.setdiff1d(np.arange(len(factors.groups)), np.union1d(self._scouted, remote))
        for numbers in _batches(factors, others, self._usage):
            yield _order(factors, numbers, None)


def fit_factors(
    factors: Factors, whitening: WhiteningFilter, usage: Usage, between_groups: Callable[[], None] = lambda: None
) -> Fit:
    """Reweight every group, after a new randomized QB for any that would miss its tolerance.

    `between_groups` may raise to abandon the work.
    """
    plan = FitPlan(factors, usage)
    fitter = ShardFitter(plan.terms, whitening)
    parts = [fitter.fit(order, between_groups) for order in plan.orders(factors)]
    return Fit.of(factors, whitening, [shard for shard, _ in parts], [one for _, renewed in parts for one in renewed])


def _order(factors: Factors, numbers: NDArray[np.intp], thresholds: NDArray[np.float32] | None) -> ShardOrder:
    groups = [factors.groups[number] for number in numbers]
    return ShardOrder(numbers, groups, factors.bank[np.concatenate([one.template_ids for one in groups])], thresholds)


def _batches(factors: Factors, numbers: NDArray[np.intp], usage: Usage) -> list[NDArray[np.intp]]:
    """Runs of these groups that make a shard each, and as many shards for every lane."""
    if not len(numbers):
        return []
    ranks = np.array([factors.groups[number].rank for number in numbers])
    # A short stride is for its delay. With more shards, more of the correlator's and reconstructor's work overlaps.
    needed = ranks.sum() * max(usage.stride, 1) * SNR_RATE / SHARD_SAMPLES
    if usage.projection:
        needed = max(needed, ranks.sum() * usage.projection.length / SAMPLES_AT_ONCE)
    return in_equal_runs(numbers, ranks, usage.local_lanes * math.ceil(needed / usage.local_lanes))
