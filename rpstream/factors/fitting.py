"""Fit factors to the whitening filter in use, giving the arrays that the C loops take."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rpstream.factors.factorize import refactorize
from rpstream.factors.model import Factors, Group, Recipe
from rpstream.factors.nodes import NodeWeights, cell_edges
from rpstream.factors.randomized import WORST_ROW
from rpstream.factors.tiling import WINDOW, Tiler
from rpstream.kernels.correlation import Tiles
from rpstream.kernels.reconstruction import CHISQ_LAGS, SNR_RATE, Mixing, screen_ranks
from rpstream.noise.conditioning import RATE
from rpstream.noise.drift import BAND_EDGES
from rpstream.noise.whitening import WhiteningFilter

SHARD_SAMPLES = 2**19
"""A shard's correlations for one stride are about this many, so that they stay in the processor's cache."""


@dataclass(frozen=True)
class Members:
    template_ids: NDArray[np.int32]  # (template,)
    sigmasq: NDArray[np.float32]  # (template,) SNR² at 1 Mpc
    band_power: NDArray[np.float32]  # (group, band) the share of SNR² between each two BAND_EDGES


@dataclass(frozen=True)
class Shard:
    """Some groups, ready to search with. A lane works through its shards one by one."""

    tiles: Tiles
    mixing: Mixing
    members: Members


@dataclass(frozen=True)
class Fit:
    factors: Factors  # with new groups wherever reweighting was not enough
    whitening: WhiteningFilter
    shards: list[Shard]
    refactorized: int


def fit_factors(
    factors: Factors,
    whitening: WhiteningFilter,
    stride: float,
    lanes: int = 1,
    between_groups: Callable[[], None] = lambda: None,
) -> Fit:
    """Reweight every group, after a new randomized QB for any that would miss its tolerance.

    `between_groups` may raise to abandon the work.
    """
    f_high = min(factors.recipe.f_high, whitening.conditioning.f_high)
    weights = NodeWeights(whitening.whitened_psd, f_high, np.array([1, *CHISQ_LAGS]) / SNR_RATE)
    tiler = Tiler(whitening, stride)
    rows = sum(group.rank for group in factors.groups)
    shard_count = lanes * math.ceil(rows * stride * SNR_RATE / SHARD_SAMPLES / lanes)
    groups, shards = [], []
    for batch in _batches(factors.groups, rows / shard_count):
        parts = []
        for group in batch:
            between_groups()
            if _misses_tolerance(group, factors.recipe, weights):
                group = refactorize(group, factors.bank, weights, factors.recipe)
            groups.append(group)
            parts.append(
                _fit_group(replace(group, tracks=group.tracks.delayed(factors.lead(group))), weights, tiler, stride)
            )
        shards.append(Shard(*(_joined([getattr(part, f.name) for part in parts]) for f in fields(Shard))))
    refactorized = sum(new is not old for new, old in zip(groups, factors.groups, strict=True))
    return Fit(replace(factors, groups=groups), whitening, shards, refactorized)


def _misses_tolerance(group: Group, recipe: Recipe, weights: NodeWeights) -> bool:
    loss = group.loss_bound_for(weights.at(group.nodes))
    if recipe.rank:
        return loss > 2 * group.loss_bound + 1e-6
    # The worst template's loss is taken to grow as the mean does.
    worst = group.worst_loss * loss / max(group.loss_bound, 1e-12)
    return loss > recipe.tolerance or worst > 1.5 * WORST_ROW * recipe.tolerance


def _fit_group(group: Group, weights: NodeWeights, tiler: Tiler, stride: float) -> Shard:
    node_weights = weights.at(group.nodes)
    coefficients, rows = _orthonormal_rows(group, node_weights)
    cut = tiler.cut(rows, group.nodes, group.tracks, np.mean(np.abs(coefficients) ** 2, axis=0))
    # Neighbours with equal screen ranks keep the branches of the loop predictable.
    ranks_needed = screen_ranks(coefficients)
    order = np.argsort(ranks_needed, kind="stable")
    coefficients = coefficients[order]
    norms = np.sqrt(np.sum(coefficients @ tiler.gram(cut) * coefficients.conj(), axis=1).real)
    coefficients = coefficients.conj() / norms[:, None]
    longest = np.linalg.norm(coefficients, axis=1).max()

    parts = cut.values.view(np.float32).reshape(*cut.values.shape, 2).transpose(2, 0, 3, 1)
    unit = np.abs(parts).max() / 32767
    # With a unit-norm template, this factor gives each quadrature of the SNR unit variance.
    scale = unit * longest * np.sqrt(2 * RATE) / (WINDOW + stride)
    ranks = np.array([len(rows)], np.int32)
    values = np.rint(parts / unit).astype(np.int16).ravel()
    tiles = Tiles(ranks, np.array([len(cut.lags)], np.int32), np.array([scale], np.float32), cut.lags, cut.bins, values)

    power = np.abs(group.coefficients[order] @ group.surrogates) ** 2
    lagged = weights.lagged_at(group.nodes).astype(np.complex64)
    shapes = (power @ lagged.view(np.float32)).view(np.complex64) / (power @ node_weights)[:, None]
    mixing = Mixing(
        ranks=ranks,
        sizes=np.array([len(norms)], np.int32),
        coherence=np.array([min(1, np.abs(shapes[:, 0]).min())], np.float32),
        screen_ranks=ranks_needed[order],
        coefficients=(coefficients / longest).astype(np.complex64).ravel(),
        autocorrelation=shapes[:, 1:].astype(np.complex64),
    )
    cumulative = np.concatenate([[0], np.cumsum(group.power * node_weights)])
    band_power = np.diff(np.interp(BAND_EDGES, cell_edges(group.nodes), cumulative / cumulative[-1]))
    sigmasq = ((2 * norms * group.sigmas[order]) ** 2).astype(np.float32)
    return Shard(tiles, mixing, Members(group.template_ids[order], sigmasq, band_power[None].astype(np.float32)))


def _orthonormal_rows(group: Group, node_weights: NDArray[np.float64]) -> tuple[NDArray, NDArray[np.complex64]]:
    """The same product QB, with rows that are orthonormal when whitened and in order of importance."""
    surrogates = group.surrogates.astype(complex)
    energies, directions = linalg.eigh((surrogates * node_weights) @ surrogates.conj().T)
    kept = np.flatnonzero(energies > 1e-10 * energies[-1])[::-1]
    directions, lengths = directions[:, kept], np.sqrt(energies[kept])
    rows = (directions / lengths).conj().T @ surrogates
    return group.coefficients @ (directions * lengths), rows.astype(np.complex64)


def _batches(groups: Sequence[Group], rows: float) -> Iterator[list[Group]]:
    """Runs of groups that hold about `rows` rows each."""
    ranks = np.array([group.rank for group in groups])
    numbers = (np.cumsum(ranks) - ranks / 2) // rows
    for indices in np.split(np.arange(len(groups)), np.flatnonzero(np.diff(numbers)) + 1):
        yield [groups[index] for index in indices]


_Columns = TypeVar("_Columns", Tiles, Mixing, Members)


def _joined(parts: list[_Columns]) -> _Columns:
    columns = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(parts[0]))
    return type(parts[0])(*columns)
