"""Run an archive search, and fill its directory with the results."""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from rpstream.errors import RpstreamError
from rpstream.factors.model import Factors
from rpstream.io.atomic import atomic_path
from rpstream.io.lock import lock_directory
from rpstream.io.results import search_files
from rpstream.io.results.catalogue import candidate_table, write_catalogue
from rpstream.io.results.coinc_file import write_coinc
from rpstream.io.results.job_cache import JobCache
from rpstream.io.results.trigger_file import trigger_writer
from rpstream.messages import Candidate, Message
from rpstream.pipeline.archive.estimates import estimate_best
from rpstream.pipeline.archive.outcome import Outcome
from rpstream.pipeline.archive.search import ArchiveSearch, Inputs, Progress, Searched, no_progress
from rpstream.pipeline.settings import Pipeline
from rpstream.pipeline.workers import open_workers

log = logging.getLogger(__name__)


def search_into(
    directory: Path,
    pipeline: Pipeline,
    factors: Factors,
    inputs: Inputs,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    show: Callable[[Message], None] = lambda message: None,
) -> None:
    """`show` is given every message of the results. All but the report is written."""
    with ExitStack() as stack:
        lock_directory(directory, stack)
        for partial in (*directory.glob(".*.partial"), *directory.glob("*/.*.partial")):  # of a run that was killed
            partial.unlink()
        with open_workers(workers, scheduler, JobCache(directory / "follow-ups")) as pool:
            searched = ArchiveSearch(pipeline, factors, directory, pool, progress).run(inputs)
            _say_what_was_not_searched(searched)
            outcome = Outcome(searched, inputs, pipeline)
            rules = pipeline.coincidence.estimates
            estimates = estimate_best(outcome.candidates, searched, rules, directory, pool, progress)
        with atomic_path(directory / search_files.RESULTS) as partial, trigger_writer(partial, factors) as writer:
            for message in chain(outcome.messages(), estimates):
                writer.add(message)
                show(message)
        table = candidate_table(outcome.candidates)
        for name in search_files.CATALOGUES:
            write_catalogue(table, directory / name)
        _write_coincs(directory / search_files.COINCS, outcome.candidates)
        search_files.write_manifest(directory, _manifest(searched, inputs))


def _manifest(searched: Searched, inputs: Inputs) -> search_files.Manifest:
    clean, injected = (
        {ifo: [job.path.name for job in one.jobs] for ifo, one in detectors.items()}
        for detectors in (searched.detectors, searched.injected)
    )
    return search_files.Manifest(
        bank=searched.ranker.statistic.factors.fingerprint,
        jobs=clean,
        injected_jobs=injected,
        searched={ifo: [tuple(span) for span in one.stretch.searched] for ifo, one in searched.detectors.items()},
        signals=[tuple(span) for span in searched.ranking.signals],
    )


def _write_coincs(folder: Path, candidates: list[Candidate]) -> None:
    folder.mkdir(exist_ok=True)
    wanted = {folder / f"{candidate['id']}.xml": candidate for candidate in candidates}
    for path, candidate in wanted.items():
        write_coinc(path, candidate)
    for stale in set(folder.glob("[A-Z][0-9]*-*.*-*.xml")) - wanted.keys():  # of an earlier ranking
        stale.unlink()


def _say_what_was_not_searched(searched: Searched) -> None:
    """An empty search must not pass for a quiet sky."""
    causes = []
    for ifo, detector in searched.detectors.items():
        statuses, gaps = [job.status for job in detector.jobs], Counter[str]()
        for start_ns, stop_ns, reason in (gap for status in statuses for gap in status["gaps"]):
            gaps[reason] += stop_ns - start_ns
        reasons = ", ".join(f"{ns / 1e9:.4g} s {reason}" for reason, ns in gaps.most_common())
        for alarm, count in Counter(alarm for status in statuses for alarm in status["alarms"]).items():
            log.warning("%s, in %d of %d jobs: %s", ifo, count, len(statuses), alarm)
        if dropped := sum(status["triggers_dropped"] for status in statuses):
            log.warning("%s: %d triggers were dropped for reconstructor.max_trigger_rate", ifo, dropped)
        if not detector.stretch.searched:
            causes.append(f"no {ifo} strain was searched: {reasons or 'it has none in the time asked for'}")
        elif reasons:
            log.info("%s: not searched: %s", ifo, reasons)
    if len(causes) == len(searched.detectors):
        raise RpstreamError("; ".join(causes))
    for cause in causes:
        log.warning("%s", cause)
