"""Each detector's filtered jobs, as the ranking sees them."""

import logging
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations
from pathlib import Path

from igwn_segments import segment, segmentlist

from rpstream.coincidence.coherence import Evidence
from rpstream.coincidence.seeds import SeedRule, follow_up
from rpstream.coincidence.slides import Stretch
from rpstream.coincidence.statistic import Statistic
from rpstream.io.results import job_file
from rpstream.io.results.job_cache import fingerprint
from rpstream.messages import Status
from rpstream.messages.status import without
from rpstream.noise.spans import Span, from_ns, to_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.pipeline.archive.follow_ups import SEED_COLUMNS, JobStrain, as_evidence, compare_jobs
from rpstream.pipeline.network.independence import NOT_INDEPENDENT
from rpstream.pipeline.workers import Workers
from rpstream.ranking.triggers import NO_TRIGGERS, Columns, Trigger, between, joined, selected
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

VETOED = "vetoed"

_DEPENDENCE_MARGIN_NS = 32 * NS_PER_SECOND  # Weakly shared noise takes so long to show.


@dataclass
class FilteredJob:
    path: Path
    status: Status

    @property
    def span_ns(self) -> segment:
        return segment(self.status["start_ns"], self.status["stop_ns"])


class FilteredDetector:
    """An `ArchivedDetector`. Its triggers are in memory, and its strain is read a job at a time."""

    def __init__(self, statistic: Statistic, ifo: str, paths: Sequence[Path]) -> None:
        self.ifo, self._statistic = ifo, statistic
        self.jobs = [FilteredJob(path, job_file.read_status(path)) for path in paths]
        tables = [statistic.tested(table) for table in chain([NO_TRIGGERS], map(job_file.read_triggers, paths))]
        searched = segmentlist(segment(*span) for job in self.jobs for span in job.status["searched"])
        self.stretch = Stretch(joined(tables), searched.coalesce())
        self.others: list[FilteredDetector] = []
        self.evidence: dict[tuple[int, int, str], Evidence | None] = {}
        self._starts_ns = [job.span_ns[0] for job in self.jobs]
        self._strain = lru_cache(2)(lambda path: JobStrain(job_file.read_epochs(path)))

    def leave_out(self, spans_ns: segmentlist, reason: str) -> None:
        self.stretch = self.stretch.without(spans_ns)
        for job in self.jobs:
            job.status = without(job.status, spans_ns, reason)

    def was_searched(self, time_ns: int) -> bool:
        return time_ns in self.stretch.searched

    def triggers_between(self, start_ns: int, stop_ns: int) -> Columns:
        return between(self.stretch.triggers, start_ns, stop_ns)

    def record_at(self, time_ns: int) -> WhitenedRecord | None:
        if not self.jobs or time_ns not in (job := self.jobs[bisect_right(self._starts_ns, time_ns) - 1]).span_ns:
            return None
        return self._strain(job.path).record_at(from_ns(time_ns))

    def partners(self, trigger: Trigger) -> dict[str, Evidence]:
        """A seed that only a veto has uncovered was not followed up with the others, and is now."""
        found, time_ns = {}, trigger["time_ns"]
        for other in (one for one in self.others if one.was_searched(time_ns)):
            if (key := (time_ns, trigger["template_id"], other.ifo)) not in self.evidence:
                record = other.record_at(time_ns)
                self.evidence[key] = (
                    follow_up(self._statistic, self.ifo, trigger, other.ifo, record) if record else None
                )
            if seen := self.evidence[key]:
                found[other.ifo] = seen
        return found


def compare_detectors(
    detectors: Mapping[str, FilteredDetector],
    statistic: Statistic,
    rule: SeedRule,
    workers: Workers,
    progress: Callable[[int, int], None],
) -> None:
    """Follow every seed up in the other detectors, and leave out strain that is a copy of another's.

    It comes before any veto, so that its results can be kept for another set of vetoes.
    """
    seeds = {}
    for ifo, detector in detectors.items():
        detector.others = [other for other in detectors.values() if other is not detector]
        triggers = detector.stretch.triggers
        seeds[ifo] = selected({name: triggers[name] for name in SEED_COLUMNS}, rule.rows(triggers))
    pairs = [
        (one, other, jobs) for one, other in combinations(detectors.values(), 2) for jobs in _overlapping(one, other)
    ]
    shared, running = None, deque[tuple[Callable, FilteredDetector, FilteredDetector, list[Columns]]]()
    dependent = {ifo: segmentlist() for ifo in detectors}

    def collect() -> None:
        wait, first, second, own_seeds = running.popleft()
        result = wait()
        for detector, partner, own in zip((first, second), (second, first), own_seeds, strict=True):
            keys = zip(own["time_ns"].tolist(), own["template_id"].tolist(), strict=True)
            for key, row in zip(keys, result["evidence"][detector.ifo], strict=True):
                detector.evidence[*key, partner.ifo] = as_evidence(row)
        dependent[second.ifo] += [segment(to_ns(start), to_ns(stop)) for start, stop in result["dependent"]]

    for number, (first, second, jobs) in enumerate(pairs):
        common_ns, ifos = jobs[0].span_ns & jobs[1].span_ns, (first.ifo, second.ifo)
        own_seeds = [between(seeds[ifo], *common_ns) for ifo in ifos]
        times = [one[name].tolist() for one in own_seeds for name in ("time_ns", "template_id")]
        key = fingerprint(repr(([job.path.name for job in jobs], times, statistic.model.coincidence)))
        if not (wait := workers.kept(key)):
            shared = shared or workers.share([statistic])
            epochs = [job_file.read_epochs(job.path) for job in jobs]
            wait = workers.start(
                key, compare_jobs, shared, ifos, epochs, own_seeds, Span(from_ns(common_ns[0]), from_ns(common_ns[1]))
            )
        running.append((wait, first, second, own_seeds))
        while len(running) > 2 * workers.count():
            collect()
        progress(number + 1 - len(running), len(pairs))
    while running:
        collect()
    for ifo, spans in dependent.items():
        if spans:
            log.warning(
                "%s: %.0f s of its strain share noise with another detector's, and are left out", ifo, abs(spans) / 1e9
            )
            detectors[ifo].leave_out(spans.coalesce().protract(_DEPENDENCE_MARGIN_NS), NOT_INDEPENDENT)


def _overlapping(first: FilteredDetector, second: FilteredDetector) -> Iterator[tuple[FilteredJob, FilteredJob]]:
    starts_ns, stops_ns = ([job.span_ns[end] for job in second.jobs] for end in (0, 1))
    for job in first.jobs:
        for other in second.jobs[bisect_right(stops_ns, job.span_ns[0]) : bisect_left(starts_ns, job.span_ns[1])]:
            yield job, other
