"""Time slides: the coincidences that noise gives when one detector's times are shifted against another's.

All slides of two tables are made at once, since a pair of triggers is coincident in at most one. Quiet pairs are so
many that a few slides measure their rate. So each run of slides has a budget of pairs, spends it on the loudest, and
fills only the bins for which it has found every pair.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.coincidence import coherence
from rpstream.coincidence.background import Histogram, Histograms, partners_name, summed
from rpstream.coincidence.pairing import SCORED_BY, LoudPairs, Pairs, pairs_within, slide_step_ns
from rpstream.coincidence.seeds import Seed
from rpstream.coincidence.statistic import CONTEXT_NS, Statistic
from rpstream.noise.spans import FOR_EVER
from rpstream.ranking.clustering import cluster
from rpstream.ranking.triggers import Columns, between, joined, length, selected
from rpstream.times import NS_PER_SECOND

_BLOCK_RATIO = 24  # Each run of an archive's slides has blocks so many times shorter than the last.
_SHORTEST_BLOCK_NS = 4 * NS_PER_SECOND
_HIGHEST_RATE = 0.3  # Hz. Clustering bends the rate here, and no run for quieter pairs is made.


@dataclass(frozen=True)
class Stretch:
    """One detector's triggers in order of time, and the nanoseconds that were searched for them."""

    triggers: Columns
    searched: segmentlist

    @property
    def seconds(self) -> float:
        return abs(self.searched) / NS_PER_SECOND

    def __add__(self, later: "Stretch") -> "Stretch":
        return Stretch(joined([self.triggers, later.triggers]), self.searched | later.searched)

    def within(self, start_ns: int, stop_ns: int = FOR_EVER) -> "Stretch":
        span = segmentlist([segment(start_ns, max(start_ns, stop_ns))])
        return Stretch(between(self.triggers, *span[0]), self.searched & span)

    def without(self, spans: segmentlist) -> "Stretch":
        if not spans:
            return self
        return Stretch(selected(self.triggers, ~lie_in(spans, self.triggers["time_ns"])), self.searched - spans)

    def slimmed(self) -> "Stretch":
        return Stretch({name: self.triggers[name] for name in SCORED_BY}, self.searched)


