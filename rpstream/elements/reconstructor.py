"""The reconstructor: each template's SNR from its group's correlations, reduced to ranked triggers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import (
    DELAY,
    CorrelationHistory,
    Correlations,
    Coverage,
    FactorShard,
    NewFactors,
    Peaks,
    Surroundings,
)
from rpstream.kernels.chisq import calibrated_chisq
from rpstream.kernels.reconstruction import MARGIN, PHASES, SNR_RATE, Mixing, find_peaks, new_budget
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.glitch_test import against_glitches
from rpstream.ranking.levels import LOWEST_VARIANCE, STEP, snr_variance
from rpstream.ranking.odds import MOST_FROM_NEIGHBOURS, own_rank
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
    members: Columns
    tail: NDArray[np.complex64] = field(init=False)

    def __post_init__(self) -> None:
        self.groups = np.repeat(np.arange(len(self.mixing.sizes), dtype=np.int32), self.mixing.sizes)

    def identified(self, peaks: NDArray, gains: NDArray[np.float32]) -> Columns:
        found = {name: column.take(peaks["template"], axis=0) for name, column in self.members.items()}
        found["sigmasq"] *= gains[self.groups[peaks["template"]]] ** 2
        return found | {"position": peaks["position"], "complex_snr": peaks["snr"], "raw_chisq": peaks["chisq"]}

    def snr_series(self, series: NDArray, gains: NDArray, member: int, first: int) -> NDArray[np.complex64]:
        group, rows, coefficients = self.mixing.of_template(member)
        around = np.concatenate([self.tail[rows], series[rows]], axis=1)[:, first : first + SERIES_LENGTH]
        return gains[group] * coefficients @ around


@dataclass
class Reconstructor(Element):
    snr_threshold: float
    event_threshold: float
    trigger_limit: int  # in one stride
    spare_work: float = math.inf  # likewise
    _budget: NDArray = field(default_factory=lambda: new_budget(0), init=False, repr=False)
    _shards: dict[int, _Shard] = field(default_factory=dict, init=False, repr=False)
    _found: list[Columns] = field(default_factory=list, init=False, repr=False)
    _contenders: list[Columns] = field(default_factory=list, init=False, repr=False)
    _around: Surroundings = field(init=False, repr=False)
    _origin_ns: int = field(init=False, repr=False)  # of the joined tail and stride

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors():
                self._shards.clear()
            case FactorShard():
                members = {name: buffer.members[name] for name in ("template_ids", "sigmasq", "chisq_terms", "cut")}
                self._shards[buffer.number] = _Shard(Mixing(**buffer.mixing), members | buffer.traits)
            case Surroundings():
                self._budget = new_budget(self.spare_work)
                self._around, self._origin_ns = buffer, to_ns(buffer.start - DELAY - MARGIN * RATE // SNR_RATE)
            case CorrelationHistory() | Correlations():
                shard = self._shards[buffer.number]
                if isinstance(buffer, Correlations):
                    self._search(shard, buffer.series, buffer.gains)
                shard.tail = buffer.series[:, -2 * MARGIN :].copy()
            case Coverage():
                found = self._triggers(joined(self._found)) if self._found else NO_TRIGGERS
                kept = strongest(found, self.trigger_limit)
                dropped = len(found["snr"]) - len(kept["snr"])
                yield Peaks(
                    **buffer.stamp,
                    triggers=kept,
                    dropped=dropped,
                    contenders=self._contenders,
                    flooded=int(self._budget["templates"][0]),
                    flood_threshold=float(self._budget["threshold"][0]),
                )
                self._found, self._contenders, self._budget = [], [], new_budget(0)

    def _search(self, shard: _Shard, series: NDArray[np.complex64], gains: NDArray[np.float32]) -> None:
        """The SNR series of what might become an event is kept while the correlations are at hand."""
        peaks = find_peaks(shard.mixing, shard.tail, series, gains, self.snr_threshold, self._budget)
        self._found.append(found := shard.identified(peaks, gains))
        least = max(self.event_threshold**2 - MOST_FROM_NEIGHBOURS, 0)
        highest = np.abs(peaks["snr"]) ** 2 / LOWEST_VARIANCE + 2 * found["log_weight"]
        if not len(loud := np.flatnonzero(highest >= least)):
            return
        triggers = self._triggers(selected(found, loud))
        if len(winners := slot_winners(triggers, least**0.5)):
            best = peaks[loud[winners]]
            firsts = (best["position"].astype(np.int64) + PHASES // 2) // PHASES - SERIES_LENGTH // 2
            contenders = selected(triggers, winners)
            places = zip(best["template"], firsts, strict=True)
            contenders["series"] = np.array([shard.snr_series(series, gains, *place) for place in places])
            contenders["series_start_ns"] = self._origin_ns + firsts * NS_PER_SECOND // SNR_RATE
            self._contenders.append(contenders)

    def _triggers(self, found: Columns) -> Columns:
        around, snr = self._around, np.abs(found["complex_snr"])
        chisq = calibrated_chisq(found["raw_chisq"], snr, found["chisq_terms"])
        triggers = {
            "time_ns": self._origin_ns + found["position"].astype(np.int64) * NS_PER_SECOND // (SNR_RATE * PHASES),
            "template_id": found["template_ids"],
            "snr": snr,
            "coa_phase": np.angle(found["complex_snr"]),
            "chisq": chisq,
            "reweighted_snr": reweighted_snr(snr, chisq),
            "sigmasq": found["sigmasq"],
        }
        seconds = (found["position"].astype(np.float32) / PHASES - MARGIN) / SNR_RATE
        steps = np.clip((seconds * (RATE / STEP)).astype(np.intp), 0, len(around.levels) - 1)
        variance = snr_variance(around.levels, around.degrees_of_freedom, steps, snr**2, found)
        left = against_glitches(snr**2, seconds, found, around.glitches) if around.glitches else snr**2
        return triggers | {"ranking_snr": own_rank(triggers, variance, left, found["log_weight"])}
