"""Time slides: each new stretch of a detector's triggers is paired with the others' recent past."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.coincidence.background import Tally
from rpstream.coincidence.matching import SLIDE_NS, clustered, pair_up
from rpstream.coincidence.statistic import Ranking
from rpstream.noise.spans import FOR_EVER
from rpstream.ranking.triggers import NO_TRIGGERS, Columns, joined, selected
from rpstream.times import NS_PER_SECOND

LONGEST_SLIDE_NS = 128 * NS_PER_SECOND

_MOST_PAIRS = 4_000_000
_RANKED_BY = ("time_ns", "template_id", "amplitude", "coa_phase", "rarity", "reach", "leads_binary")
_ADDED = ("strength", "lone_rank", "rarity", "reach", "amplitude")
_NOTHING = NO_TRIGGERS | {"flags": np.empty(0, np.uint8), "leads_binary": np.empty(0, bool)}
_NOTHING |= dict.fromkeys(_ADDED, NO_TRIGGERS["snr"])


@dataclass(frozen=True)
class Stretch:
    """One detector's triggers, and the nanoseconds that were searched for them."""

    triggers: Columns
    searched: segmentlist

    @staticmethod
    def empty() -> "Stretch":
        return Stretch(_NOTHING, segmentlist())

    def __add__(self, later: "Stretch") -> "Stretch":
        return Stretch(joined([self.triggers, later.triggers]), self.searched | later.searched)

    def within(self, start_ns: int, stop_ns: int) -> "Stretch":
        times = self.triggers["time_ns"]
        triggers = selected(self.triggers, (times >= start_ns) & (times < stop_ns))
        return Stretch(triggers, self.searched & segmentlist([segment(start_ns, max(start_ns, stop_ns))]))

    def without(self, start_ns: int, stop_ns: int) -> "Stretch":
        return self.within(-FOR_EVER, start_ns) + self.within(stop_ns, FOR_EVER)

    def slimmed(self) -> "Stretch":
        return Stretch({name: self.triggers[name] for name in _RANKED_BY}, self.searched)


class Slides:
    def __init__(self, ranking: Ranking, ifos: list[str], window_ns: int) -> None:
        self._ranking, self._window_ns = ranking, window_ns
        self._past = {ifo: Stretch.empty().slimmed() for ifo in ifos}

    def tallies(self, new: Mapping[str, Stretch], now_ns: int) -> dict[str, Tally]:
        """What the `new` stretches add to each pair's background."""
        return {
            first + second: self._tally((first, second), new[first].slimmed(), new[second].slimmed(), now_ns)
            for first, second in combinations(self._past, 2)
        }

    def absorb(self, new: Mapping[str, Stretch], now_ns: int) -> None:
        """The past expires by the time of the data, whether or not its detector is still there."""
        for ifo, past in self._past.items():
            self._past[ifo] = past.within(now_ns - LONGEST_SLIDE_NS, FOR_EVER) + new[ifo].slimmed()

    def _tally(self, ifos: tuple[str, str], first: Stretch, second: Stretch, now_ns: int) -> Tally:
        before_first, before_second = (self._past[ifo] for ifo in ifos)
        reach_ns = LONGEST_SLIDE_NS
        # A storm of triggers gets fewer slides, and the time counted shrinks with them.
        while (
            reach_ns and self._pair_count(first, before_second) + self._pair_count(before_first, second) > _MOST_PAIRS
        ):
            reach_ns //= 2
            before_first, before_second = (self._past[ifo].within(now_ns - reach_ns, FOR_EVER) for ifo in ifos)
        slid_ns, parts = -abs(first.searched & second.searched), []
        for left, right in (first, second), (first, before_second), (before_first, second):
            slid_ns += abs(left.searched) * abs(right.searched) / SLIDE_NS
            pairs = pair_up(self._ranking, ifos, left.triggers, right.triggers, slid=True)
            parts.append({"slide": pairs.slide, "time_ns": pairs.first["time_ns"], "statistic": pairs.statistic})
        return Tally.of(max(slid_ns, 0) / 1e9, clustered(**joined(parts), window_ns=self._window_ns))

    def _pair_count(self, first: Stretch, second: Stretch) -> int:
        rows = [one.triggers["template_id"] for one in (first, second)]
        leading = [one.triggers["template_id"][one.triggers["leads_binary"]] for one in (first, second)]
        return _equal_pairs(*rows) + _equal_pairs(*(self._ranking.binaries[one] for one in leading))


def _equal_pairs(first: NDArray, second: NDArray) -> int:
    left, right = np.bincount(first), np.bincount(second)
    return int(left[: len(right)] @ right[: len(left)])
