"""The network: detectors' messages in, candidates out. It knows the time of the data, but no clock or socket."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.background import Background, Tally
from rpstream.coincidence.candidates import Contender
from rpstream.coincidence.detector import STRAY_NS, Detector
from rpstream.coincidence.judge import Judge
from rpstream.coincidence.matching import SLIDE_NS, best_of_each, pair_up
from rpstream.coincidence.slides import Slides, Stretch
from rpstream.coincidence.statistic import Ranking
from rpstream.factors.model import Factors
from rpstream.messages import Candidate, DetectorMessage
from rpstream.noise.psd import Psd
from rpstream.noise.spans import FOR_EVER
from rpstream.ranking.clustering import Clusterer
from rpstream.ranking.triggers import Columns, trigger_at
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND

_BATCH_NS = 8 * NS_PER_SECOND  # Slides are made this much at a time.
_SLOT_NS = NS_PER_SECOND // 16


class Network:
    """A candidate is the best within `window` seconds, as far as is known `hold` seconds after it."""

    def __init__(
        self, factors: Factors, ifos: Iterable[str], max_far: float, loud_snr: float, window: float, hold: float
    ):
        self._window_ns, self._hold_ns = round(window * NS_PER_SECOND), round(hold * NS_PER_SECOND)
        self._ranking, self._loud_snr = Ranking(factors), loud_snr
        self.detectors = {site(ifo).frDetector.prefix: Detector(factors, self._ranking) for ifo in sorted(ifos)}
        self.background = Background()
        self.done_ns: int | None = None
        self._slides = Slides(self._ranking, list(self.detectors), self._window_ns)
        self._slid_ns: int | None = None
        self._clusterer = Clusterer[Contender](self._window_ns, attrgetter("time_ns"), attrgetter("statistic"))
        self._judge = Judge(factors, self._ranking, self.detectors, self.background, max_far, loud_snr)

    def add(self, message: DetectorMessage) -> None:
        self.detectors[message["ifo"]].take(message, self.done_ns)

    def advance(self, until_ns: int) -> list[Candidate]:
        """Take it that every detector has sent all it will up to this time."""
        stop_ns = until_ns - STRAY_NS
        if self.done_ns is not None and stop_ns <= self.done_ns:
            return []
        self._clusterer.add(self._contenders(-FOR_EVER if self.done_ns is None else self.done_ns, stop_ns))
        self.done_ns = stop_ns

        def latest() -> dict[str, Tally]:
            return self._tallies(self._unslid(stop_ns), stop_ns)

        winners = self._clusterer.winners(stop_ns - self._hold_ns)
        candidates = [one for winner in winners if (one := self._judge(winner, stop_ns, latest))]
        self._slide(stop_ns - self._hold_ns - 2 * self._window_ns, stop_ns)
        return candidates

    def finish(self, until_ns: int) -> list[Candidate]:
        """Decide all that is left, as no data follow."""
        self._hold_ns, end_ns = 0, max(until_ns, until_ns if self.done_ns is None else self.done_ns) + 3 * STRAY_NS
        candidates, self._slid_ns = self.advance(end_ns), None
        self._slide(end_ns, end_ns)
        return candidates

    @property
    def psds(self) -> dict[str, Psd]:
        """Over the band searched, as each detector now whitens."""
        filters = {ifo: detector.follow_up.whitening for ifo, detector in self.detectors.items()}
        return {ifo: whitening.whitened_psd for ifo, whitening in filters.items() if whitening}

    def _fresh(self, start_ns: int, stop_ns: int) -> dict[str, Stretch]:
        return {ifo: detector.fresh.within(start_ns, stop_ns) for ifo, detector in self.detectors.items()}

    def _contenders(self, start_ns: int, stop_ns: int) -> Iterator[Contender]:
        """Pairs whose later trigger lies in this span, and loud triggers alone."""
        near = {ifo: stretch.triggers for ifo, stretch in self._fresh(start_ns - SLIDE_NS // 2, stop_ns).items()}
        for ifo, triggers in near.items():
            loud = (
                (triggers["lone_rank"] >= self._judge.least_lone_rank) | (triggers["strength"] >= self._loud_snr)
            ) & (triggers["time_ns"] >= start_ns)
            if loud.any():
                yield from _slot_winners({ifo: triggers}, self._ranking.of_singles(triggers), loud)
        for first, second in combinations([ifo for ifo in near if len(near[ifo]["snr"])], 2):
            pairs = pair_up(self._ranking, (first, second), near[first], near[second], slid=False)
            new = np.maximum(pairs.first["time_ns"], pairs.second["time_ns"]) >= start_ns
            yield from _slot_winners({first: pairs.first, second: pairs.second}, pairs.statistic, new)

    def _unslid(self, stop_ns: int) -> dict[str, Stretch]:
        """Signals are left out: slid against noise, they would hide the next ones."""
        stretches = self._fresh(-FOR_EVER, stop_ns)
        for time_ns in self._judge.signals:
            span = time_ns - self._window_ns, time_ns + self._window_ns
            stretches = {ifo: stretch.without(*span) for ifo, stretch in stretches.items()}
        return stretches

    def _tallies(self, new: Mapping[str, Stretch], now_ns: int) -> dict[str, Tally]:
        alone = {ifo: Tally(abs(stretch.searched) / NS_PER_SECOND) for ifo, stretch in new.items()}
        return alone | self._slides.tallies(new, now_ns)

    def _slide(self, stop_ns: int, now_ns: int) -> None:
        if self._slid_ns is not None and stop_ns < self._slid_ns + _BATCH_NS:
            return
        new = self._unslid(stop_ns)
        self.background.add(stop_ns, self._tallies(new, now_ns))
        self._slides.absorb(new, stop_ns)
        self._slid_ns = stop_ns
        self._judge.signals = [time_ns for time_ns in self._judge.signals if time_ns + self._window_ns > stop_ns]
        for ifo, detector in self.detectors.items():
            detector.noise.learn(new[ifo].triggers, abs(new[ifo].searched) / NS_PER_SECOND)
            detector.fresh = detector.fresh.within(stop_ns, FOR_EVER)
            detector.follow_up.forget_before(stop_ns)


def _slot_winners(members: Mapping[str, Columns], statistic: NDArray, eligible: NDArray) -> Iterator[Contender]:
    rows = np.flatnonzero(eligible)
    slots = next(iter(members.values()))["time_ns"][rows] // _SLOT_NS
    for row in rows[best_of_each(slots, statistic[rows])]:
        yield Contender(float(statistic[row]), {ifo: trigger_at(triggers, row) for ifo, triggers in members.items()})
