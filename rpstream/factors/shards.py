"""Shards, and the part of making one that is the same for every projector."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rpstream.factors.model import Group
from rpstream.factors.nodes import NodeWeights, cell_edges
from rpstream.kernels.correlation import Tiles
from rpstream.kernels.reconstruction import Mixing, screen_ranks
from rpstream.noise.drift import BAND_EDGES


@dataclass(frozen=True)
class Members:
    template_ids: NDArray[np.int32]  # (template,)
    sigmasq: NDArray[np.float32]  # (template,) SNR² at 1 Mpc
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

    def __init__(self, group: Group, weights: NodeWeights) -> None:
        self.group, self._weights, self._node_weights = group, weights, weights.at(group.nodes)
        surrogates = group.surrogates.astype(complex)
        energies, directions = linalg.eigh((surrogates * self._node_weights) @ surrogates.conj().T)
        kept = np.flatnonzero(energies > 1e-10 * energies[-1])[::-1]
        directions, lengths = directions[:, kept], np.sqrt(energies[kept])
        self.rows = ((directions / lengths).conj().T @ surrogates).astype(np.complex64)
        self.ranks = np.array([len(kept)], np.int32)
        coefficients = group.coefficients @ (directions * lengths)
        # Neighbours with equal screen ranks keep the branches of the loop predictable.
        ranks_needed = screen_ranks(coefficients)
        self._order = np.argsort(ranks_needed, kind="stable")
        self.coefficients, self._screen_ranks = coefficients[self._order], ranks_needed[self._order]

    def norms(self, gram: NDArray) -> NDArray[np.float64]:
        """Of the templates, from the inner products of the rows."""
        return np.sqrt(np.sum(self.coefficients @ gram * self.coefficients.conj(), axis=1).real)

    def mixing(self, norms: NDArray[np.float64]) -> tuple[Mixing, float]:
        """Q divided by `norms`, and the factor that was taken out of it and that the rows must bear."""
        coefficients = self.coefficients.conj() / norms[:, None]
        longest = np.linalg.norm(coefficients, axis=1).max()
        power = np.abs(self.group.coefficients[self._order] @ self.group.surrogates) ** 2
        lagged = self._weights.lagged_at(self.group.nodes).astype(np.complex64)
        shapes = (power @ lagged.view(np.float32)).view(np.complex64) / (power @ self._node_weights)[:, None]
        mixing = Mixing(
            ranks=self.ranks,
            sizes=np.array([len(norms)], np.int32),
            coherence=np.array([min(1, np.abs(shapes[:, 0]).min())], np.float32),
            screen_ranks=self._screen_ranks,
            coefficients=(coefficients / longest).astype(np.complex64).ravel(),
            autocorrelation=shapes[:, 1:].astype(np.complex64),
        )
        return mixing, longest

    def members(self, responses: NDArray[np.float64]) -> Members:
        """`responses` are the inner products of each template with its filter of unit norm."""
        group = self.group
        cumulative = np.concatenate([[0], np.cumsum(group.power * self._node_weights)])
        band_power = np.diff(np.interp(BAND_EDGES, cell_edges(group.nodes), cumulative / cumulative[-1]))
        sigmasq = ((2 * responses * group.sigmas[self._order]) ** 2).astype(np.float32)
        return Members(group.template_ids[self._order], sigmasq, band_power[None].astype(np.float32))


def joined(parts: list[Shard]) -> Shard:
    return Shard(*(_end_to_end([getattr(part, field.name) for part in parts]) for field in fields(Shard)))


def _end_to_end(parts: list[Any]) -> Any:
    columns = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(parts[0]))
    return type(parts[0])(*columns)
