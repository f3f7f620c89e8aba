"""Stochastic placement in one slice of parameter space."""

import heapq
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from rpstream.bank.placement.matching import Matcher
from rpstream.bank.templates import Bank

MISSED_SHARE = 0.01
"""Placement stops after a round in which no larger share of the proposals lacked a template."""

HEAVY, HEAVY_MISSED_SHARE = 8.0, 0.002
"""The same above this chirp mass, where most mergers are seen and few templates are needed."""

SMALLEST_ROUND = 1500
LARGEST_ROUND = 200_000
PROPOSALS_PER_TEMPLATE = 5

NEIGHBOURS = 24
"""How many of the nearest binaries are tried for a match."""

REACH = 3.0
"""How far the chart may overstate a distance before a neighbour is not worth trying."""


def cover(draw: Callable[[int], Bank], neighbours: Bank, matcher: Matcher, minimal_match: float) -> Iterator[Bank]:
    """Yield templates, round by round, until they and `neighbours` match nearly all that `draw` proposes."""
    proposals = draw(SMALLEST_ROUND)
    features = matcher.features(proposals)
    search = _Search(matcher, features, minimal_match)
    templates = matcher.features(neighbours) if len(neighbours) else features[:0]
    placed, share = 0, HEAVY_MISSED_SHARE if proposals.chirp_mass.max() > HEAVY else MISSED_SHARE
    while True:
        missed = search.unmatched(features, templates)
        chosen = missed[search.choose(features[missed])]
        yield proposals[chosen]
        if len(missed) <= share * len(proposals):
            return
        templates = np.concatenate([templates, features[chosen]])
        placed += len(chosen)
        proposals = draw(min(max(PROPOSALS_PER_TEMPLATE * placed, SMALLEST_ROUND), LARGEST_ROUND))
        features = matcher.features(proposals)


def matching_pairs(binaries: Bank, matcher: Matcher, minimal_match: float, least: int) -> int:
    """The number of ordered pairs of different binaries that match, or `least` if that is more."""
    features = matcher.features(binaries)
    return max(least, _Search(matcher, features, minimal_match).count_pairs(features))


class _Search:
    """Finds binaries that match: a chart fitted to `sample` says which pairs to try, and the matcher decides.

    Binaries are given by their features and answered by their rows.
    """

    def __init__(self, matcher: Matcher, sample: NDArray, minimal_match: float) -> None:
        self._matcher = matcher
        self._chart = matcher.chart(sample)
        self._minimal_match = minimal_match
        self._reach = REACH * np.sqrt(1 - minimal_match)

    def unmatched(self, proposals: NDArray, templates: NDArray) -> NDArray[np.intp]:
        """The proposals that no template matches."""
        rows, points, tree = np.arange(len(proposals)), self._chart(proposals), self._tree(templates)
        for ranks in [1, 2], range(3, NEIGHBOURS + 1):  # The nearest two settle most, and are found far sooner.
            nearest = tree.query(points[rows], list(ranks), distance_upper_bound=self._reach)[1]
            left = np.arange(len(rows))
            for partners in nearest.T:
                left = left[~self._matches(proposals, rows[left], templates, partners[left])]
            rows = rows[left]
        return rows

    def choose(self, binaries: NDArray) -> list[int]:
        """A few binaries that together match them all.

        Each choice is the one that matches most of those still left, which gives smaller banks than taking
        them as they come.
        """
        rows = np.arange(len(binaries))
        tree = self._tree(binaries)
        nearest = self._nearest(tree.data, tree)
        matches = np.transpose([self._matches(binaries, rows, binaries, partners) for partners in nearest.T])
        left = np.ones(len(binaries), bool)
        queue = sorted((-int(gain), row) for row, gain in enumerate(matches.sum(axis=1)))
        chosen = []
        while queue:
            promised, row = heapq.heappop(queue)
            gain = int(np.count_nonzero(left[nearest[row, matches[row]]]))
            if 0 < gain < -promised:
                heapq.heappush(queue, (-gain, row))
            elif gain:
                chosen.append(row)
                # Where proposals are crowded, a template matches many more than its nearest few.
                around = np.array(tree.query_ball_point(tree.data[row], self._reach))
                around = around[left[around]]
                left[around] = self._matcher.match(binaries[around], binaries[[row]]) < self._minimal_match
        return chosen

    def count_pairs(self, binaries: NDArray) -> int:
        first, second = self._tree(binaries).query_pairs(self._reach, output_type="ndarray").T
        step = len(first) // 10_000 + 1
        return 2 * step * int(self._matches(binaries, first[::step], binaries, second[::step]).sum())

    def _tree(self, binaries: NDArray) -> KDTree:
        return KDTree(self._chart(binaries), balanced_tree=False)

    def _nearest(self, points: NDArray, tree: KDTree) -> NDArray[np.intp]:
        """The tree's rows near each point, nearest first, padded with the size of the tree."""
        return tree.query(points, NEIGHBOURS, distance_upper_bound=self._reach)[1]

    def _matches(self, first: NDArray, rows: NDArray, second: NDArray, partners: NDArray) -> NDArray:
        """Whether each of `first[rows]` matches its one of `second[partners]`. Padding matches nothing."""
        match = np.zeros(len(rows))
        pairs = np.flatnonzero(partners < len(second))
        # Small blocks stay in the processor's cache.
        for block in np.array_split(pairs, len(pairs) // 512 + 1):
            match[block] = self._matcher.match(first[rows[block]], second[partners[block]])
        return match >= self._minimal_match
