"""An archive search's outcome, as the messages that a replay would give."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import cast

import numpy as np
from igwn_segments import segmentlist

from rpstream.coincidence.archive import Ranking
from rpstream.coincidence.background import LEVELS
from rpstream.coincidence.candidates import describe
from rpstream.coincidence.significance import Significance
from rpstream.coincidence.verdict import Verdict
from rpstream.elements import describing
from rpstream.elements.sources.patching import NO_DATA
from rpstream.factors.model import Factors
from rpstream.injections.found_missed import FoundMissed
from rpstream.io.results import job_file
from rpstream.messages import Background, Candidate, Message, Sender, Status, Triggers, WhitenedStrain, merger_ns
from rpstream.messages.status import blank_status
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import from_ns, to_ns
from rpstream.pipeline.archive.detectors import FilteredDetector, FilteredJob
from rpstream.pipeline.archive.search import Inputs, Searched
from rpstream.pipeline.settings import Pipeline
from rpstream.ranking.clustering import cluster
from rpstream.ranking.triggers import NO_TRIGGERS, between, selected, trigger_at
from rpstream.times import NS_PER_SECOND

_CLOSE_UPS = 25  # The best candidates keep their whitened strain, for the report ...
_BEFORE, _AFTER = 8 * RATE, 2 * RATE  # ... this much of it.
_KEPT_WINDOW_NS = NS_PER_SECOND // 4  # The triggers that are kept are the best within this time.
_RATES_SHOWN = 1.0  # Hz, the highest in the background's curve
_NEAR_INJECTION_NS = NS_PER_SECOND


class Outcome:
    def __init__(self, searched: Searched, inputs: Inputs, pipeline: Pipeline) -> None:
        self._searched, self._inputs, self._pipeline = searched, inputs, pipeline
        self._factors: Factors = searched.ranker.statistic.factors
        ranking = searched.ranking
        self.candidates = [self._candidate(verdict, ranking) for verdict in ranking.verdicts]
        self.candidates.sort(key=lambda one: (one["far"], -one["statistic"]))

    def messages(self) -> Iterator[Message]:
        """Each detector's, then the candidates from the best down, the background, and all about the injections."""
        signals, max_far = self._inputs.signals, self._pipeline.coincidence.max_far
        found_missed = FoundMissed(signals, self._factors, "candidate", max_far)
        for detector in self._searched.detectors.values():
            for message in self._of_detector(detector):
                found_missed.add(message)
                yield message
        yield from self.candidates
        yield self._background()
        for candidate in self._injected_candidates():
            found_missed.add(candidate)
            yield candidate
        yield from found_missed.results()

    def _candidate(self, verdict: Verdict, ranking: Ranking) -> Candidate:
        inclusive = ranking.inclusive.curve(verdict.observing).at(verdict.coincidence.statistic).far
        described = describe(verdict, self._searched.detectors, self._factors)
        return {**described, "far_inclusive": max(inclusive, verdict.rate.far), "removed": ranking.is_signal(verdict)}

    def _injected_candidates(self) -> Iterator[Candidate]:
        """Only those at an injection: the others are the clean strain's over again."""
        times_ns = np.sort([signal.time_ns for signal in self._inputs.signals])
        for verdict in self._searched.injected_verdicts:
            trigger = verdict.coincidence.loudest
            lead_ns = self._factors.lead_ns(trigger["template_id"])
            reach_ns = np.array([-1, 1]) * (_NEAR_INJECTION_NS + lead_ns // 10)
            if np.ptp(np.searchsorted(times_ns, trigger["time_ns"] + lead_ns + reach_ns)):
                candidate = describe(verdict, self._searched.injected, self._factors)
                yield {**candidate, "flags": sorted({*candidate["flags"], "injection"}), "injected": True}

    def _of_detector(self, detector: FilteredDetector) -> Iterator[Message]:
        settings = self._pipeline.detectors.get(detector.ifo, self._pipeline.shared).emitter
        triggers = detector.stretch.triggers
        loud = selected(triggers, triggers["ranking_snr"] >= settings.event_threshold)
        events = selected(loud, cluster(loud["time_ns"], loud["ranking_snr"], round(settings.cluster_window * 1e9)))
        close_ups = sorted(_found_ns(one) for one in self.candidates[:_CLOSE_UPS] if detector.ifo in one["observing"])

        epoch, reached_ns = 0, None
        for job in detector.jobs:
            if reached_ns is not None and reached_ns < job.span_ns[0]:
                yield self._unsearched(detector.ifo, max(epoch - 1, 0), reached_ns, job.span_ns[0])
            reached_ns, first_epoch = job.span_ns[1], epoch
            for own in job_file.read_epochs(job.path, with_strain=False):
                yield {**own.spectrum, "factor_epoch": epoch}
                epoch += 1
            sender = Sender(
                ifo=detector.ifo, factor_epoch=max(epoch - 1, first_epoch - 1, 0), bank=self._factors.fingerprint
            )
            yield from (self._close_up(detector, sender, time_ns) for time_ns in close_ups if time_ns in job.span_ns)
            own_events = between(events, *job.span_ns)
            for trigger in (trigger_at(own_events, row) for row in range(len(own_events["time_ns"]))):
                if record := detector.record_at(trigger["time_ns"]):
                    yield describing.event(trigger, sender, self._factors, record)
            yield self._loudest_triggers(detector, job, sender)
            yield cast(Status, {**job.status, **sender})

    def _loudest_triggers(self, detector: FilteredDetector, job: FilteredJob, sender: Sender) -> Triggers:
        own = detector.triggers_between(*job.span_ns)
        kept = selected(own, cluster(own["time_ns"], own["ranking_snr"], _KEPT_WINDOW_NS))
        reported = {name: job.status[name] for name in ("start_ns", "stop_ns", "searched")}
        columns = {name: kept[name] for name in NO_TRIGGERS if name in kept}
        return cast(Triggers, {"type": "triggers", **sender, **reported, "dropped": 0, **columns})

    def _close_up(self, detector: FilteredDetector, sender: Sender, time_ns: int) -> WhitenedStrain:
        record, second = detector.record_at(time_ns), from_ns(time_ns) // RATE * RATE
        samples = record.samples(second - _BEFORE, second + _AFTER) if record else np.zeros(0, np.float32)
        start_ns = to_ns(second - _BEFORE)
        return {"type": "whitened", **sender, "start_ns": start_ns, "rate": RATE, "history": False, "samples": samples}

    def _unsearched(self, ifo: str, epoch: int, start_ns: int, stop_ns: int) -> Status:
        sender = Sender(ifo=ifo, factor_epoch=epoch, bank=self._factors.fingerprint)
        reason = f"{NO_DATA}, or outside the segments" if ifo in self._inputs.segments else NO_DATA
        return {**blank_status(sender, "down", start_ns, stop_ns), "gaps": [(start_ns, stop_ns, reason)]}

    def _background(self) -> Background:
        """The mean over the time searched, whichever detectors were observing."""
        ranking, shares = self._searched.ranking, _seconds_by_network(self._searched.detectors)
        seconds = sum(shares.values())

        def mean_far(significance: Significance) -> np.ndarray:
            total = sum((share * significance.curve(ifos).far for ifos, share in shares.items()), np.zeros(len(LEVELS)))
            return total / max(seconds, 1e-9)

        far, inclusive = mean_far(ranking.significance), mean_far(ranking.inclusive)
        top = max((one["statistic"] for one in self.candidates), default=0) + 1
        shown = (far <= _RATES_SHOWN) & (max(top, ranking.significance.loudest_noise) >= LEVELS)
        return {
            "type": "background",
            "seconds": seconds,
            "slide_seconds": ranking.significance.slide_seconds,
            "statistic": LEVELS[shown].round(3).tolist(),
            "far": far[shown].tolist(),
            "far_inclusive": np.maximum(far, inclusive)[shown].tolist(),
        }


def _found_ns(candidate: Candidate) -> int:
    return merger_ns(candidate) - round(candidate["lead"] * NS_PER_SECOND)


def _seconds_by_network(detectors: Mapping[str, FilteredDetector]) -> dict[tuple[str, ...], float]:
    """How long each set of detectors was searched together, and no other with it."""
    searched: dict[str, segmentlist] = {ifo: one.stretch.searched for ifo, one in detectors.items()}
    seconds: dict[tuple[str, ...], float] = {}
    for start_ns, stop_ns in pairwise(sorted({edge for spans in searched.values() for span in spans for edge in span})):
        if ifos := tuple(ifo for ifo, spans in searched.items() if start_ns in spans):
            seconds[ifos] = seconds.get(ifos, 0) + (stop_ns - start_ns) / NS_PER_SECOND
    return seconds
