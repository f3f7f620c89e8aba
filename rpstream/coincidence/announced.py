"""The candidates already published, which a later one may repeat or replace."""

from collections.abc import Iterable
from typing import NamedTuple

from rpstream.coincidence.candidates import Contender
from rpstream.messages import Candidate, merger_ns
from rpstream.times import NS_PER_SECOND


class _Entry(NamedTuple):
    time_ns: int
    id: str
    statistic: float
    observing: frozenset[str]
    contender: Contender | None  # None if an earlier run found it


class Announced:
    def __init__(self, window_ns: int) -> None:
        self._window_ns = window_ns
        self._entries: list[_Entry] = []

    def restore(self, candidates: Iterable[Candidate]) -> None:
        self._entries = [_entry(candidate, None) for candidate in candidates]

    def admit(self, candidate: Candidate, contender: Contender, is_late: bool) -> bool:
        """Whether it is news. If it betters an earlier one, it is marked as replacing that."""
        new = _entry(candidate, contender)
        near = [one for one in self._entries if abs(one.time_ns - new.time_ns) <= self._window_ns]
        for old in near:
            if old.id == new.id or ((is_late or not old.contender) and old.statistic >= new.statistic):
                return False
            if not old.contender and not new.observing > old.observing:  # The same data have been searched again.
                return False
        candidate["replaces"] = near[-1].id if near else None
        self._entries.append(new)
        return True

    def contenders(self, start_ns: int, stop_ns: int) -> list[Contender]:
        return [one.contender for one in self._entries if one.contender and start_ns <= one.time_ns < stop_ns]

    def forget_before(self, time_ns: int) -> None:
        self._entries = [one for one in self._entries if one.time_ns >= time_ns]


def _entry(candidate: Candidate, contender: Contender | None) -> _Entry:
    time_ns = merger_ns(candidate) - round(candidate["lead"] * NS_PER_SECOND)
    return _Entry(time_ns, candidate["id"], float(candidate["statistic"]), frozenset(candidate["observing"]), contender)