def lie_in(spans: segmentlist, times_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
    """`spans` are coalesced."""
    return np.searchsorted(np.array(spans, np.int64).ravel(), times_ns, "right") % 2 == 1


def slide_seconds(ifos: tuple[str, str], first_seconds: float, second_seconds: float) -> float:
    """The coincident time in all slides together."""
    return first_seconds * second_seconds * NS_PER_SECOND / slide_step_ns(ifos)


def clustered(pairs: Pairs, first: Columns, valid_from: float, window_ns: int) -> NDArray[np.intp]:
    """The positions of each slide's winners, without zero lag."""
    rows = np.flatnonzero((pairs.slide != 0) & (pairs.statistic >= valid_from))
    return rows[cluster(first["time_ns"][pairs.first[rows]], pairs.statistic[rows], window_ns, pairs.slide[rows])]


def all_slides(
    statistic: Statistic, ifos: tuple[str, str], first: Stretch, second: Stretch, window_ns: int, budget: int
) -> Histogram:
    """All of two detectors' time against itself for the loudest pairs, and ever shorter blocks of it for the rest."""
    total, valid_to, either = Histogram(), math.inf, first.searched | second.searched
    block_ns, zero_lag = abs(either), abs(first.searched & second.searched) / NS_PER_SECOND
    while first.searched and second.searched:
        edges_ns = _block_edges(either, block_ns)
        blocks = [np.searchsorted(edges_ns, one.triggers["time_ns"]) for one in (first, second)]
        seconds = [np.diff(_live_ns(one.searched, edges_ns)) / NS_PER_SECOND for one in (first, second)]
        exposure = slide_seconds(ifos, 1, float(seconds[0] @ seconds[1])) - zero_lag

        loud = LoudPairs(statistic, ifos, first.triggers, second.triggers, (blocks[0], blocks[1]))
        least = loud.least_for(budget)
        if (valid_from := least + statistic.headroom(ifos)) < valid_to:
            pairs = loud.above(least)
            winners = clustered(pairs, first.triggers, valid_from, window_ns)
            total += Histogram.of(exposure, pairs.statistic[winners], valid=(valid_from, valid_to))
            valid_to = valid_from
            if least == -math.inf or len(winners) > _HIGHEST_RATE * exposure:
                break
        if block_ns <= _SHORTEST_BLOCK_NS:
            break
        block_ns = max(block_ns // _BLOCK_RATIO, _SHORTEST_BLOCK_NS)
    return total


def seed_histograms(
    statistic: Statistic, ifo: str, seconds: float, seeds: Sequence[tuple[Seed, float]], tables: Mapping[str, Stretch]
) -> Histograms:
    """Count one detector's seeds of so many `seconds`, and what its partners add to them in their slides.

    Each seed comes with what it counts for. It competes with the pairs of its own triggers, which the slides of pairs
    count. So where it beats one it is counted in that one's place, and where it loses it is not counted. `tables`
    reach back over those slides.
    """
    seeds = [(seed, weight) for seed, weight in seeds if seed.ifo == ifo and weight > 0]
    parts = [{ifo: Histogram.of(seconds, [seed.lone_statistic for seed, _ in seeds], [weight for _, weight in seeds])}]
    for partners in sorted({tuple(sorted(seed.partners)) for seed, _ in seeds} - {()}):
        own = [(seed, weight) for seed, weight in seeds if tuple(sorted(seed.partners)) == partners]
        times_ns = np.array([seed.trigger["time_ns"] for seed, _ in own])
        lone = np.array([seed.lone_statistic for seed, _ in own])[:, None]
        gains = np.array([sum(one.in_slides for one in seed.partners.values()) for seed, _ in own])  # (seed, slide)
        gains += statistic.log_seed_weight
        rivals = np.full(gains.shape, -np.inf)
        for partner in partners:
            rivals = np.maximum(rivals, _best_pairs(statistic, ifo, partner, times_ns, tables) - lone)
            # A signal in the partner's past is no more noise here than it is in the slides of pairs.
            slid_ns = times_ns[:, None] + np.array(coherence.SLIDES) * coherence.STEP_NS
            gains[~lie_in(tables[partner].searched, slid_ns)] = np.nan
        each = np.broadcast_to(np.array([weight for _, weight in own])[:, None], gains.shape)
        wins = gains > rivals
        displaced = wins & np.isfinite(rivals)
        values, signs = np.append(gains[wins], rivals[displaced]), np.append(each[wins], -each[displaced])
        parts.append({partners_name(ifo, partners): Histogram.of(each[np.isfinite(gains)].sum(), values, signs)})
    return summed(parts)


def _best_pairs(
    statistic: Statistic, ifo: str, partner: str, times_ns: NDArray[np.int64], tables: Mapping[str, Stretch]
) -> NDArray[np.float64]:
    """(seed, slide): the highest statistic of a pair of the partner's trigger and one beside the seed."""
    best = np.full((len(times_ns), len(coherence.SLIDES)), -np.inf)
    own = tables[ifo].triggers
    beside = segmentlist(segment(time_ns - CONTEXT_NS, time_ns + CONTEXT_NS) for time_ns in times_ns.tolist())
    own = selected(own, lie_in(beside.coalesce(), own["time_ns"]))
    other = between(tables[partner].triggers, times_ns.min() - coherence.OFF_SOURCE * NS_PER_SECOND, times_ns.max())
    other = selected(other, np.isin(statistic.binaries[other["template_id"]], statistic.binaries[own["template_id"]]))
    if length(own) and length(other):
        pairs = pairs_within(statistic, (ifo, partner), own, other, coherence.SLIDES, coherence.STEP_NS)
        seeds = np.searchsorted(times_ns, own["time_ns"][pairs.first] - CONTEXT_NS)
        slides = np.clip(pairs.slide - coherence.SLIDES[0], 0, len(coherence.SLIDES) - 1)
        np.maximum.at(best, (seeds, slides), pairs.statistic)
    return best


def _live_ns(searched: segmentlist, times_ns: NDArray[np.int64]) -> NDArray[np.int64]:
    """The time searched before each of these."""
    starts, stops = np.array(searched, np.int64).T
    before, spans = np.append(0, np.cumsum(stops - starts)), np.maximum(np.searchsorted(starts, times_ns) - 1, 0)
    return before[spans] + np.clip(times_ns - starts[spans], 0, (stops - starts)[spans])


def _block_edges(searched: segmentlist, block_ns: int) -> NDArray[np.int64]:
    """Times that cut what was searched into equal lengths. The outer two lie beyond all of it."""
    starts, stops = np.array(searched, np.int64).T
    before, cuts = np.append(0, np.cumsum(stops - starts)), np.arange(block_ns, abs(searched), block_ns)
    spans = np.searchsorted(before, cuts, "right") - 1
    return np.concatenate([[0], starts[spans] + cuts - before[spans], [FOR_EVER]])
