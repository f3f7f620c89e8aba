"""One detector's strain from files of several sample rates."""

import logging
from collections.abc import Sequence

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from rpstream.io.strain.archive import StrainArchive, common_channel
from rpstream.io.strain.recording import Recording, Span

log = logging.getLogger(__name__)


class MixedRateArchive:
    """Its `parts` have one rate each. Its own `segments` are in samples at the highest, its `sample_rate`.

    Where rates overlap, the longer unbroken stretch is used, or else the higher rate: each change costs a new PSD.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.ifo, self.channel = recordings[0].ifo, common_channel(recordings)
        rates = sorted({one.sample_rate for one in recordings})
        by_rate = {rate: [one for one in recordings if one.sample_rate == rate] for rate in rates}
        shares = _shared_out([StrainArchive(files) for files in by_rate.values()])
        self.parts = [StrainArchive(by_rate[rate], shares[rate]) for rate in rates if shares[rate]]
        self.sample_rate = self.parts[-1].sample_rate
        covered = segmentlist(one for part in self.parts for one in _at_rate(part, self.sample_rate))
        self.segments = [Span(*span) for span in covered.coalesce()]

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        raise TypeError("strain of several sample rates is read through `single_rate_parts`")


def archive_of(recordings: Sequence[Recording]) -> StrainArchive | MixedRateArchive:
    """`recordings` are of one detector."""
    if len({one.sample_rate for one in recordings}) == 1:
        return StrainArchive(recordings)
    mixed = MixedRateArchive(recordings)
    return mixed if len(mixed.parts) > 1 else mixed.parts[0]


def _at_rate(part: StrainArchive, rate: int) -> list[segment]:
    step = rate // part.sample_rate
    return [segment(start * step, stop * step) for start, stop in part.segments]


def _shared_out(archives: Sequence[StrainArchive]) -> dict[int, list[Span]]:
    """The spans that each rate keeps, in its own samples."""
    highest = max(one.sample_rate for one in archives)
    stretches = [(span, one.sample_rate) for one in archives for span in _at_rate(one, highest)]
    taken, shares = segmentlist(), {one.sample_rate: list[Span]() for one in archives}
    for span, rate in sorted(stretches, key=lambda stretch: (-abs(stretch[0]), -stretch[1], stretch[0])):
        step = highest // rate
        free = (Span(-(-start // step), stop // step) for start, stop in segmentlist([span]) - taken)
        shares[rate] += [one for one in free if one.start < one.stop]
        taken |= segmentlist([span])
    if twice := sum(abs(span) for span, _ in stretches) - abs(taken):
        log.info("%s strain: %g s are given at two sample rates, and searched once", archives[0].ifo, twice / highest)
    return {rate: sorted(spans) for rate, spans in shares.items()}
