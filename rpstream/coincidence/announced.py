"""The candidates already published, which a later one may repeat or replace."""

from collections.abc import Iterable
from typing import NamedTuple

from rpstream.messages import Candidate, merger_ns
from rpstream.times import NS_PER_SECOND


class _Entry(NamedTuple):
    time_ns: int
    id: str
    statistic: float
    observing: frozenset[str]
    is_restored: bool  # from an earlier run


class Announced:
    def __init__(self, window_ns: int) -> None:
        self._window_ns = window_ns
        self._entries: list[_Entry] = []

    def restore(self, candidates: Iterable[Candidate]) -> None:
        self._entries = [_entry(candidate, True) for candidate in candidates]

    def admit(self, candidate: Candidate) -> bool:
        """Whether it is news: the first of its time, or better than those before it, which it then replaces."""
        new = _entry(candidate, False)
        near = [one for one in self._entries if abs(one.time_ns - new.time_ns) <= self._window_ns]
        for old in near:
            if old.id == new.id or old.statistic >= new.statistic:
                return False
            if old.is_restored and not new.observing > old.observing:  # The same data have been searched again.
                return False
        candidate["replaces"] = near[-1].id if near else None
        self._entries.append(new)
        return True

    def forget_before(self, time_ns: int) -> None:
        self._entries = [one for one in self._entries if one.time_ns >= time_ns]


def _entry(candidate: Candidate, is_restored: bool) -> _Entry:
    time_ns = merger_ns(candidate) - round(candidate["lead"] * NS_PER_SECOND)
    observing = frozenset(candidate["observing"])
    return _Entry(time_ns, candidate["id"], float(candidate["statistic"]), observing, is_restored)
