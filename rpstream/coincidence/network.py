"""The network: detectors' messages in, candidates out. It knows the time of the data, but no clock or socket."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations

from igwn_segments import segmentlist

from rpstream.coincidence.announced import Announced
from rpstream.coincidence.background import Background, Tally
from rpstream.coincidence.candidates import Contender
from rpstream.coincidence.contenders import Contenders, contest
from rpstream.coincidence.detector import STRAY_NS, Detector
from rpstream.coincidence.judge import Judge
from rpstream.coincidence.matching import SLIDE_NS
from rpstream.coincidence.population import MERGER_RATES
from rpstream.coincidence.slides import Slides, Stretch
from rpstream.coincidence.statistic import Ranking
from rpstream.factors.model import Factors
from rpstream.messages import Candidate, DetectorMessage
from rpstream.noise.spans import FOR_EVER
from rpstream.ranking.clustering import Clusterer
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND

_BATCH_NS = 8 * NS_PER_SECOND  # Slides are made this much at a time.
_APART_NS = SLIDE_NS // 2  # No pair's triggers are further apart.


class Network:
    """A candidate is the best within `window` seconds, as far as is known `hold` seconds after it.

    Data that come up to `late_limit` seconds after their time was decided are still used, and may replace a candidate.
    """

    def __init__(
        self,
        factors: Factors,
        ifos: Iterable[str],
        max_far: float,
        loud_snr: float,
        window: float,
        hold: float,
        late_limit: float = 0,
        merger_rates: Mapping[str, float] = MERGER_RATES,
    ):
        self._window_ns, self._hold_ns, self._limit_ns = (
            round(one * NS_PER_SECOND) for one in (window, hold, late_limit)
        )
        ranking = Ranking(factors)
        self.detectors = {site(ifo).frDetector.prefix: Detector(factors, ranking) for ifo in sorted(ifos)}
        self.background, self.announced = Background(), Announced(self._window_ns)
        self.done_ns: int | None = None
        self.counted_ns = self._began_ns = -FOR_EVER  # The background holds the noise up to the first.
        self._slides = Slides(ranking, list(self.detectors), self._window_ns)
        self._slid_ns: int | None = None
        self._counted_before_ns = -FOR_EVER
        self._judge = Judge(factors, ranking, self.detectors, self.background, max_far, loud_snr, merger_rates)
        self._contenders = Contenders(ranking, self._judge.least_lone_rank, loud_snr)
        self._on_time = contest(self._window_ns)
        self._late: dict[str, Clusterer[Contender]] = {}

    def resume(self, time_ns: int, counted_ns: int) -> None:
        """Search from one time on. An earlier run has put the noise up to the other into the background."""
        self.done_ns = self._began_ns = time_ns
        self.counted_ns = self._counted_before_ns = counted_ns

    def add(self, message: DetectorMessage) -> segmentlist:
        """Returns the time that it adds to what has been searched."""
        ifo, done_ns = message["ifo"], self.done_ns
        new = self.detectors[ifo].take(message, self._oldest_ns)
        if new is None or message["type"] != "triggers":
            return segmentlist()
        if self._limit_ns and done_ns is not None and message["start_ns"] < done_ns:
            self._add_late(
                ifo, new, max(message["start_ns"], self._oldest_ns), min(message["stop_ns"], done_ns), done_ns
            )
        return new.searched

    def advance(self, until_ns: int) -> list[Candidate]:
        """Decide the data up to this time, with the detectors that have sent theirs."""
        start_ns, stop_ns = -FOR_EVER if self.done_ns is None else self.done_ns, until_ns - STRAY_NS
        candidates = list(self._decide_late(start_ns))
        if stop_ns > start_ns:
            self._on_time.add(self._on_time_contenders(start_ns, stop_ns))
            self.done_ns = stop_ns
            candidates += self._decide(self._on_time.winners(stop_ns - self._hold_ns), stop_ns, None)
            self._slide(stop_ns - self._hold_ns - 2 * self._window_ns, stop_ns)
        return candidates

    def finish(self, until_ns: int) -> list[Candidate]:
        """Decide all that is left, as no data follow."""
        self._hold_ns, end_ns = 0, max(until_ns, until_ns if self.done_ns is None else self.done_ns) + 3 * STRAY_NS
        candidates = [
            one for ifo, late in self._late.items() for one in self._decide(late.winners(FOR_EVER), end_ns, ifo)
        ]
        self._late.clear()
        candidates, self._slid_ns = candidates + self.advance(end_ns), None
        self._slide(end_ns, end_ns)
        return candidates

    @property
    def open_ns(self) -> int:
        """No verdict on a time before this can change."""
        reached = (-FOR_EVER if one.until_ns is None else one.until_ns for one in self.detectors.values())
        awaited_ns = max(self._oldest_ns, min(*reached, -FOR_EVER if self.done_ns is None else self.done_ns))
        return max(self._began_ns, awaited_ns - self._hold_ns - 2 * self._window_ns)

    @property
    def _oldest_ns(self) -> int:
        return -FOR_EVER if self.done_ns is None else max(self._began_ns, self.done_ns - self._limit_ns)

    def _on_time_contenders(self, start_ns: int, stop_ns: int) -> Iterator[Contender]:
        near = {ifo: one.fresh.within(start_ns - _APART_NS, stop_ns).triggers for ifo, one in self.detectors.items()}
        for ifo, triggers in near.items():
            yield from self._contenders.alone(ifo, triggers, start_ns)
        for pair in combinations(near.items(), 2):
            yield from self._contenders.paired(dict(pair), start_ns)

    def _add_late(self, ifo: str, new: Stretch, start_ns: int, stop_ns: int, done_ns: int) -> None:
        """What was published at the time competes again, as the newcomer may bear it out."""
        own = new.within(-FOR_EVER, done_ns).triggers
        found = [*self.announced.contenders(start_ns, stop_ns), *self._contenders.alone(ifo, own, -FOR_EVER)]
        span = start_ns - STRAY_NS - _APART_NS, min(stop_ns + STRAY_NS + _APART_NS, done_ns)
        for other in sorted(self.detectors.keys() - {ifo}) if len(own["snr"]) else ():
            found += self._contenders.paired({ifo: own, other: self.detectors[other].during(*span).triggers}, -FOR_EVER)
        self._late.setdefault(ifo, contest(self._window_ns)).add(found)

    def _decide_late(self, done_ns: int) -> Iterator[Candidate]:
        for ifo, late in list(self._late.items()):
            reached_ns = self.detectors[ifo].until_ns or 0
            if is_over := not self._oldest_ns < reached_ns < done_ns:
                del self._late[ifo]
            yield from self._decide(late.winners(FOR_EVER if is_over else reached_ns - self._window_ns), done_ns, ifo)

    def _decide(self, winners: list[Contender], now_ns: int, late_ifo: str | None) -> Iterator[Candidate]:
        for winner in winners:
            candidate = self._judge(winner, lambda: self._tallies(self._unslid(now_ns), now_ns))
            (ifo, trigger), *others = winner.triggers.items()
            if not others and late_ifo in (None, ifo) and winner.time_ns >= self._counted_before_ns:
                self.background.add(now_ns, {ifo: Tally.of(0, [trigger["lone_rank"]])})
            if candidate and self.announced.admit(candidate, winner, late_ifo is not None):
                yield candidate

    def _unslid(self, stop_ns: int, earlier_ns: Mapping[str, int] | None = None) -> dict[str, Stretch]:
        """Up to a time, or a detector's earlier one. Signals are left out: slid, they would hide the next ones."""
        stops_ns = earlier_ns or {}
        stretches = {
            ifo: one.fresh.within(self._counted_before_ns, stops_ns.get(ifo, stop_ns))
            for ifo, one in self.detectors.items()
        }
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
        # A late detector's last triggers have not been judged yet.
        stops_ns = {ifo: min(stop_ns, (self.detectors[ifo].until_ns or 0) - 3 * self._window_ns) for ifo in self._late}
        new = self._unslid(stop_ns, stops_ns)
        self.background.add(stop_ns, self._tallies(new, now_ns))
        self._slides.absorb(new, stop_ns)
        self._slid_ns, self.counted_ns = stop_ns, max(stop_ns, self.counted_ns)
        for ifo, detector in self.detectors.items():
            detector.noise.learn(new[ifo].triggers, abs(new[ifo].searched) / NS_PER_SECOND)
            detector.fresh = detector.fresh.within(stops_ns.get(ifo, stop_ns), FOR_EVER)
        self._forget_before(self.open_ns - self._window_ns)

    def _forget_before(self, time_ns: int) -> None:
        self._judge.signals = [signal_ns for signal_ns in self._judge.signals if signal_ns > time_ns - self._window_ns]
        self.announced.forget_before(time_ns)
        for detector in self.detectors.values():
            detector.forget_before(time_ns)
