"""Counts of noise by statistic, in fixed memory, and the false-alarm rates that they give."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rpstream.times import NS_PER_SECOND

_LOWEST, _STEP, _BINS = -20.0, 0.025, 2**14
LEVELS = _LOWEST + _STEP * np.arange(_BINS)
"""Where each bin of a tally begins."""

_PAGE_NS = 4 * 86400 * NS_PER_SECOND


@dataclass
class Tally:
    """Of one pair of detectors' slides, or of the ranks of one detector's lone events."""

    seconds: float = 0.0
    counts: NDArray[np.int64] = field(default_factory=lambda: np.zeros(_BINS, np.int64))

    @classmethod
    def of(cls, seconds: float, statistics: ArrayLike) -> Self:
        return cls(seconds, np.bincount(_bins(statistics), minlength=_BINS))

    @property
    def louder(self) -> NDArray[np.int64]:
        """The count from each of LEVELS up."""
        return np.cumsum(self.counts[::-1])[::-1]

    def count(self, statistics: ArrayLike) -> NDArray[np.int64]:
        """From each of these up."""
        return self.louder[_bins(statistics)]

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.seconds + other.seconds, self.counts + other.counts)


def _bins(statistics: ArrayLike) -> NDArray[np.intp]:
    return np.clip((np.asarray(statistics) - _LOWEST) / _STEP, 0, _BINS - 1).astype(np.intp)


class Background:
    """Two pages of tallies, by detectors' names. The older is dropped every four days, as the noise changes."""

    def __init__(self) -> None:
        self._number: int | None = None
        self._pages: list[dict[str, Tally]] = [{}, {}]

    def add(self, time_ns: int, tallies: Mapping[str, Tally]) -> None:
        number = time_ns // _PAGE_NS
        if self._number is None or number > self._number:
            self._number, self._pages = number, [self._pages[1], {}]
        for name, tally in tallies.items():
            self._pages[1][name] = self._pages[1].get(name, Tally()) + tally

    def total(self, name: str) -> Tally:
        return sum((page[name] for page in self._pages if name in page), Tally())

    def state(self) -> dict[str, Any]:
        pages = [{name: vars(tally) for name, tally in page.items()} for page in self._pages]
        return {"number": self._number, "pages": pages}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._number = None if state["number"] is None else int(state["number"])
        older, newer = ({name: Tally() + Tally(**kept) for name, kept in page.items()} for page in state["pages"])
        self._pages = [older, newer]
