"""A scout is a rough QB of a few thousand aligned templates: their low band, with all but a few percent of its SNR².

It needs a third of the rows that their groups have, at half the sample rate. It is made from those groups for each
PSD, so the factor file does not hold it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.linalg import blas

from rpstream.factors.alignment import Alignment, aligned, compact_sets, halves, lengthwise
from rpstream.factors.model import Group
from rpstream.factors.nodes import NodeWeights, Tracks, interpolation, phasors
from rpstream.factors.screen_levels import follower_levels, peak_rate
from rpstream.factors.shards import template_norms
from rpstream.kernels.screening import ROWS_IN_LINE

LARGEST_SCOUT, MOST_NODES = 4096, 400
"""The first is in templates. A larger scout would need fewer rows for each, but each would have more coefficients."""

HIGHEST_FREQUENCY = 490.0
LOW_END = 0.006
"""The share of an inspiral's SNR² that is left out below the band, where templates are longest."""

SHIFTS = -1 / 32, 1 / 6
"""Seconds. An earlier merger would be found too late for its stride, and a later one over two strides ahead."""

# Microseconds of a Zen 5: a row for a second of data, its use by one template for that second, and one suspect.
ROW_COST, COEFFICIENT_COST, SUSPECT_COST = 1.5, 0.0003, 6.0

_NODE_REFINEMENT = 0.65
_TRACK_POINTS = 32
_GRAM_ROWS, _JUDGED_ROWS = 1500, 1000  # templates from which the rows are found, and their number chosen
_LARGEST_RANK = 56  # A scout that needs so many rows is long and thin, so its halves need no more between them.


@dataclass(frozen=True)
class Scout:
    """Template i, at unit norm and delayed by `shifts[i]`, is roughly `coefficients[i] @ rows` times the carrier."""

    members: NDArray[np.intp]  # (template,) places among the groups' templates
    shifts: NDArray[np.float64]  # (template,) seconds
    order: NDArray[np.intp]  # of the templates, along the direction in which they differ most
    coefficients: NDArray[np.complex64]  # (template, row)
    rows: NDArray[np.complex64]  # (row, node), orthonormal when whitened
    nodes: NDArray[np.float64]
    tracks: Tracks


def make_scouts(groups: Sequence[Group], thresholds: NDArray, weights: NodeWeights) -> Iterator[Scout]:
    """`thresholds` has one for each template of the groups."""
    alignment = aligned(groups, _frequencies(groups, weights), weights)
    templates = _UnitTemplates(groups, weights)
    waiting = list(compact_sets(alignment.points, np.arange(len(thresholds)), LARGEST_SCOUT))[::-1]
    while waiting:
        members = np.sort(waiting.pop())
        shifts, tracks = _shifted(alignment, members)
        nodes = tracks.nodes(alignment.frequencies[0], alignment.frequencies[-1], _NODE_REFINEMENT)
        if len(nodes) <= MOST_NODES or len(members) == 1:
            root = np.sqrt(np.maximum(weights.at(nodes), 1e-30)).astype(np.float32)
            whitened = templates.sample(members, nodes, tracks, root)
            whitened *= phasors(np.outer(shifts.astype(np.float32), (-2 * np.pi * nodes).astype(np.float32)))
            coefficients, rows = _cheapest_factors(whitened, thresholds[members])
            if len(rows) < _LARGEST_RANK:
                order = lengthwise(alignment.points[members])
                yield Scout(members, shifts, order, coefficients, rows / root, nodes, tracks)
                continue
        waiting += halves(alignment.points, members)[::-1]


def _frequencies(groups: Sequence[Group], weights: NodeWeights) -> NDArray[np.float64]:
    f_min, f_max = min(group.nodes[0] for group in groups), max(group.nodes[-1] for group in groups)
    edges = np.geomspace(f_min, f_max, 400)
    below = np.cumsum(weights.between(edges))
    low = edges[np.searchsorted(below, LOW_END * below[-1])]
    return np.geomspace(low, min(HIGHEST_FREQUENCY, f_max, weights.f_high), _TRACK_POINTS)


def _shifted(alignment: Alignment, members: NDArray[np.intp]) -> tuple[NDArray[np.float64], Tracks]:
    delays = alignment.delays[members]
    shifts = np.minimum(delays - delays.min() + SHIFTS[0], SHIFTS[1])
    earliest, latest = alignment.tracks[:, members] + shifts[:, None]
    return shifts, Tracks(alignment.frequencies, earliest.min(axis=0), latest.max(axis=0))


class _UnitTemplates:
    """The groups' templates, each of unit norm over its whole band."""

    def __init__(self, groups: Sequence[Group], weights: NodeWeights) -> None:
        self._groups = groups
        self._firsts = np.cumsum([0] + [len(group.sigmas) for group in groups])
        self._norms = np.concatenate([_norms(group, weights) for group in groups])

    def sample(self, members: NDArray[np.intp], nodes: NDArray, tracks: Tracks, scales: NDArray) -> NDArray:
        """(member, node): `scales` times the quotients by the carrier of `tracks`. `members` must be sorted."""
        values, cycles = np.empty((len(members), len(nodes)), np.complex64), tracks.cycles(nodes)
        bounds = np.searchsorted(members, self._firsts)
        for number in np.flatnonzero(np.diff(bounds)):
            group, own = self._groups[number], slice(*bounds[number : number + 2])
            inside = (nodes >= group.nodes[0]) & (nodes <= group.nodes[-1])
            turn = np.exp(2j * np.pi * (cycles - group.tracks.cycles(nodes))) * inside * scales
            rows = (interpolation(group.nodes, nodes) @ group.surrogates.T).T * turn.astype(np.complex64)
            coefficients = group.coefficients[members[own] - self._firsts[number]]
            values[own] = coefficients / self._norms[members[own], None] @ rows
        return values


def _norms(group: Group, weights: NodeWeights) -> NDArray[np.float32]:
    gram = group.surrogates * weights.at(group.nodes).astype(np.float32) @ group.surrogates.conj().T
    return template_norms(group.coefficients, gram)


def _cheapest_factors(whitened: NDArray[np.complex64], thresholds: NDArray) -> tuple[NDArray, NDArray]:
    """(template, row) and (row, node). One more row costs its correlation, and saves suspects that are only noise."""
    sample = whitened[:: len(whitened) // _GRAM_ROWS + 1]
    ranks = np.arange(ROWS_IN_LINE, min(_LARGEST_RANK, whitened.shape[1]) + 1, ROWS_IN_LINE)
    gram = blas.cherk(1, sample.T).conj()
    axes = linalg.eigh(gram, lower=False, driver="evd", check_finite=False)[1][:, ::-1][:, : ranks[-1]]

    judged = slice(1 % len(whitened), None, len(whitened) // _JUDGED_ROWS + 1)
    shares = np.cumsum(np.abs(whitened[judged] @ axes) ** 2, axis=1)[:, ranks - 1]
    suspects = peak_rate(follower_levels(shares, thresholds[judged, None])).mean(axis=0) * len(whitened)
    rank = ranks[np.argmin(ranks * (ROW_COST + COEFFICIENT_COST * len(whitened)) + SUSPECT_COST * suspects)]
    return whitened @ axes[:, :rank], axes[:, :rank].conj().T
