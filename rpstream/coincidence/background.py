"""Counts of noise by statistic, in fixed memory, and the false-alarm rates that they give."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rpstream.times import NS_PER_SECOND

_LOWEST, _STEP, _BINS = -20.0, 0.025, 2**14
_PAGE_NS = 4 * 86400 * NS_PER_SECOND


@dataclass
class Tally:
    """Of one pair of detectors' slides, or of one detector's lone events."""

    seconds: float = 0.0
    counts: NDArray[np.int64] = field(default_factory=lambda: np.zeros(_BINS, np.int64))

    @classmethod
    def of(cls, seconds: float, statistics: ArrayLike) -> Self:
        return cls(seconds, np.bincount(_bins(statistics), minlength=_BINS))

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

    def far(
        self, statistic: float, own: str, rivals: Iterable[str], latest: Mapping[str, Tally] | None = None
    ) -> tuple[float, bool]:
        """Hz at which noise ranks as high in any of `rivals`, and whether that is only an upper limit.

        The candidate counts as one more of its `own` tally, so the rate is never zero.
        """
        rate, louder, lowest = 0.0, 0, _bins(statistic)
        for name in {own, *rivals}:
            tallies = [page[name] for page in (*self._pages, latest or {}) if name in page]
            count = sum(int(tally.counts[lowest:].sum()) for tally in tallies)
            rate += (count + (name == own)) / max(sum(tally.seconds for tally in tallies), 1)
            louder += count
        return rate, not louder

    def state(self) -> dict[str, Any]:
        pages = [{name: vars(tally) for name, tally in page.items()} for page in self._pages]
        return {"number": self._number, "pages": pages}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._number = None if state["number"] is None else int(state["number"])
        older, newer = ({name: Tally() + Tally(**kept) for name, kept in page.items()} for page in state["pages"])
        self._pages = [older, newer]
