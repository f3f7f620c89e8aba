"""The whitened strain that a candidate's signal lies in, with what the likelihood must know about it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.factors.tiling import TAIL
from rpstream.messages import Candidate, merger_ns
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import from_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.noise.whitening import FILTER_LENGTH, WhiteningFilter
from rpstream.times import NS_PER_SECOND

_FEWEST_SECONDS = 32  # They measure the noise's level to a few per cent.
_LONGER = 1.05  # than the template, which a waveform that fits the same signal can be
_RINGING = FILTER_LENGTH // RATE  # seconds


@dataclass(frozen=True)
class Segment:
    whitening: WhiteningFilter
    samples: NDArray[np.float32]  # zero where there are no data


@dataclass(frozen=True)
class Segments:
    """Each detector's, over one span of whole seconds. It holds all that an estimate needs of the records."""

    stop: int  # in samples since the GPS epoch
    seconds: int
    detectors: dict[str, Segment]


def seconds_needed(template_duration: float) -> int:
    return fft.next_fast_len(max(_FEWEST_SECONDS, int(_LONGER * template_duration) + _RINGING) + _RINGING, real=True)


def template_end_ns(candidate: Candidate) -> int:
    """The merger, or with early warning the time before it at which the template stops."""
    return merger_ns(candidate) - round(candidate["lead"] * NS_PER_SECOND)


def cut_segments(candidate: Candidate, records: Mapping[str, WhitenedRecord]) -> Segments:
    """They stop where the search's templates do, so the data that have come since make no difference.

    A detector counts even if it is not `observing`: one that is gated at the merger still has the inspiral.
    """
    stop = from_ns(template_end_ns(candidate)) + round(TAIL * RATE)
    seconds, detectors = seconds_needed(candidate["template_duration"]), {}
    for ifo in sorted(records):
        samples = records[ifo].samples(stop - seconds * RATE, stop)
        samples[:FILTER_LENGTH] = 0  # A whitened waveform rings on past the end, and wraps around to here.
        if (whitening := records[ifo].whitening) and samples.any():
            detectors[ifo] = Segment(whitening, samples)
    return Segments(stop, seconds, detectors)
