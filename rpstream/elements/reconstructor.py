"""The reconstructor: each template's SNR from its group's correlations, reduced to peaks."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import DELAY, Correlations, Coverage, FactorShard, NewFactors, Peaks
from rpstream.elements.triggers import (
    NO_CONTENDERS,
    NO_TRIGGERS,
    SERIES_LENGTH,
    Columns,
    joined,
    reweighted_snr,
    selected,
    slot_winners,
    strongest,
)
from rpstream.kernels.reconstruction import MARGIN, PHASES, SNR_RATE, Mixing, find_peaks
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import NS_PER_SECOND, to_ns
from rpstream.stream.element import Buffer, Element


@dataclass
class _Shard:
    mixing: Mixing
    template_ids: NDArray[np.int32]
    sigmasq: NDArray[np.float32]
    tail: NDArray[np.complex64] = field(init=False)


@dataclass
class Reconstructor(Element):
    snr_threshold: float
    event_threshold: float
    trigger_limit: int  # in one stride
    _shards: dict[int, _Shard] = field(default_factory=dict, init=False, repr=False)
    _triggers: list[Columns] = field(default_factory=list, init=False, repr=False)
    _contenders: list[Columns] = field(default_factory=list, init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors():
                self._shards.clear()
            case FactorShard(members=members):
                mixing = Mixing(**buffer.mixing)
                self._shards[buffer.number] = _Shard(mixing, members["template_ids"], members["sigmasq"])
            case Correlations():
                shard = self._shards[buffer.number]
                if buffer.gains is not None:
                    self._search(shard, buffer.start, buffer.series, buffer.gains)
                shard.tail = buffer.series[:, -2 * MARGIN :].copy()
            case Coverage():
                found = joined([NO_TRIGGERS, *self._triggers])
                kept = strongest(found, self.trigger_limit)
                yield Peaks(
                    **buffer.stamp,
                    coverage=vars(buffer),
                    triggers=kept,
                    dropped=len(found["snr"]) - len(kept["snr"]),
                    contenders=joined([NO_CONTENDERS, *self._contenders]),
                )
                self._triggers, self._contenders = [], []

    def _search(self, shard: _Shard, start: int, series: NDArray[np.complex64], gains: NDArray) -> None:
        peaks = find_peaks(shard.mixing, shard.tail, series, gains, self.snr_threshold)
        origin_ns = to_ns(start - DELAY - MARGIN * RATE // SNR_RATE)
        groups = np.searchsorted(np.cumsum(shard.mixing.sizes), peaks["template"], side="right")
        snr = np.abs(peaks["snr"])
        triggers = {
            "time_ns": origin_ns + peaks["position"].astype(np.int64) * NS_PER_SECOND // (SNR_RATE * PHASES),
            "template_id": shard.template_ids[peaks["template"]],
            "snr": snr,
            "coa_phase": np.angle(peaks["snr"]),
            "chisq": peaks["chisq"],
            "reweighted_snr": reweighted_snr(snr, peaks["chisq"]),
            "sigmasq": shard.sigmasq[peaks["template"]] * gains[groups] ** 2,
        }
        self._triggers.append(triggers)
        if len(winners := slot_winners(triggers, self.event_threshold)):
            firsts = (peaks["position"][winners].astype(np.int64) + PHASES // 2) // PHASES - SERIES_LENGTH // 2
            snippets = [
                _snr_series(shard, series, gains, template, first)
                for template, first in zip(peaks["template"][winners], firsts, strict=True)
            ]
            extras = {
                "series_start_ns": origin_ns + firsts * NS_PER_SECOND // SNR_RATE,
                "series": np.array(snippets),
            }
            self._contenders.append(selected(triggers, winners) | extras)


def _snr_series(shard: _Shard, series: NDArray, gains: NDArray, template: int, first: int) -> NDArray[np.complex64]:
    group, rows, coefficients = shard.mixing.of_template(template)
    around = np.concatenate([shard.tail[rows], series[rows]], axis=1)[:, first : first + SERIES_LENGTH]
    return gains[group] * coefficients @ around
