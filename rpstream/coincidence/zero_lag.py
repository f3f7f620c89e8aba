"""The best pair or seed of each moment, with the detectors as they really were."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.coherence import Evidence
from rpstream.coincidence.pairing import pairs_within, slide_step_ns
from rpstream.coincidence.seeds import Seed
from rpstream.coincidence.statistic import MOMENT_NS, Statistic
from rpstream.ranking.clustering import cluster
from rpstream.ranking.triggers import Columns, Trigger, between, length, trigger_at


@dataclass(frozen=True)
class Coincidence:
    """One trigger, or coincident triggers of one binary, with what the other detectors' SNR series say."""

    statistic: float
    log_odds: float  # the same for the sum over all the templates that triggered with it
    triggers: Mapping[str, Trigger]
    evidence: Mapping[str, Evidence] = field(default_factory=dict)

    @property
    def clustered_ns(self) -> int:
        """The time by which it competes, as it would in a slide."""
        return next(iter(self.triggers.values()))["time_ns"]

    @property
    def loudest(self) -> Trigger:
        """It measures the signal best."""
        return max(self.triggers.values(), key=lambda trigger: trigger["snr"])

    def row_in(self, ifo: str) -> int:
        """The orientation that a detector triggered on, if it did."""
        return self.triggers.get(ifo, self.loudest)["template_id"]

    def network(self, column: str) -> float:
        return math.hypot(*(trigger[column] for trigger in self.triggers.values()))


def best_coincidences(
    statistic: Statistic,
    tables: Mapping[str, Columns],
    seeds: Sequence[Seed],
    window_ns: int,
    least: float = -math.inf,
    least_snr: float = math.inf,
) -> list[Coincidence]:
    """Those with no better one within the window, in order of time. `tables` are `Statistic.scored`.

    One whose statistic is under `least` is left out, unless its clean network SNR reaches `least_snr`.
    """
    kinds: list[_Seeds | _Pairs] = [_Seeds(statistic, tables, seeds)]
    for ifos in combinations(sorted(tables), 2):
        if length(tables[ifos[0]]) and length(tables[ifos[1]]):
            kinds.append(_Pairs(statistic, ifos, tables))
    times_ns, values, snrs = (np.concatenate([getattr(one, name) for one in kinds]) for name in _SHARED)
    winners = cluster(times_ns, values, window_ns)
    winners = winners[(values[winners] >= least) | (snrs[winners] >= least_snr)]
    firsts = np.cumsum([0, *(len(kind.values) for kind in kinds)])
    numbers = np.searchsorted(firsts, winners, "right") - 1
    return [kinds[number].at(row) for number, row in zip(numbers, winners - firsts[numbers], strict=True)]


_SHARED = "times_ns", "values", "snrs"


class _Seeds:
    def __init__(self, statistic: Statistic, tables: Mapping[str, Columns], seeds: Sequence[Seed]) -> None:
        self._statistic, self._tables, self._seeds = statistic, tables, seeds
        self.times_ns = np.array([seed.trigger["time_ns"] for seed in seeds], np.int64)
        self.values = np.array([seed.statistic for seed in seeds], float)
        self.snrs = np.array([seed.trigger["clean_snr"] for seed in seeds], float)

    def at(self, row: int) -> Coincidence:
        seed, time_ns = self._seeds[row], self.times_ns[row]
        neighbours = between(self._tables[seed.ifo], time_ns - MOMENT_NS, time_ns + MOMENT_NS)
        log_odds = _log_sum(self._statistic.lone(neighbours)) + seed.log_bayes
        return Coincidence(seed.statistic, log_odds, {seed.ifo: seed.trigger}, seed.partners)


class _Pairs:
    def __init__(self, statistic: Statistic, ifos: tuple[str, str], tables: Mapping[str, Columns]) -> None:
        self._ifos, self._tables = ifos, (tables[ifos[0]], tables[ifos[1]])
        first, second = self._tables
        pairs = pairs_within(statistic, ifos, first, second, range(1), slide_step_ns(ifos))
        order = np.argsort(pairs.first, kind="stable")
        self._rows = pairs.first[order], pairs.second[order]
        self.times_ns, self.values = first["time_ns"][self._rows[0]], pairs.statistic[order]
        self.snrs = np.hypot(first["clean_snr"][self._rows[0]], second["clean_snr"][self._rows[1]])

    def at(self, row: int) -> Coincidence:
        near = slice(*np.searchsorted(self.times_ns, self.times_ns[row] + np.array([-MOMENT_NS, MOMENT_NS])))
        sides = zip(self._ifos, self._tables, self._rows, strict=True)
        triggers = {ifo: trigger_at(table, rows[row]) for ifo, table, rows in sides}
        return Coincidence(float(self.values[row]), _log_sum(self.values[near]), triggers)


def _log_sum(logs: NDArray) -> float:
    return float(np.logaddexp.reduce(logs.astype(float)))
