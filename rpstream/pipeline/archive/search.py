"""Search an archive: filter what has not been filtered, rank all of it, and judge injections by the result."""

import logging
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from igwn_segments import segmentlist

from rpstream.coincidence.archive import ArchiveRanker, Ranking
from rpstream.coincidence.p_astro import SourceClassifier
from rpstream.coincidence.seeds import SeedRule
from rpstream.coincidence.statistic import Statistic
from rpstream.coincidence.verdict import Verdict, Verdicts
from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.injections.signals import Chirp, Merger
from rpstream.io.model_file import read_model
from rpstream.io.results import job_file
from rpstream.io.segments import read_gates, read_segments, read_vetoes
from rpstream.io.strain.archive import Archive
from rpstream.noise.conditioning import RATE
from rpstream.pipeline.archive.detectors import VETOED, FilteredDetector, compare_detectors
from rpstream.pipeline.archive.filtering import Job, filter_job
from rpstream.pipeline.archive.plan import JobKeys, JobShape, jobs_of
from rpstream.pipeline.settings import Pipeline, Settings
from rpstream.pipeline.workers import Workers
from rpstream.ranking.ranked_bank import RankedBank
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

HIGHEST_SNR_THRESHOLD = 5.5
"""Unless a threshold is given, it follows the prior up to this. A large bank's triggers would not fit in memory."""

Progress = Callable[[str, float], AbstractContextManager[Callable[[float], None]]]
"""Given a label and a total, it yields what to call with the amount done."""


def no_progress(label: str, total: float) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda done: None)


@dataclass(frozen=True)
class Inputs:
    """`start` and `stop` are in samples, and the segment lists in nanoseconds, by detector."""

    archives: Sequence[Archive]
    start: int | None = None
    stop: int | None = None
    segments: Mapping[str, segmentlist] = field(default_factory=dict)
    vetoes: Mapping[str, segmentlist] = field(default_factory=dict)
    gates: Mapping[str, segmentlist] = field(default_factory=dict)
    signals: Sequence[Chirp | Merger] = ()
    injected: Sequence[Archive] = ()  # the archives, with those signals

    @classmethod
    def of(
        cls,
        archives: Sequence[Archive],
        start: int | None,
        stop: int | None,
        segments: Sequence[str],
        vetoes: Sequence[str],
        veto_definer: Path | None,
        categories: Sequence[int],
        gates: Sequence[str],
    ) -> "Inputs":
        """From the names of files, each with or without a detector's prefix."""
        ifos = [archive.ifo for archive in archives]
        vetoed = read_vetoes(vetoes, veto_definer, ifos, *([categories] if categories else []))
        return cls(archives, start, stop, read_segments(segments, ifos), vetoed, read_gates(gates, ifos))

    def with_signals(self, signals: Sequence[Chirp | Merger], injected: Sequence[Archive]) -> "Inputs":
        return replace(self, signals=signals, injected=injected)


@dataclass(frozen=True)
class Searched:
    ranker: ArchiveRanker
    detectors: dict[str, FilteredDetector]
    ranking: Ranking
    injected: dict[str, FilteredDetector]
    injected_verdicts: list[Verdict]


def archive_ranker(pipeline: Pipeline, factors: Factors) -> ArchiveRanker:
    shared, rules = pipeline.shared, pipeline.coincidence
    thresholds = shared.reconstructor.snr_threshold, shared.reconstructor.highest_snr_threshold
    statistic = Statistic(factors, read_model(shared.model).for_threshold(*thresholds))
    rule = SeedRule.of(statistic, rules.max_far, rules.loud_snr, round(shared.emitter.cluster_window * NS_PER_SECOND))
    classifier = SourceClassifier(statistic, rules.merger_rates.given)
    return ArchiveRanker(statistic, rule, Verdicts(statistic, classifier, rules.max_far, rules.loud_snr))


