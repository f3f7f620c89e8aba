"""Cluster in time as the data come."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Clusterer(Generic[_Item]):
    """A winner has no better item within the window, among those known when it is decided."""

    def __init__(self, window_ns: int, time_ns: Callable[[_Item], int], rank: Callable[[_Item], float]) -> None:
        self._window_ns, self._time_ns, self._rank = window_ns, time_ns, rank
        self._recent: list[_Item] = []
        self._undecided: list[_Item] = []

    def add(self, items: Iterable[_Item]) -> None:
        ordered = sorted(items, key=self._time_ns)
        self._recent += ordered
        self._undecided += ordered

    def winners(self, until_ns: int) -> list[_Item]:
        """Decide the items up to this time."""
        due = [one for one in self._undecided if self._time_ns(one) <= until_ns]
        self._undecided = [one for one in self._undecided if self._time_ns(one) > until_ns]
        winners = [own for own in due if max(self._near(self._time_ns(own)), key=self._rank) is own]
        # An item that is added later may still be a little older than `until_ns`.
        self._recent = [one for one in self._recent if self._time_ns(one) > until_ns - 3 * self._window_ns]
        return winners

    def _near(self, time_ns: int) -> list[_Item]:
        return [one for one in self._recent if abs(self._time_ns(one) - time_ns) <= self._window_ns]
