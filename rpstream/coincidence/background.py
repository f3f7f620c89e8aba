"""Counts of noise by statistic, in fixed memory."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rpstream.times import NS_PER_SECOND

LOWEST, STEP, BINS = -25.6, 0.05, 2**12
LEVELS = LOWEST + STEP * np.arange(BINS)
"""Where each bin of a histogram begins."""

_PAGE_NS = 4 * 86400 * NS_PER_SECOND


@dataclass(frozen=True)
class Histogram:
    """Each bin has an exposure of its own, since loud coincidences are counted in more slides than quiet ones."""

    counts: NDArray[np.float64] = field(default_factory=lambda: np.zeros(BINS))
    exposure: NDArray[np.float64] = field(default_factory=lambda: np.zeros(BINS))

    @classmethod
    def of(
        cls,
        exposure: float,
        values: ArrayLike,
        weights: ArrayLike | None = None,
        valid: tuple[float, float] = (-math.inf, math.inf),
    ) -> Self:
        """Only the bins that begin within the `valid` range are filled."""
        is_valid = (valid[0] <= LEVELS) & (valid[1] > LEVELS)
        counts = np.bincount(bins_of(values), None if weights is None else np.asarray(weights, float), BINS)
        return cls(np.where(is_valid, counts, 0.0), np.where(is_valid, max(exposure, 0.0), 0.0))

    @property
    def louder(self) -> NDArray[np.float64]:
        """The count from each of LEVELS up."""
        return np.cumsum(self.counts[::-1])[::-1]

    @property
    def rates(self) -> NDArray[np.float64]:
        """The same for each unit of exposure. Below the bins that have any, it grows as exp(-statistic)."""
        measured = self.exposure > 0
        rates = np.cumsum(np.divide(self.counts, self.exposure, out=np.zeros(BINS), where=measured)[::-1])[::-1]
        first = int(measured.argmax())
        rates[:first] = rates[first] * np.exp(LEVELS[first] - LEVELS[:first])
        return rates

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(self.counts + other.counts, self.exposure + other.exposure)


Histograms = dict[str, Histogram]
"""By these names:

H1L1    the statistics of a pair of detectors' slides, in seconds of slides
H1      the lone statistics of a detector's seeds, in seconds searched
H1+L1   what the named partners added to those in the seeds' slides, in trials
H1 volume   the sum of reach³ over a live detector's triggers, in one bin; its exposure is their number, by the prior
"""


def bins_of(values: ArrayLike) -> NDArray[np.intp]:
    return np.clip((np.asarray(values, float) - LOWEST) / STEP, 0, BINS - 1).astype(np.intp)


def pair_names(ifos: Iterable[str]) -> list[str]:
    return ["".join(pair) for pair in combinations(sorted(ifos), 2)]


def partners_name(ifo: str, partners: Iterable[str]) -> str:
    return f"{ifo}+{''.join(sorted(partners))}"


def volume_name(ifo: str) -> str:
    return f"{ifo} volume"


def summed(parts: Iterable[Mapping[str, Histogram]]) -> Histograms:
    total: Histograms = {}
    for name, histogram in (item for part in parts for item in part.items()):
        total[name] = total[name] + histogram if name in total else histogram
    return total


class RollingBackground:
    """A live search's, in pages of four days of GPS time. It keeps the newest two, as the noise changes."""

    def __init__(self) -> None:
        self._number: int | None = None  # of the newer page; None until the data's time is known
        self._pages: list[Histograms] = [{}, {}]

    @property
    def histograms(self) -> Histograms:
        return summed(self._pages)

    def seconds(self, name: str) -> float:
        """The longest exposure of a histogram."""
        return float(sum(page[name].exposure[-1] for page in self._pages if name in page))

    def move_to(self, time_ns: int) -> bool:
        """Drop what has expired by this time of the data, and return whether the pages have turned.

        A background of no date or of a later one is taken as the older page, so that it expires too.
        """
        number, last = time_ns // _PAGE_NS, self._number
        if last is None or number < last - 1:
            self._pages = [self.histograms, {}]
        elif number <= last:  # A restart may search a little again.
            return False
        else:
            self._pages = [self._pages[1] if number == last + 1 else {}, {}]
        self._number = number
        return True

    def add(self, histograms: Mapping[str, Histogram]) -> None:
        self._pages[1] = summed([self._pages[1], histograms])

    def state(self) -> dict[str, Any]:
        pages = [{name: vars(histogram) for name, histogram in page.items()} for page in self._pages]
        return {"number": self._number, "pages": pages}

    def restore(self, state: Mapping[str, Any], keep_date: bool) -> None:
        """Without its date it serves for up to four days, however old it is."""
        older, newer = (
            {name: Histogram() + Histogram(**kept) for name, kept in page.items()} for page in state["pages"]
        )
        self._pages = [older, newer]
        self._number = int(state["number"]) if keep_date and state["number"] is not None else None
