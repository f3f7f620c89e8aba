"""The reconstructor: each template's SNR from its group's correlations, reduced to peaks."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import DELAY, CorrelationHistory, Correlations, Coverage, FactorShard, NewFactors, Peaks
from rpstream.kernels.reconstruction import MARGIN, PHASES, SNR_RATE, Mixing, find_peaks
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.triggers import (
    NO_TRIGGERS,
    SERIES_LENGTH,
    Columns,
    joined,
    reweighted_snr,
    selected,
    slot_winners,
    strongest,
)
from rpstream.stream.element import Buffer, Element
from rpstream.times import NS_PER_SECOND


@dataclass
class _Shard:
    mixing: Mixing
    template_ids: NDArray[np.int32]
    sigmasq: NDArray[np.float32]
    tail: NDArray[np.complex64] = field(init=False)

    def __post_init__(self) -> None:
        self.groups = np.repeat(np.arange(len(self.mixing.sizes), dtype=np.int32), self.mixing.sizes)

    def identified(self, peaks: NDArray, gains: NDArray[np.float32]) -> Columns:
        members = peaks["template"]
        sigmasq = self.sigmasq[members] * gains[self.groups[members]] ** 2
        return {"peaks": peaks, "template_id": self.template_ids[members], "sigmasq": sigmasq}

    def snr_series(self, series: NDArray, gains: NDArray, member: int, first: int) -> NDArray[np.complex64]:
        group, rows, coefficients = self.mixing.of_template(member)
        around = np.concatenate([self.tail[rows], series[rows]], axis=1)[:, first : first + SERIES_LENGTH]
        return gains[group] * coefficients @ around


@dataclass
class Reconstructor(Element):
    snr_threshold: float
    event_threshold: float
    trigger_limit: int  # in one stride
    _shards: dict[int, _Shard] = field(default_factory=dict, init=False, repr=False)
    _found: list[Columns] = field(default_factory=list, init=False, repr=False)
    _contenders: list[Columns] = field(default_factory=list, init=False, repr=False)
    _origin_ns: int = field(init=False, repr=False)  # of the joined tail and stride

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors():
                self._shards.clear()
            case FactorShard(members=members):
                mixing = Mixing(**buffer.mixing)
                self._shards[buffer.number] = _Shard(mixing, members["template_ids"], members["sigmasq"])
            case CorrelationHistory():
                self._shards[buffer.number].tail = buffer.series[:, -2 * MARGIN :].copy()
            case Correlations():
                shard = self._shards[buffer.number]
                self._origin_ns = to_ns(buffer.start - DELAY - MARGIN * RATE // SNR_RATE)
                self._search(shard, buffer.series, buffer.gains)
                shard.tail = buffer.series[:, -2 * MARGIN :].copy()
            case Coverage():
                found = self._triggers(joined(self._found)) if self._found else NO_TRIGGERS
                kept = strongest(found, self.trigger_limit)
                dropped = len(found["snr"]) - len(kept["snr"])
                yield Peaks(**buffer.stamp, triggers=kept, dropped=dropped, contenders=self._contenders)
                self._found, self._contenders = [], []

    def _search(self, shard: _Shard, series: NDArray[np.complex64], gains: NDArray[np.float32]) -> None:
        peaks = find_peaks(shard.mixing, shard.tail, series, gains, self.snr_threshold)
        self._found.append(shard.identified(peaks, gains))
        if not len(loud := peaks[np.abs(peaks["snr"]) >= self.event_threshold]):
            return
        triggers = self._triggers(shard.identified(loud, gains))
        if len(winners := slot_winners(triggers, self.event_threshold)):
            firsts = (loud["position"][winners].astype(np.int64) + PHASES // 2) // PHASES - SERIES_LENGTH // 2
            places = zip(loud["template"][winners], firsts, strict=True)
            contenders = selected(triggers, winners)
            contenders["series"] = np.array([shard.snr_series(series, gains, *place) for place in places])
            contenders["series_start_ns"] = self._origin_ns + firsts * NS_PER_SECOND // SNR_RATE
            self._contenders.append(contenders)

    def _triggers(self, found: Columns) -> Columns:
        peaks = found["peaks"]
        snr = np.abs(peaks["snr"])
        return {
            "time_ns": self._origin_ns + peaks["position"].astype(np.int64) * NS_PER_SECOND // (SNR_RATE * PHASES),
            "template_id": found["template_id"],
            "snr": snr,
            "coa_phase": np.angle(peaks["snr"]),
            "chisq": peaks["chisq"],
            "reweighted_snr": reweighted_snr(snr, peaks["chisq"]),
            "sigmasq": found["sigmasq"],
        }
