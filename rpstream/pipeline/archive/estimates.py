"""The estimates of an archive search's best candidates. Each is kept under a key of the strain that it rests on."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rpstream.bank.templates import Bank
from rpstream.estimates.segments import Segments, cut_segments, template_end_ns
from rpstream.io.atomic import atomic_path
from rpstream.io.results.estimate_files import SAMPLES_SUFFIX, SKY_MAP_SUFFIX, has_ligo_skymap, write_estimate
from rpstream.io.results.job_cache import JobCache, fingerprint
from rpstream.io.results.search_files import COINCS
from rpstream.io.text import one_line
from rpstream.messages import Candidate, Estimate
from rpstream.pipeline.archive.detectors import VETOED, FilteredDetector
from rpstream.pipeline.archive.search import Progress, Searched
from rpstream.pipeline.estimating import is_probably_noise
from rpstream.pipeline.network.independence import NOT_INDEPENDENT
from rpstream.pipeline.settings import Estimates
from rpstream.pipeline.workers import Workers

log = logging.getLogger(__name__)

_KEPT = "estimates"  # the folder of the workers' results
_FILES = {"samples_file": SAMPLES_SUFFIX, "sky_map_file": SKY_MAP_SUFFIX}


def estimate_best(
    candidates: Sequence[Candidate],
    searched: Searched,
    rules: Estimates,
    directory: Path,
    workers: Workers,
    progress: Progress,
) -> list[Estimate]:
    """`candidates` come best first. Whatever an earlier run made for any others is removed."""
    chosen, folder = _chosen(candidates, rules), directory / COINCS
    folder.mkdir(exist_ok=True)
    workers = replace(workers, cache=JobCache(directory / _KEPT))
    estimates, wanted = [], set[str]()
    with progress("candidates estimated", len(chosen)) as update:
        for number, (key, wait) in enumerate(_jobs(chosen, searched, workers)):
            if failure := (result := wait()).get("failure"):
                log.warning("%s has no estimate: %s", chosen[number]["id"], failure)
            else:
                estimates.append(_with_files(result, folder))
                wanted |= {key, *(chosen[number]["id"] + _FILES[field] for field in result["files"])}
            update(number + 1)
    files = (path for suffix in _FILES.values() for path in folder.glob(f"[A-Z][0-9]*-*.*-*{suffix}"))
    for path in (*files, *(directory / _KEPT).glob("[0-9a-f]" * sha256().digest_size * 2)):
        if path.name not in wanted:
            path.unlink()
    return estimates


def _chosen(candidates: Sequence[Candidate], rules: Estimates) -> list[Candidate]:
    if not rules.enabled:
        return []
    worthy = [one for one in candidates if not is_probably_noise(one, rules)]
    if noise := len(candidates) - len(worthy):
        log.info("candidates that are very probably noise, and have no estimate: %d", noise)
    if (left := len(worthy) - rules.max_candidates) > 0:
        log.warning(
            "only the best %d candidates are estimated, and %d more are not; raise %s for them",
            rules.max_candidates,
            left,
            "coincidence.estimates.max_candidates",
        )
    return worthy[: rules.max_candidates]


def _jobs(candidates: Sequence[Candidate], searched: Searched, workers: Workers) -> Iterator[tuple[str, Callable]]:
    """Each one's key and what waits for its result, in order, with only a few begun ahead."""
    factors, shared, running = searched.ranker.statistic.factors, None, deque[tuple[str, Callable]]()
    for candidate in candidates:
        time_ns = template_end_ns(candidate)
        usable = (one for one in searched.detectors.values() if not _is_left_out(one, time_ns))
        segments = cut_segments(candidate, {one.ifo: record for one in usable if (record := one.record_at(time_ns))})
        strain = {
            ifo: _digest(one.samples, one.whitening.whitened_psd.values) for ifo, one in segments.detectors.items()
        }
        inputs = factors.fingerprint, candidate["id"], candidate["observing"], strain, has_ligo_skymap()
        key = fingerprint(repr(inputs))
        if not (wait := workers.kept(key)):
            shared = shared or workers.share([factors.bank])
            wait = workers.start(key, _estimate, shared, factors.recipe.f_high, candidate, segments)
        running.append((key, wait))
        while len(running) > 2 * workers.count():
            yield running.popleft()
    yield from running


def _is_left_out(detector: FilteredDetector, time_ns: int) -> bool:
    """A gap leaves zeros, which an estimate allows for. These leave strain that must not be believed."""
    gaps = (gap for job in detector.jobs if time_ns in job.span_ns for gap in job.status["gaps"])
    return any(start <= time_ns < stop and reason in (VETOED, NOT_INDEPENDENT) for start, stop, reason in gaps)


def _digest(*arrays: np.ndarray) -> str:
    return sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _estimate(shared: Sequence[Bank], f_high: float, candidate: Candidate, segments: Segments) -> dict[str, Any]:
    """The files come back as bytes, since a cluster's worker may not see the search's directory."""
    from rpstream.estimates.sampler import Estimator

    try:
        with TemporaryDirectory() as folder:
            message: Any = write_estimate(Path(folder), Estimator(shared[0], f_high)(candidate, segments))
            files = {field: np.fromfile(message[field], np.uint8) for field in _FILES if message[field]}
    except Exception as error:  # No estimate is worth the catalogue.
        return {"failure": one_line(error)}
    return {"message": message, "files": files}


def _with_files(result: dict[str, Any], folder: Path) -> Estimate:
    message = result["message"]
    for field, contents in result["files"].items():
        path = folder.absolute() / (message["candidate"] + _FILES[field])
        with atomic_path(path) as partial:
            partial.write_bytes(contents.tobytes())
        message[field] = str(path)
    return message
