"""Cut the time that has data into jobs, each with a key that changes whenever its result would."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.elements.sources.archive import ArchiveSource
from rpstream.elements.sources.patching import joined
from rpstream.factors.scouting import FEWEST_TEMPLATES, HIGHEST_DESIGN, scouted_groups
from rpstream.io.results.job_cache import fingerprint
from rpstream.io.strain.archive import Archive, identity, single_rate_parts
from rpstream.io.strain.derived import Derived
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, clipped, from_ns
from rpstream.pipeline.archive.filtering import SCOUTED_STRIDE, STRIDE, Job
from rpstream.pipeline.assembly import configured_psd, peak_elements
from rpstream.pipeline.settings import Settings
from rpstream.ranking.ranked_bank import RankedBank
from rpstream.times import NS_PER_SECOND

LENGTH = 1024 * RATE
"""Jobs end at multiples of this in GPS time, so that more data change only the jobs that they touch."""

_MANY_SCOUTED, _LONG_LENGTH = 100_000, 4 * LENGTH  # Fitting so many takes as long as filtering for ten minutes.
_SHORTEST = 4  # An end that is so many times shorter than a job goes with its neighbour.
_BRIDGED = 64 * RATE  # A job goes on across a gap this long, and one PSD serves both sides.


@dataclass(frozen=True)
class Confined(Derived):
    """Strain of one rate, as if it had data only within some spans."""

    archive: Archive
    segments: Sequence[tuple[int, int]]

    @classmethod
    def of(cls, archive: Archive, spans_ns: segmentlist) -> "Confined":
        rate = archive.sample_rate
        allowed = [(-(-start * rate // NS_PER_SECOND), stop * rate // NS_PER_SECOND) for start, stop in spans_ns]
        return cls(archive, [tuple(span) for span in _segments(allowed) & _segments(archive.segments)])

    def provenance(self, start_s: float, stop_s: float) -> object:
        return identity(self.archive, start_s, stop_s)

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        samples = self.archive.read(start, stop)
        for first, last in _segments([(start, stop)]) - _segments(self.segments):
            samples[first - start : last - start] = np.nan
        return samples


@dataclass(frozen=True)
class JobShape:
    length: int = LENGTH  # samples
    stride: int = STRIDE  # seconds

    @classmethod
    def of(cls, bank: RankedBank, settings: Settings) -> "JobShape":
        numbers = scouted_groups(bank.factors, peak_elements(settings, bank, 1)[0].thresholds, SCOUTED_STRIDE)
        scouted = sum(len(bank.factors.groups[number].sigmas) for number in numbers)
        return cls(_LONG_LENGTH if scouted > _MANY_SCOUTED else LENGTH, SCOUTED_STRIDE if scouted else STRIDE)


def jobs_of(
    archive: Archive,
    start: int | None,
    stop: int | None,
    segments_ns: segmentlist | None,
    gates_ns: segmentlist,
    shape: JobShape,
) -> list[Job]:
    """In order of time. `start` and `stop` are in samples. Strain outside `segments_ns` is not even read."""
    gates, jobs = [Span(from_ns(first), from_ns(last)) for first, last in gates_ns], []
    parts = single_rate_parts(archive)
    for part in parts if segments_ns is None else (Confined.of(one, segments_ns) for one in parts):
        # A gap that holds strain of another rate is that strain's to search.
        for run in joined(ArchiveSource(part, start, stop).spans(), _BRIDGED if len(parts) == 1 else RATE):
            jobs += [
                Job(part, first, last, tuple(clipped(gates, first - LENGTH, last + LENGTH)), stride=shape.stride)
                for first, last in _cut(run, shape.length)
            ]
    has_data = (job for job in jobs if ArchiveSource(job.archive, job.start, job.stop).spans())
    return sorted(has_data, key=lambda job: job.start)


class JobKeys:
    """Vetoes, and all of the model but its features, are left out, since they act only on the ranking."""

    def __init__(self, bank: RankedBank, settings: Settings, ifo: str) -> None:
        factors, psd = bank.factors, configured_psd(settings, bank.factors, ifo)
        thresholds = peak_elements(settings, bank, 1)[0].thresholds
        arrays = [factors.psd.values, factors.sigmas, thresholds]
        if thresholds.max() > HIGHEST_DESIGN and len(factors.bank) >= FEWEST_TEMPLATES:
            arrays.append(np.array([HIGHEST_DESIGN]))  # Jobs of the scouts before this limit may lack loud peaks.
        arrays += [group.surrogates for group in factors.groups[:: len(factors.groups) // 8 + 1]]
        arrays += [psd.frequencies, psd.values] if psd else []
        digest = hashlib.sha256(b"".join(np.ascontiguousarray(one).tobytes() for one in arrays)).hexdigest()
        keys = settings.whitener, settings.reconstructor, settings.refresher.normalize, settings.refresher.range_limits
        self._factors = factors
        self._shared = repr((factors.fingerprint, factors.recipe, digest, keys, bank.model.features))

    def __call__(self, job: Job) -> str:
        reach = job.reach(self._factors)
        strain = [identity(one, reach.start / RATE, reach.stop / RATE) for one in (job.archive, job.noise) if one]
        key = fingerprint(repr((self._shared, job.start, job.stop, clipped(job.gates, *reach[:2]), strain)))
        return f"{job.archive.ifo}-{job.start // RATE}-{key[:24]}"


def _cut(run: Span, length: int) -> Iterator[tuple[int, int]]:
    shortest = length // _SHORTEST
    inner = range(-(-(run.start + shortest) // length) * length, run.stop - shortest + 1, length)
    return pairwise([run.start, *inner, run.stop])


def _segments(spans: Sequence[tuple[int, int]]) -> segmentlist:
    return segmentlist(segment(start, stop) for start, stop in spans if start < stop).coalesce()
