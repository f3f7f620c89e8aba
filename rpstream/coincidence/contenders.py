"""The triggers and pairs that compete to be the candidate of their moment."""

from collections.abc import Iterator, Mapping
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.candidates import Contender
from rpstream.coincidence.matching import pair_up
from rpstream.coincidence.statistic import Ranking
from rpstream.ranking.clustering import Clusterer
from rpstream.ranking.triggers import Columns, best_of_each, trigger_at
from rpstream.times import NS_PER_SECOND

_SLOT_NS = NS_PER_SECOND // 16


class Contenders:
    def __init__(self, ranking: Ranking, least_lone_rank: float, loud_snr: float) -> None:
        self._ranking, self._least_lone_rank, self._loud_snr = ranking, least_lone_rank, loud_snr

    def alone(self, ifo: str, triggers: Columns, start_ns: int) -> Iterator[Contender]:
        loud = (triggers["lone_rank"] >= self._least_lone_rank) | (triggers["strength"] >= self._loud_snr)
        if (loud := loud & (triggers["time_ns"] >= start_ns)).any():
            yield from _slot_winners({ifo: triggers}, self._ranking.of_singles(triggers), loud)

    def paired(self, triggers: Mapping[str, Columns], start_ns: int) -> Iterator[Contender]:
        """Of two detectors: the pairs whose later trigger is at or after a time."""
        first, second = sorted(triggers)
        if len(triggers[first]["snr"]) and len(triggers[second]["snr"]):
            pairs = pair_up(self._ranking, (first, second), triggers[first], triggers[second], slid=False)
            new = np.maximum(pairs.first["time_ns"], pairs.second["time_ns"]) >= start_ns
            yield from _slot_winners({first: pairs.first, second: pairs.second}, pairs.statistic, new)


def contest(window_ns: int) -> Clusterer[Contender]:
    return Clusterer(window_ns, attrgetter("time_ns"), attrgetter("statistic"))


def _slot_winners(members: Mapping[str, Columns], statistic: NDArray, eligible: NDArray) -> Iterator[Contender]:
    rows = np.flatnonzero(eligible)
    slots = next(iter(members.values()))["time_ns"][rows] // _SLOT_NS
    for row in rows[best_of_each(slots, statistic[rows])]:
        yield Contender(float(statistic[row]), {ifo: trigger_at(triggers, row) for ifo, triggers in members.items()})
