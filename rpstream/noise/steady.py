"""Cut archived noise into pieces that one PSD can describe, and follow its level within them, looking ahead."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.drift import RECENT_SEGMENTS, DriftMeter
from rpstream.noise.estimation import FREQUENCIES, SEGMENT
from rpstream.noise.psd import Psd
from rpstream.noise.tracking import typical_psd

FEWEST_SEGMENTS = 3

_LEVEL_BINS = np.flatnonzero((FREQUENCIES >= 40) & (FREQUENCIES < 400))[::8]
_LASTING = 9  # Segments. A change of level is one that most of so many show.
_STEP = np.log(2.0)  # in power. The gains make up for less.
_MOST_SEGMENTS = 140  # in a PSD. Once it is smoothed, more would gain under 0.1% of SNR.
_LONGEST_GAP = 128 * RATE  # After a longer one the detector may have changed.


@dataclass(frozen=True)
class BandLevels:
    middles: NDArray[np.int64]  # (segment,) in samples
    levels: NDArray[np.float64]  # (segment, band)

    def around(self, time: int) -> NDArray[np.float64]:
        """Those of as many segments as a live search would use, but on both sides of a time."""
        first = int(np.searchsorted(self.middles, time)) - RECENT_SEGMENTS // 2
        return self.levels[max(min(first, len(self.levels) - RECENT_SEGMENTS), 0) :][:RECENT_SEGMENTS]


@dataclass(frozen=True)
class SteadyNoise:
    stops: NDArray[np.int64]  # (segment,) where each ends, in samples
    periodograms: NDArray[np.float64]  # (segment, frequency)
    has_fallen: bool  # The noise before it was louder.

    @property
    def start(self) -> int:
        return int(self.stops[0]) - SEGMENT

    def psd(self, conditioning: Conditioning) -> Psd:
        return typical_psd(self.periodograms[:: -(-len(self.stops) // _MOST_SEGMENTS)], conditioning)

    def levels(self, meter: DriftMeter) -> "BandLevels":
        return BandLevels(self.stops - SEGMENT // 2, meter.levels_without_chirps(self.periodograms))


def steady_pieces(stops: NDArray[np.int64], periodograms: NDArray[np.float64]) -> list[SteadyNoise]:
    """Cut where the level steps, and at long gaps. A piece too short for a PSD is left to the one before it."""
    if len(stops) < FEWEST_SEGMENTS:
        return []
    logs = np.log(np.maximum(periodograms[:, _LEVEL_BINS], 1e-300))
    levels = ndimage.median_filter(np.median(logs - np.median(logs, axis=0), axis=1), _LASTING, mode="reflect")
    cuts = [0]
    for number in range(FEWEST_SEGMENTS, len(stops) - FEWEST_SEGMENTS + 1):
        usual = levels[min(cuts[-1] + _LASTING // 2, number)]
        is_new = abs(levels[number] - usual) > _STEP or stops[number] - stops[number - 1] > _LONGEST_GAP
        if is_new and number - cuts[-1] >= FEWEST_SEGMENTS:
            cuts.append(number)
    return [
        SteadyNoise(
            stops[first:last], periodograms[first:last], bool(levels[max(first - 2, 0)] > levels[first] + _STEP)
        )
        for first, last in pairwise([*cuts, len(stops)])
    ]
