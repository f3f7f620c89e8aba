"""The reconstructor: each template's SNR from its group's correlations, reduced to the peaks above a threshold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import DELAY, CorrelationHistory, Correlations, Coverage, FactorShard, NewFactors, Peaks
from rpstream.kernels.chisq import unit_mean_chisq
from rpstream.kernels.reconstruction import MARGIN, PHASES, SNR_RATE, Mixing, find_peaks, new_budget
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.features import NO_PEAKS
from rpstream.ranking.triggers import Columns, joined, length, strongest
from rpstream.stream.element import Buffer, Element
from rpstream.times import NS_PER_SECOND


@dataclass
class _Shard:
    mixing: Mixing
    members: Columns
    thresholds: NDArray[np.float32]
    tail: NDArray[np.complex64] = field(init=False)

    def __post_init__(self) -> None:
        self.groups = np.repeat(np.arange(len(self.mixing.sizes), dtype=np.int32), self.mixing.sizes)

    def columns(self, peaks: NDArray, gains: NDArray[np.float32], origin_ns: int) -> Columns:
        """Those of NO_PEAKS, from the loops' PEAK records."""
        members, snr = peaks["template"], np.abs(peaks["snr"])
        terms = self.members["chisq_terms"].take(members, axis=0)
        return {
            "time_ns": origin_ns + peaks["position"].astype(np.int64) * NS_PER_SECOND // (SNR_RATE * PHASES),
            "template_id": self.members["template_ids"][members],
            "snr": snr,
            "coa_phase": np.angle(peaks["snr"]),
            "sigmasq": self.members["sigmasq"][members] * gains[self.groups[members]] ** 2,
            "cut": self.members["cut"][members],
            "plain_chisq": unit_mean_chisq(peaks["chisq"], snr, terms),
            "chisq_scale": terms[:, 2],
        }


@dataclass
class Reconstructor(Element):
    thresholds: NDArray[np.float32]  # the least SNR of a peak, for each group of the bank
    peak_limit: int  # in one stride
    spare_work: float = math.inf  # for one template in one stride
    _shards: dict[int, _Shard] = field(default_factory=dict, init=False, repr=False)
    _found: list[Columns] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        self._budget = new_budget(self.spare_work)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors():
                self._shards.clear()
            case FactorShard(first_group=first):
                mixing = Mixing(**buffer.mixing)
                thresholds = self.thresholds[first : first + len(mixing.sizes)]
                self._shards[buffer.number] = _Shard(mixing, buffer.members, thresholds)
            case CorrelationHistory() | Correlations():
                shard = self._shards[buffer.number]
                if isinstance(buffer, Correlations):
                    self._search(shard, buffer)
                shard.tail = buffer.series[:, -2 * MARGIN :].copy()
            case Coverage():
                found = joined(self._found or [NO_PEAKS])
                kept = strongest(found, self.peak_limit, "snr")
                yield Peaks(
                    **buffer.stamp,
                    triggers=kept,
                    dropped=length(found) - length(kept),
                    flooded=int(self._budget["templates"][0]),
                    flood_threshold=float(self._budget["threshold"][0]),
                )
                self._found, self._budget = [], new_budget(self.spare_work)

    def _search(self, shard: _Shard, stride: Correlations) -> None:
        peaks = find_peaks(shard.mixing, shard.tail, stride.series, stride.gains, shard.thresholds, self._budget)
        origin_ns = to_ns(stride.start - DELAY - MARGIN * RATE // SNR_RATE)  # of the joined tail and stride
        self._found.append(shard.columns(peaks, stride.gains, origin_ns))
