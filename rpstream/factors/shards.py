"""Shards, and the part of making one that is the same for every projector."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rpstream.factors.model import Group
from rpstream.factors.nodes import NodeWeights, cell_edges
from rpstream.kernels.chisq import chisq_terms
from rpstream.kernels.correlation import Tiles
from rpstream.kernels.reconstruction import CHISQ_LAGS, SNR_RATE, Mixing, screen_ranks
from rpstream.noise.drift import BAND_EDGES

AUTOCORRELATION_LAGS = np.array([1, *CHISQ_LAGS]) / SNR_RATE
"""Seconds: one for the screen's level, and those of the χ²."""

_LEAST_SQUARE = 1e-12  # of a template whose norm should be about 1


@dataclass(frozen=True)
class Members:
    template_ids: NDArray[np.int32]  # (template,)
    sigmasq: NDArray[np.float32]  # (template,) SNR² at 1 Mpc
    chisq_terms: NDArray[np.float32]  # (template, 3) as `chisq_terms` gives them
    cut: NDArray[np.float32]  # (template,) the share of its energy that comes after its cut
    groups: NDArray[np.int32]  # (group,) its number in the bank
    band_power: NDArray[np.float32]  # (group, band) the share of the SNR's variance between each two BAND_EDGES


@dataclass(frozen=True)
class ProjectedRows:
    """What an oblivious projector has in place of tiles."""

    ranks: NDArray[np.int32]  # (group,)
    values: NDArray[np.complex64]  # (row, k) BΩ, conjugated


@dataclass(frozen=True)
class Shard:
    """Some groups, ready to search with. A lane works through its shards one by one."""

    tiles: Tiles | ProjectedRows
    mixing: Mixing
    members: Members


class WhitenedGroup:
    """The same product QB, with rows that are orthonormal when whitened and in order of importance."""

    def __init__(self, group: Group, number: int, weights: NodeWeights) -> None:
        self.group, self._number, self._weights = group, number, weights
        surrogates = group.surrogates.astype(complex)
        energies, directions = linalg.eigh((surrogates * weights.at(group.nodes)) @ surrogates.conj().T)
        kept = np.flatnonzero(energies > 1e-10 * energies[-1])[::-1]
        directions, lengths = directions[:, kept], np.sqrt(energies[kept])
        self.rows = ((directions / lengths).conj().T @ surrogates).astype(np.complex64)
        self.ranks = np.array([len(kept)], np.int32)
        coefficients = group.coefficients @ (directions * lengths)
        # Neighbours with equal screen ranks keep the branches of the loop predictable.
        ranks_needed = screen_ranks(coefficients)
        self._order = np.argsort(ranks_needed, kind="stable")
        self.coefficients, self._screen_ranks = coefficients[self._order], ranks_needed[self._order]
        power = np.abs(group.coefficients[self._order] @ group.surrogates) ** 2
        self.autocorrelation, self._timing = peak_shapes(power, group.nodes, weights)

    def cut_autocorrelation(self, grams: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """Of the templates as they are filtered, from the rows' inner products at 0 and AUTOCORRELATION_LAGS."""
        coefficients = self.coefficients.astype(np.complex64)
        values = np.einsum("ltr,tr->tl", coefficients @ grams, coefficients.conj())
        return values[:, 1:] / values[:, :1].real

    def mixing(self, norms: NDArray[np.float64], shapes: NDArray[np.complex64]) -> tuple[Mixing, float]:
        """Q divided by `norms`, and the factor that was taken out of it and that the rows must bear."""
        coefficients = self.coefficients.conj() / norms[:, None]
        longest = np.linalg.norm(coefficients, axis=1).max()
        mixing = Mixing(
            ranks=self.ranks,
            sizes=np.array([len(norms)], np.int32),
            coherence=np.array([min(1, np.abs(shapes[:, 0]).min())], np.float32),
            screen_ranks=self._screen_ranks,
            coefficients=(coefficients / longest).astype(np.complex64).ravel(),
            autocorrelation=shapes[:, 1:].astype(np.complex64, order="C"),
        )
        return mixing, longest

    def members(self, responses: NDArray[np.float64]) -> Members:
        """`responses` are the inner products of each template with its filter of unit norm."""
        group = self.group
        sigmasq = ((2 * responses * group.sigmas[self._order]) ** 2).astype(np.float32)
        kept = (2 * responses) ** 2 / np.sum(np.abs(self.coefficients) ** 2, axis=1)
        cut = np.clip(1 - kept, 0, 1).astype(np.float32)
        terms = chisq_terms(self.autocorrelation[:, 1:], self._timing[:, 1:])
        numbers, shares = np.array([self._number], np.int32), band_power(group, self._weights)
        return Members(group.template_ids[self._order], sigmasq, terms, cut, numbers, shares)


def template_norms(coefficients: NDArray, gram: NDArray) -> NDArray:
    """√(q G qᴴ) for each row q of `coefficients`, where G holds the inner products of the rows of B."""
    return np.sqrt(np.maximum(np.vecdot(coefficients, coefficients @ gram).real, _LEAST_SQUARE))


def peak_shapes(
    power: NDArray[np.float32], nodes: NDArray[np.float64], weights: NodeWeights
) -> tuple[NDArray[np.complex64], NDArray[np.complex64]]:
    """Two (template, AUTOCORRELATION_LAGS) arrays, from the (template, node) `power` before whitening.

    With p(f) the share of SNR², they are R(τ) = ∫ p exp(2πifτ) df, and the same integral with a further factor of
    (f - mean) / spread. The second is how the SNR series changes when its peak moves.
    """
    hertz, node_weights = nodes.astype(np.float32), weights.at(nodes).astype(np.float32)
    power = power / (power @ node_weights)[:, None]
    lagged = weights.lagged_at(nodes).astype(np.complex64).view(np.float32)
    shapes, moments = ((power @ one).view(np.complex64) for one in (lagged, lagged * hertz[:, None]))
    mean = (power @ (node_weights * hertz))[:, None]
    spread = np.sqrt(np.maximum((power @ (node_weights * hertz**2))[:, None] - mean**2, 1e-2))
    return shapes, (moments - mean * shapes) / spread


def band_power(group: Group, weights: NodeWeights) -> NDArray[np.float32]:
    """One row of `Members.band_power`."""
    cumulative = np.concatenate([[0], np.cumsum(group.power * weights.at(group.nodes))])
    shares = np.diff(np.interp(BAND_EDGES, cell_edges(group.nodes), cumulative / cumulative[-1]))
    return shares[None].astype(np.float32)


def in_equal_runs(numbers: NDArray[np.intp], costs: NDArray, count: int) -> list[NDArray[np.intp]]:
    """Up to `count` runs of `numbers`, whose `costs` add up to about the same."""
    runs = (np.cumsum(costs) - costs / 2) // (costs.sum() / count)
    return np.split(numbers, np.flatnonzero(np.diff(runs)) + 1)


def joined(parts: list[Shard]) -> Shard:
    return Shard(*(end_to_end([getattr(part, field.name) for part in parts]) for field in fields(Shard)))


def end_to_end(parts: Sequence[Any]) -> Any:
    """One dataclass of arrays from several."""
    columns = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(parts[0]))
    return type(parts[0])(*columns)
