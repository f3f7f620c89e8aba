"""State and data-quality vectors, and the spans that they rule out."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.spans import Span
from rpstream.noise.timeline import CELL

IDQ_THRESHOLD = 1e-3

NOT_OBSERVING = "not observing"

OPEN_DATA_BITS = {
    "DQMASK": ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3"),
    "INJMASK": ("NO_CBC_HW_INJ", "NO_BURST_HW_INJ", "NO_DETCHAR_HW_INJ", "NO_CW_HW_INJ", "NO_STOCH_HW_INJ"),
}
"""Since O1, for files that do not name them."""

OPEN_DATA_BITS_SINCE = 1_100_000_000  # GPS. The masks of earlier runs have other bits.

_IDQ_BANDS = ("10_2048", "16_4096", "32_2048")  # of O4, of replays of O3, and older
_USUAL_CHANNELS = {"H1": "GDS-CALIB_STATE_VECTOR", "L1": "GDS-CALIB_STATE_VECTOR", "V1": "DQ_ANALYSIS_STATE_VECTOR"}


@dataclass(frozen=True)
class BitRule:
    """A vector is good where all `required` bits are set and no `forbidden` one is."""

    channel: str
    required: int = 0
    forbidden: int = 0
    optional: bool = False  # Whether data without the channel count as good.

    @property
    def channels(self) -> list[str]:
        return [self.channel]

    def failures_in(self, start: int, stop: int, channels: Mapping[str, NDArray]) -> list[Span]:
        return self.failures(start, stop, channels.get(self.channel))

    def failures(self, start: int, stop: int, samples: NDArray | None) -> list[Span]:
        """`samples`, at any rate, fill `start` to `stop`, which are in samples at RATE."""
        if samples is None or not len(samples):
            return [] if samples is None and self.optional else [Span(start, stop, "no state vector")]
        known = np.abs(samples.astype(float)) < 2**53  # Some vectors are stored as floats, and may be NaN.
        bits = np.where(known, samples, 0).astype(np.int64)
        bad = ~known | (bits & self.required != self.required) | (bits & self.forbidden != 0)
        return spans_of(bad, start, stop, NOT_OBSERVING)


@dataclass(frozen=True)
class IdqRule:
    """iDQ finds a glitch where its false-alarm probability is below `threshold`, while it says that it is working."""

    pairs: tuple[tuple[str, str], ...]  # the names of each probability and of its OK channel; the first present counts
    threshold: float = IDQ_THRESHOLD

    @classmethod
    def usual(cls, ifo: str, threshold: float = IDQ_THRESHOLD) -> "IdqRule":
        return cls(tuple((f"{ifo}:IDQ-FAP_OVL_{band}", f"{ifo}:IDQ-OK_OVL_{band}") for band in _IDQ_BANDS), threshold)

    @property
    def channels(self) -> list[str]:
        return [name for pair in self.pairs for name in pair]

    def failures_in(self, start: int, stop: int, channels: Mapping[str, NDArray]) -> list[Span]:
        for names in self.pairs:
            probability, is_ok = (channels.get(name, np.empty(0)) for name in names)
            if len(probability) and len(is_ok):
                working = is_ok[np.arange(len(probability)) * len(is_ok) // len(probability)] > 0
                return spans_of(working & (probability < self.threshold), start, stop, "idq")
        return []


Rule = BitRule | IdqRule


def spans_of(bad: NDArray[np.bool_], start: int, stop: int, label: str) -> list[Span]:
    """`bad`, at any rate, fills `start` to `stop`."""
    if not bad.any() or not (cells := (stop - start) // CELL):
        return []
    bad = np.maximum.reduceat(bad, np.arange(cells) * len(bad) // cells)
    bounds = [0, *(np.flatnonzero(np.diff(bad)) + 1).tolist(), cells]
    return [Span(start + a * CELL, start + b * CELL, label) for a, b in pairwise(bounds) if bad[a]]


def open_data_flags(mask: NDArray, names: Sequence[str], start: int, stop: int) -> list[Span]:
    """What one of GWOSC's masks flags, from the `names` of its bits. A continuous wave is no transient."""
    flags = []
    for bit, name in enumerate(names[:62]):
        is_set = mask.astype(np.int64) >> bit & 1 == 1
        if re.fullmatch(r"CBC\w*_CAT[123]", name):
            flags += spans_of(~is_set, start, stop, "quality")
        elif "HW" in name and "CW" not in name and name != "HW":  # The oldest files set a bit for an injection.
            flags += spans_of(is_set != name.startswith("NO_"), start, stop, "injection")
    return flags


def usual_state_rule(ifo: str) -> BitRule | None:
    """Strain good and observing intent, in the vector that LIGO's or Virgo's low-latency frames carry."""
    return BitRule(f"{ifo}:{_USUAL_CHANNELS[ifo]}", required=3, optional=True) if ifo in _USUAL_CHANNELS else None
