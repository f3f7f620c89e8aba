"""What two detectors' jobs say of each other: the evidence for their seeds, and whether they are independent."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rpstream.coincidence.coherence import SLIDES, Evidence
from rpstream.coincidence.seeds import follow_up
from rpstream.coincidence.statistic import Statistic
from rpstream.elements.buffers import DELAY
from rpstream.io.results.job_file import Epoch
from rpstream.noise.dependence import BLOCK, Dependence
from rpstream.noise.spans import Span, extend, from_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.triggers import Columns, length, trigger_at

SEED_COLUMNS = ("time_ns", "template_id", "snr", "coa_phase", "sigmasq")

_BLOCKS_AT_ONCE = 64


class JobStrain:
    """The whitened strain of one job, under each of its PSDs."""

    def __init__(self, epochs: Sequence[Epoch]) -> None:
        self._starts, self._records = [epoch.start for epoch in epochs], [epoch.record() for epoch in epochs]

    def record_at(self, sample: int) -> WhitenedRecord | None:
        """That of the stride in which a merger at this sample was searched for."""
        searched_by = sum(start <= sample + DELAY for start in self._starts[1:])
        return self._records[searched_by] if self._records else None

    def samples(self, start: int, stop: int) -> np.ndarray:
        total = np.zeros(stop - start, np.float32)
        for record, first in zip(self._records, self._starts, strict=True):
            if (first := max(first, start)) < stop:
                total[first - start :] = record.samples(first, stop)
        return total


def compare_jobs(
    shared: Sequence[Statistic],
    ifos: tuple[str, str],
    epochs: Sequence[Sequence[Epoch]],
    seeds: Sequence[Columns],
    common: Span,
) -> dict[str, Any]:
    """The arguments come in pairs, one for each detector. `common` is the time that both jobs have.

    For each detector's seeds the result has a (seed, 2 + SLIDES) array, for `as_evidence`.
    """
    (statistic,), strains, found = shared, [JobStrain(one) for one in epochs], {}
    for ifo, partner, own, strain in zip(ifos, ifos[::-1], seeds, strains[::-1], strict=True):
        found[ifo] = rows = np.full((length(own), 2 + len(SLIDES)), np.nan, np.float32)
        for number, trigger in enumerate(trigger_at(own, row) for row in range(length(own))):
            record = strain.record_at(from_ns(trigger["time_ns"]))
            if seen := record and follow_up(statistic, ifo, trigger, partner, record):
                rows[number] = [seen.log_bayes, seen.sigmasq, *seen.in_slides]
    return {"evidence": found, "dependent": [span[:2] for span in _dependent(strains, common)]}


def as_evidence(row: np.ndarray) -> Evidence | None:
    return None if np.isnan(row[0]) else Evidence(float(row[0]), float(row[1]), row[2:])


def _dependent(strains: Sequence[JobStrain], common: Span) -> list[Span]:
    test, spans = Dependence(), list[Span]()
    for start in range(common.start, common.stop, _BLOCKS_AT_ONCE * BLOCK):
        count = min(_BLOCKS_AT_ONCE, -(-(common.stop - start) // BLOCK))
        first, second = (strain.samples(start, start + count * BLOCK).reshape(count, BLOCK) for strain in strains)
        for number in np.flatnonzero(test.test(first, second)).tolist():
            extend(spans, Span(start + number * BLOCK, start + (number + 1) * BLOCK))
    return spans
