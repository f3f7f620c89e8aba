"""The reconstructor: each template's SNR from its shard's correlations, reduced to the peaks above a threshold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import (
    CorrelationHistory,
    Correlations,
    Coverage,
    FactorShard,
    NewFactors,
    Peaks,
    ScoutShard,
    Whitened,
    WhitenedHistory,
)
from rpstream.elements.piece_spectra import RecentSpectra
from rpstream.elements.shard_searches import DirectSearch, ScoutedSearch, ShardSearch
from rpstream.factors.pieces import PieceFilters
from rpstream.kernels.reconstruction import new_budget
from rpstream.memory import return_freed_memory
from rpstream.ranking.features import NO_PEAKS
from rpstream.ranking.triggers import Columns, joined, length, strongest
from rpstream.stream.element import Buffer, Element


@dataclass
class Reconstructor(Element):
    thresholds: NDArray[np.float32]  # the least SNR of a peak, for each group of the bank
    peak_limit: int  # in one stride
    spare_work: float = math.inf  # for one template in one stride
    _shards: dict[int, ShardSearch] = field(default_factory=dict, init=False, repr=False)
    _spectra: RecentSpectra | None = field(default=None, init=False, repr=False)  # only if there are scouts
    _found: list[Columns] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        self._budget = new_budget(self.spare_work)
        self._gains = np.ones_like(self.thresholds)  # of the latest history

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors() if self._shards:
                self._shards, self._spectra = {}, None
                return_freed_memory()  # This was the last element to hold the old shards.
            case ScoutShard():
                self._spectra = self._spectra or RecentSpectra(PieceFilters(**buffer.filters))
                self._shards[buffer.number] = ScoutedSearch(buffer, self.thresholds, self._spectra, self.spare_work)
            case FactorShard():
                self._shards[buffer.number] = DirectSearch(buffer, self.thresholds)
            case WhitenedHistory() if self._spectra:
                self._spectra.replace(buffer.start, buffer.samples)
                self._gains = buffer.gains
            case Whitened() if self._spectra:
                self._spectra.extend(buffer.start + len(buffer.samples), buffer.samples)
            case CorrelationHistory():
                self._shards[buffer.number].remember(buffer.series, self._gains)
            case Correlations():
                self._found.append(self._shards[buffer.number].search(buffer, self._budget))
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
