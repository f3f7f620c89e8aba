"""The network: detectors' messages in, candidates out. It knows the time of the data, but no clock or socket."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from operator import attrgetter

import numpy as np
from igwn_segments import segment
from numpy.typing import NDArray

from rpstream.coincidence.background import Background, Tally
from rpstream.coincidence.candidates import Contender, describe
from rpstream.coincidence.detector import Detector
from rpstream.coincidence.matching import SLIDE_NS, best_of_each, pair_up
from rpstream.coincidence.slides import Slides, Stretch
from rpstream.coincidence.statistic import Ranking
from rpstream.factors.model import Factors
from rpstream.messages import Candidate, DetectorMessage
from rpstream.noise.psd import Psd
from rpstream.noise.spans import FOR_EVER, to_ns
from rpstream.noise.timeline import CELL
from rpstream.ranking.clustering import Clusterer
from rpstream.ranking.triggers import Columns, Trigger
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND

_BATCH_NS = 8 * NS_PER_SECOND  # Slides are made this much at a time.
_SLOT_NS = NS_PER_SECOND // 16
_STRAY_NS = to_ns(2 * CELL)  # A trigger may lie this far outside its message's span.
_BEYOND_CHANCE = 6.0  # A reweighted SNR that noise next to a glitch hardly ever has.


class Network:
    """A candidate is the best within `window` seconds, as far as is known `hold` seconds after it."""

    def __init__(
        self, factors: Factors, ifos: Iterable[str], max_far: float, loud_snr: float, window: float, hold: float
    ):
        self._factors, self._max_far, self._loud_snr = factors, max_far, loud_snr
        self._window_ns, self._hold_ns = round(window * NS_PER_SECOND), round(hold * NS_PER_SECOND)
        self._ranking = Ranking(factors)
        self.detectors = {site(ifo).frDetector.prefix: Detector(factors, self._ranking) for ifo in sorted(ifos)}
        self.background = Background()
        self.done_ns: int | None = None
        self._slides = Slides(self._ranking, list(self.detectors), self._window_ns)
        self._slid_ns: int | None = None
        self._clusterer = Clusterer[Contender](self._window_ns, attrgetter("time_ns"), attrgetter("statistic"))
        self._signals: list[int] = []

    def add(self, message: DetectorMessage) -> None:
        self.detectors[message["ifo"]].take(message, self.done_ns)

    def advance(self, until_ns: int) -> list[Candidate]:
        """Take it that every detector has sent all it will up to this time."""
        stop_ns = until_ns - _STRAY_NS
        if self.done_ns is not None and stop_ns <= self.done_ns:
            return []
        self._clusterer.add(self._contenders(-FOR_EVER if self.done_ns is None else self.done_ns, stop_ns))
        self.done_ns = stop_ns
        candidates = [
            one for own in self._clusterer.winners(stop_ns - self._hold_ns) if (one := self._judge(own, stop_ns))
        ]
        self._slide(stop_ns - self._hold_ns - 2 * self._window_ns, stop_ns)
        return candidates

    def finish(self, until_ns: int) -> list[Candidate]:
        """Decide all that is left, as no data follow."""
        self._hold_ns = 0
        return self.advance(max(until_ns, until_ns if self.done_ns is None else self.done_ns) + 3 * _STRAY_NS)

    @property
    def psds(self) -> dict[str, Psd]:
        """Over the band searched, as each detector now whitens."""
        filters = {ifo: detector.follow_up.whitening for ifo, detector in self.detectors.items()}
        return {ifo: whitening.whitened_psd for ifo, whitening in filters.items() if whitening}

    def observing(self, time_ns: int) -> list[str]:
        near = segment(time_ns - _STRAY_NS, time_ns + _STRAY_NS)
        return [ifo for ifo, detector in self.detectors.items() if detector.fresh.searched.intersects_segment(near)]

    def _fresh(self, start_ns: int, stop_ns: int) -> dict[str, Stretch]:
        return {ifo: detector.fresh.within(start_ns, stop_ns) for ifo, detector in self.detectors.items()}

    def _contenders(self, start_ns: int, stop_ns: int) -> Iterator[Contender]:
        """Pairs whose later trigger lies in this span, and loud triggers alone."""
        near = {ifo: stretch.triggers for ifo, stretch in self._fresh(start_ns - SLIDE_NS // 2, stop_ns).items()}
        for ifo, triggers in near.items():
            loud = (triggers["strength"] >= self._loud_snr) & (triggers["time_ns"] >= start_ns)
            if loud.any():
                yield from _slot_winners({ifo: triggers}, self._ranking.of_singles(triggers), loud)
        for first, second in combinations([ifo for ifo in near if len(near[ifo]["snr"])], 2):
            pairs = pair_up(self._ranking, (first, second), near[first], near[second], slid=False)
            new = np.maximum(pairs.first["time_ns"], pairs.second["time_ns"]) >= start_ns
            yield from _slot_winners({first: pairs.first, second: pairs.second}, pairs.statistic, new)

    def _judge(self, contender: Contender, now_ns: int) -> Candidate | None:
        statistic, own = contender.statistic, "".join(contender.triggers)
        observing = sorted({*self.observing(contender.time_ns), *contender.triggers})
        rivals = ["".join(ifos) for ifos in combinations(observing, len(contender.triggers))]
        loud = contender.network("strength") >= self._loud_snr
        far, is_limit = self.background.far(statistic, own, rivals)
        if not (loud or is_limit or far <= 2 * self._max_far):
            return None
        # Its own triggers are slid too, so that a first glitch cannot pass for something unheard of.
        far, is_limit = self.background.far(statistic, own, rivals, self._tallies(self._unslid(now_ns), now_ns))
        if not (loud or far <= self._max_far):
            return None
        if len(contender.triggers) == 1:
            self.background.add(now_ns, {own: Tally.of(0, [statistic])})
        else:
            contender = self._joined_by_others(contender)
            sure = [one for one in contender.triggers.values() if one["strength"] >= _BEYOND_CHANCE]
            if len(sure) >= 2 and (is_limit or far <= self._max_far):
                self._signals.append(contender.time_ns)
        follow_ups = {ifo: self.detectors[ifo].follow_up for ifo in sorted({*observing, *contender.triggers})}
        return describe(contender, follow_ups, self._factors, far, is_limit)

    def _joined_by_others(self, contender: Contender) -> Contender:
        members = dict(contender.triggers)
        for ifo in sorted(self.detectors.keys() - members.keys()):
            triggers = self.detectors[ifo].fresh.triggers
            fits = triggers["template_id"] == contender.row
            for other, member in members.items():
                window_ns = self._ranking.windows_ns(ifo, other, np.array(contender.row))
                fits &= np.abs(triggers["time_ns"] - member["time_ns"]) <= window_ns
            if fits.any():
                members[ifo] = _trigger(triggers, np.argmax(fits * triggers["strength"]))
        return replace(contender, triggers=members)

    def _unslid(self, stop_ns: int) -> dict[str, Stretch]:
        """Signals are left out: slid against noise, they would hide the next ones."""
        stretches = self._fresh(-FOR_EVER, stop_ns)
        for time_ns in self._signals:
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
        self._signals = [time_ns for time_ns in self._signals if time_ns + self._window_ns > stop_ns]
        for detector in self.detectors.values():
            detector.fresh = detector.fresh.within(stop_ns, FOR_EVER)
            detector.follow_up.forget_before(stop_ns)


def _slot_winners(members: Mapping[str, Columns], statistic: NDArray, eligible: NDArray) -> Iterator[Contender]:
    rows = np.flatnonzero(eligible)
    slots = next(iter(members.values()))["time_ns"][rows] // _SLOT_NS
    for row in rows[best_of_each(slots, statistic[rows])]:
        yield Contender(float(statistic[row]), {ifo: _trigger(triggers, row) for ifo, triggers in members.items()})


def _trigger(triggers: Columns, row: int | np.integer) -> Trigger:
    return {name: column[row].item() for name, column in triggers.items()}
