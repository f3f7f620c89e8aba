"""The live network: detectors' messages in, candidates out. It knows the time of the data, but no clock or socket."""

from collections.abc import Iterable, Iterator, Mapping

from igwn_segments import segment, segmentlist

from rpstream.coincidence.announced import Announced
from rpstream.coincidence.candidates import describe
from rpstream.coincidence.coherence import Evidence
from rpstream.coincidence.detector import STRAY_NS, Detector
from rpstream.coincidence.live_background import LiveBackground
from rpstream.coincidence.noise_model import BATCH_NS
from rpstream.coincidence.p_astro import SourceClassifier
from rpstream.coincidence.seeds import Seed, SeedRule, follow_up
from rpstream.coincidence.slides import Stretch
from rpstream.coincidence.statistic import CONTEXT_NS, Statistic
from rpstream.coincidence.verdict import Verdict, Verdicts
from rpstream.coincidence.zero_lag import best_coincidences
from rpstream.factors.model import Factors
from rpstream.messages import Candidate, DetectorMessage
from rpstream.model import Model, default_model
from rpstream.noise.spans import FOR_EVER
from rpstream.ranking.triggers import Trigger, trigger_at
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND


class Network:
    """A candidate is the best within `window` seconds, as far as is known `hold` seconds after it.

    With no `hold` it waits for all that could change the verdict.
    Data that come up to `late_limit` seconds after their time was decided are still used, and may replace a candidate.
    A verdict rests on the noise up to a fixed time before it, so it does not depend on how the data are cut in strides.
    """

    def __init__(
        self,
        factors: Factors,
        ifos: Iterable[str],
        max_far: float,
        loud_snr: float,
        window: float,
        hold: float | None,
        late_limit: float = 0,
        merger_rates: Mapping[str, float] | None = None,
        model: Model | None = None,
    ):
        self._window_ns, self._limit_ns = round(window * NS_PER_SECOND), round(late_limit * NS_PER_SECOND)
        # A rival is a seed only if nothing beats it within its own window, so a verdict depends on two.
        self._reach_ns = 2 * self._window_ns + CONTEXT_NS
        self._hold_ns = self._reach_ns if hold is None else round(hold * NS_PER_SECOND)
        self.statistic = statistic = Statistic(factors, model or default_model())
        self._rule = SeedRule.of(statistic, max_far, loud_snr, self._window_ns)
        self._verdicts = Verdicts(statistic, SourceClassifier(statistic, merger_rates or {}), max_far, loud_snr)
        self.detectors = {site(ifo).frDetector.prefix: Detector(statistic) for ifo in sorted(ifos)}
        self.background = LiveBackground(statistic, self._rule, list(self.detectors))
        self.announced = Announced(self._window_ns)

        self.done_ns: int | None = None  # The data have been seen up to here, ...
        self._decided_ns: int | None = None  # ... their candidates named up to here, ...
        self.counted_ns = self._began_ns = -FOR_EVER  # ... and their noise counted up to the first of these.
        self._counted = dict.fromkeys(self.detectors, -FOR_EVER)  # A late detector's lags behind.
        self._late_from: dict[str, int] = {}  # where a late detector's data have yet to be decided
        self._first_ns = FOR_EVER
        self._evidence: dict[tuple[int, int, str, str], Evidence | None] = {}
        self._judged: list[Verdict] = []

    def resume(self, time_ns: int, counted_ns: int) -> None:
        """Search from one time on. An earlier run has put the noise up to the other into the background."""
        self.done_ns = self._decided_ns = self._began_ns = time_ns
        self.counted_ns, self._counted = counted_ns, dict.fromkeys(self.detectors, counted_ns)

    def add(self, message: DetectorMessage) -> segmentlist:
        """Returns the time that it adds to what has been searched."""
        ifo = message["ifo"]
        new = self.detectors[ifo].take(message, self._oldest_ns)
        if message["type"] == "whitened":
            self.background.note_strain(ifo)
        if new is None or message["type"] != "triggers":
            return segmentlist()
        self._first_ns = min(self._first_ns, message["start_ns"] - STRAY_NS)
        if self._limit_ns and self._decided_ns is not None and message["start_ns"] < self._decided_ns:
            self._late_from.setdefault(ifo, max(message["start_ns"] - self._window_ns, self._oldest_ns))
        return new.searched

    def advance(self, until_ns: int) -> list[Candidate]:
        """Decide the data up to this time, with the detectors that have sent theirs."""
        self.done_ns = max(until_ns - STRAY_NS, -FOR_EVER if self.done_ns is None else self.done_ns)
        if self.background.pages.move_to(self.done_ns):
            self.background.refit()
        return [*self._decide_late(), *self._decide_on_time(self.done_ns - self._hold_ns)]

    def finish(self, until_ns: int) -> list[Candidate]:
        """Decide all that is left, as no data follow."""
        end_ns = max(until_ns, until_ns if self.done_ns is None else self.done_ns) + 3 * STRAY_NS
        candidates = self.advance(end_ns)
        candidates += [*self._decide_late(is_last=True), *self._decide_on_time(end_ns)]
        self._count_noise(end_ns)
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

    def _decide_on_time(self, stop_ns: int) -> Iterator[Candidate]:
        """A batch is counted once the verdicts have passed it by two windows, and never sooner or later."""
        start_ns, lag_ns = (
            min(self._first_ns, stop_ns) if self._decided_ns is None else self._decided_ns,
            2 * self._window_ns,
        )
        while start_ns < stop_ns:
            # A long gap is crossed in one step.
            start_ns = max(start_ns, min(self._next_data_ns(start_ns - BATCH_NS - 2 * lag_ns), stop_ns - 1))
            batch_end_ns = ((start_ns - lag_ns) // BATCH_NS + 1) * BATCH_NS
            self._decided_ns = min(stop_ns, batch_end_ns + lag_ns)
            yield from self._decide(start_ns, self._decided_ns)
            if (start_ns := self._decided_ns) == batch_end_ns + lag_ns:
                self._count_noise(batch_end_ns)

    def _decide_late(self, is_last: bool = False) -> Iterator[Candidate]:
        """The time that a late detector has sent is decided again, with all that is known of it now."""
        for ifo, start_ns in list(self._late_from.items()):
            reached_ns, decided_ns = self.detectors[ifo].until_ns or 0, self._decided_ns or 0
            if is_last or not self._oldest_ns < reached_ns < decided_ns:
                stop_ns = min(reached_ns + self._window_ns, decided_ns)
                del self._late_from[ifo]
            else:
                self._late_from[ifo] = stop_ns = max(start_ns, reached_ns - self._window_ns)
            if start_ns < stop_ns:
                yield from self._decide(start_ns, stop_ns)

    def _decide(self, start_ns: int, stop_ns: int) -> Iterator[Candidate]:
        known_ns = min(stop_ns + self._reach_ns, self.done_ns or 0)
        stretches = self._scored(start_ns - 2 * self._window_ns, known_ns)
        seeds = self._seeds(stretches, start_ns - self._window_ns, known_ns)
        tables = {ifo: stretch.triggers for ifo, stretch in stretches.items()}
        for best in best_coincidences(self.statistic, tables, seeds, self._window_ns):
            if start_ns <= best.clustered_ns < stop_ns and (
                verdict := self._verdicts(best, self.detectors, self.background.significance)
            ):
                self._judged.append(verdict)
                if self.announced.admit(candidate := describe(verdict, self.detectors, self.statistic.factors)):
                    yield candidate

    def _scored(self, start_ns: int, stop_ns: int) -> dict[str, Stretch]:
        stretches = {}
        for ifo, detector in self.detectors.items():
            tested = detector.during(start_ns - CONTEXT_NS, stop_ns)
            scored = self.statistic.scored(tested.triggers, self.background.models[ifo])
            stretches[ifo] = Stretch(scored, tested.searched).within(start_ns)
        return stretches

    def _seeds(self, stretches: Mapping[str, Stretch], start_ns: int, stop_ns: int) -> list[Seed]:
        seeds = []
        for ifo, stretch in stretches.items():
            for row in self._rule.rows(stretch.triggers):
                trigger = trigger_at(stretch.triggers, row)
                if start_ns <= trigger["time_ns"] < stop_ns:
                    seeds.append(Seed.of(self.statistic, ifo, trigger, self._partners(ifo, trigger)))
        return seeds

    def _partners(self, ifo: str, trigger: Trigger) -> dict[str, Evidence]:
        partners, time_ns = {}, trigger["time_ns"]
        for name, detector in self.detectors.items():
            if name == ifo or not detector.was_searched(time_ns):
                continue
            if (key := (time_ns, trigger["template_id"], ifo, name)) not in self._evidence:
                self._evidence[key] = follow_up(self.statistic, ifo, trigger, name, detector.record_at(time_ns))
            if seen := self._evidence[key]:
                partners[name] = seen
        return partners

    def _count_noise(self, stop_ns: int) -> None:
        """Put the data up to a time into the background. Signals are left out: slid, they would hide the next ones."""
        starts_ns = {ifo: max(counted_ns, self._began_ns, self._first_ns) for ifo, counted_ns in self._counted.items()}
        for ifo, detector in self.detectors.items():
            own_ns = min(stop_ns, self._late_from.get(ifo, FOR_EVER), detector.until_ns or 0)
            self._counted[ifo] = max(self._counted[ifo], own_ns)
        spans = {ifo: (starts_ns[ifo], self._counted[ifo]) for ifo in self.detectors}

        signals = segmentlist(self._around(one) for one in self._judged if self._is_signal(one)).coalesce()
        new, seeds = {}, []
        for ifo, (start_ns, own_stop_ns) in spans.items():
            tested = self.detectors[ifo].during(start_ns - self._window_ns - CONTEXT_NS, own_stop_ns + self._window_ns)
            scored = Stretch(self.statistic.scored(tested.triggers, self.background.models[ifo]), tested.searched)
            seeds += [(seed, self._noise_share(seed)) for seed in self._seeds({ifo: scored}, start_ns, own_stop_ns)]
            new[ifo] = scored.within(start_ns, own_stop_ns).without(signals)
        self.background.leave_out(signals)
        self.background.add(new, seeds, stop_ns)
        self.counted_ns = max(stop_ns, self.counted_ns)
        self._forget_before(min(self.open_ns, stop_ns) - 3 * self._window_ns - CONTEXT_NS)

    def _around(self, verdict: Verdict) -> segment:
        return self._rule.around(verdict.coincidence.clustered_ns)

    def _is_signal(self, verdict: Verdict) -> bool:
        model = self.statistic.model.significance
        is_rare = len(verdict.ifos) > 1 and verdict.rate.far <= model.confident_far
        return is_rare or 1 - verdict.p_astro["Terrestrial"] >= model.confident_p_astro

    def _noise_share(self, seed: Seed) -> float:
        own = [one for one in self._judged if seed.trigger["time_ns"] in self._around(one)]
        return min((one.noise_share(self._is_signal(one)) for one in own), default=1.0)

    def _next_data_ns(self, time_ns: int) -> int:
        return min(detector.next_data_ns(time_ns) for detector in self.detectors.values())

    def _forget_before(self, time_ns: int) -> None:
        self._judged = [one for one in self._judged if one.coincidence.clustered_ns > time_ns]
        self._evidence = {key: seen for key, seen in self._evidence.items() if key[0] > time_ns}
        self.announced.forget_before(time_ns)
        for detector in self.detectors.values():
            detector.forget_before(time_ns)
