"""The triggers that a model is fitted to, or checked on."""

from dataclasses import dataclass

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.coincidence.slides import lie_in
from rpstream.model import SignalTests
from rpstream.ranking.clustering import cluster
from rpstream.ranking.single import clean_snr, ranking_snr
from rpstream.ranking.triggers import Columns, selected
from rpstream.times import NS_PER_SECOND

LEAST_SNR = 5.0
"""Quieter triggers hardly ever decide anything here, and are nine in ten."""

_BLOCK_NS = 256 * NS_PER_SECOND  # Blocks of GPS time go to the two halves in turn.
_WINDOW_NS = NS_PER_SECOND


@dataclass(frozen=True)
class Examples:
    """Of all detectors together. Each table has the columns `detector` and `log_weight` too."""

    noise: Columns
    searched: list[segmentlist]  # (detector,) the time of that noise
    injected: Columns  # those at an injection, with its position in the next array as `injection`
    injection_times_ns: NDArray[np.int64]  # one for each detector that searched an injection

    @property
    def seconds(self) -> float:
        return sum(abs(spans) for spans in self.searched) / NS_PER_SECOND

    def half(self, number: int) -> "Examples":
        searched = [spans & _blocks(spans, number) for spans in self.searched]
        noise = selected(self.noise, _half_of(self.noise["time_ns"]) == number)
        is_own = _half_of(self.injection_times_ns) == number
        injected = selected(self.injected, is_own[self.injected["injection"]])
        injected["injection"] = (np.cumsum(is_own) - 1)[injected["injection"]]
        return Examples(noise, searched, injected, self.injection_times_ns[is_own])

    def noise_events(self, tests: SignalTests) -> Columns:
        """The best of each moment in each detector, with its `clean_snr` and `ranking_snr` under these tests."""
        ranked = _ranked(self.noise, tests)
        return selected(ranked, cluster(ranked["time_ns"], ranked["ranking_snr"], _WINDOW_NS, ranked["detector"]))

    def injection_ranks(self, tests: SignalTests) -> NDArray[np.float32]:
        """Each one's best `ranking_snr`, or 0."""
        ranks = np.zeros(len(self.injection_times_ns), np.float32)
        np.maximum.at(ranks, self.injected["injection"], _ranked(self.injected, tests)["ranking_snr"])
        return ranks


def within(triggers: Columns, spans: segmentlist) -> Columns:
    return selected(triggers, (triggers["snr"] >= LEAST_SNR) & lie_in(spans, triggers["time_ns"]))


def _ranked(triggers: Columns, tests: SignalTests) -> Columns:
    clean = clean_snr(triggers, tests)
    return triggers | {"clean_snr": clean, "ranking_snr": ranking_snr(clean, triggers["log_weight"])}


def _half_of(times_ns: NDArray[np.int64]) -> NDArray[np.int64]:
    return times_ns // _BLOCK_NS % 2


def _blocks(spans: segmentlist, number: int) -> segmentlist:
    """Those of one half that touch the spans."""
    touched = {block for start, stop in spans for block in range(start // _BLOCK_NS, stop // _BLOCK_NS + 1)}
    return segmentlist(segment(one * _BLOCK_NS, (one + 1) * _BLOCK_NS) for one in sorted(touched) if one % 2 == number)