class ArchiveSearch:
    """Whatever it finishes is kept in `directory`, under a name that tells all that it was made from."""

    def __init__(
        self, pipeline: Pipeline, factors: Factors, directory: Path, workers: Workers, progress: Progress = no_progress
    ) -> None:
        self._pipeline, self._folder, self._workers, self._progress = pipeline, directory / "jobs", workers, progress
        self._ranker = archive_ranker(pipeline, factors)
        self._statistic = self._ranker.statistic

    def run(self, inputs: Inputs) -> Searched:
        jobs = {archive.ifo: self._jobs(archive, inputs) for archive in inputs.archives}
        if not any(jobs.values()):
            raise InputError("there is no strain to search, within --start, --end and the segments")
        self._folder.mkdir(exist_ok=True)
        detectors = self._detectors(jobs, inputs, "seconds filtered")
        ranking = self._ranker.rank(detectors)
        if not inputs.signals:
            return Searched(self._ranker, detectors, ranking, {}, [])
        times = sorted(signal.time_ns * RATE // NS_PER_SECOND for signal in inputs.signals)
        with_signals = {
            archive.ifo: [
                replace(job, noise=clean.archive)
                for job, clean in zip(self._jobs(archive, inputs), jobs[archive.ifo], strict=True)
                if bisect_left(times, job.start - RATE) < bisect_left(times, job.stop + RATE + self._longest_lead)
            ]
            for archive in inputs.injected
        }
        injected = self._detectors(with_signals, inputs, "seconds filtered with injections")
        return Searched(self._ranker, detectors, ranking, injected, self._ranker.judge(injected, ranking))

    @property
    def _longest_lead(self) -> int:
        return round(self._statistic.factors.leads.max() * RATE)

    def _jobs(self, archive: Archive, inputs: Inputs) -> list[Job]:
        ifo = site(archive.ifo).frDetector.prefix
        gates, shape = inputs.gates.get(ifo, segmentlist()), JobShape.of(self._statistic.bank, self._settings(ifo))
        return jobs_of(archive, inputs.start, inputs.stop, inputs.segments.get(ifo), gates, shape)

    def _settings(self, ifo: str) -> Settings:
        settings = self._pipeline.detectors.get(ifo, self._pipeline.shared)
        if settings.reconstructor.model_fields_set & {"snr_threshold", "highest_snr_threshold"}:
            return settings
        following = settings.reconstructor.model_copy(update={"highest_snr_threshold": HIGHEST_SNR_THRESHOLD})
        return settings.model_copy(update={"reconstructor": following})

    def _detectors(self, jobs: Mapping[str, list[Job]], inputs: Inputs, label: str) -> dict[str, FilteredDetector]:
        paths = {}
        for ifo, own in jobs.items():
            key_of = JobKeys(self._statistic.bank, self._settings(ifo), ifo)
            paths[ifo] = [self._folder / f"{key_of(job)}.h5" for job in own]
        listed = [pair for ifo in jobs for pair in zip(jobs[ifo], paths[ifo], strict=True)]
        self._filter([(job, path) for job, path in listed if not job_file.is_sound(path)], len(listed), label)

        detectors = {ifo: FilteredDetector(self._statistic, ifo, paths[ifo]) for ifo in sorted(jobs)}
        with self._progress("percent followed up", 100) as update:
            rule = self._ranker.rule
            compare_detectors(detectors, self._statistic, rule, self._workers, lambda done, of: update(100 * done / of))
        for ifo, detector in detectors.items():
            detector.leave_out(inputs.vetoes.get(ifo, segmentlist()), VETOED)
        return detectors

    def _filter(self, wanted: Sequence[tuple[Job, Path]], count: int, label: str) -> None:
        if len(wanted) < count:
            log.info("%d of %d jobs were filtered before", count - len(wanted), count)
        if not wanted:
            return
        with self._progress(label, sum(job.stop - job.start for job, _ in wanted) / RATE) as update:
            done = 0
            for (job, path), filtered in zip(wanted, self._results([job for job, _ in wanted]), strict=True):
                job_file.write_job(path, filtered)
                update((done := done + job.stop - job.start) / RATE)

    def _results(self, jobs: Sequence[Job]) -> Iterator[job_file.Filtered]:
        """In order, with only a few in memory at a time."""
        shared, running = self._workers.share([self._statistic.bank]), deque[Any]()
        for job in jobs:
            running.append(self._workers.submit(_filter_job, shared, self._settings(job.archive.ifo), job))
            if len(running) > 2 * self._workers.count():
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _filter_job(shared: Sequence[RankedBank], settings: Settings, job: Job) -> job_file.Filtered:
    return filter_job(shared[0], settings, job)
