"""Collections that stay small however much is added, by losing detail that a plot could not show."""

import heapq
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Item = TypeVar("Item")


class Points:
    """Keeps the highest point in each cell of a grid, which is logarithmic in y and widens in x as needed."""

    def __init__(self, width: float, height: float, log_x: bool = False, limit: int = 20_000) -> None:
        self._width, self._height, self._log_x, self._limit = width, height, log_x, limit
        self._parts = [np.empty((2, 0))]

    def add(self, x: ArrayLike, y: ArrayLike) -> None:
        points = np.array([x, y], float).reshape(2, -1)
        self._parts.append(points[:, ((points > 1e-12) & (points < 1e12)).all(axis=0)])
        if len(self._parts) > 1000 or points.shape[1] > 1000:
            self.thinned()

    def thinned(self) -> np.ndarray:
        """(2, point), in order of x."""
        points = np.concatenate(self._parts, axis=1)
        points = points[:, np.argsort(-points[1])]
        while True:
            columns = (np.log(points[0]) if self._log_x else points[0]) // self._width
            rows = np.floor(np.log(points[1]) / self._height + 0.5)
            points = points[:, np.sort(np.unique(columns + 1j * rows, return_index=True)[1])]
            if points.shape[1] <= self._limit:
                self._parts = [points]
                return points[:, np.argsort(points[0])]
            self._width *= 2


class Spans:
    """Joins spans that touch and, once there are too many, those that lie closest."""

    def __init__(self, limit: int = 300) -> None:
        self._limit = limit
        self._spans: list[tuple[float, float]] = []

    def add(self, start: float, stop: float) -> None:
        self._spans.append((start, stop))
        if len(self._spans) > 4 * self._limit:
            self.joined()

    def joined(self) -> list[tuple[float, float]]:
        if self._spans:
            starts, stops = np.array(sorted(self._spans)).T
            stops = np.maximum.accumulate(stops)
            holes = starts[1:] - stops[:-1]
            widest = np.sort(np.argsort(-holes)[: self._limit - 1])
            breaks = widest[holes[widest] > 0]
            self._spans = list(zip(starts[np.r_[0, breaks + 1]], stops[np.r_[breaks, -1]], strict=True))
        return self._spans


class Best(Generic[Item]):
    """Counts all items, and keeps those of highest rank."""

    def __init__(self, rank: Callable[[Item], tuple[float, ...]], limit: int) -> None:
        self.count = self._added = 0
        self._rank, self._limit = rank, limit
        self._heap: list[tuple[tuple[float, ...], int, Item]] = []

    def add(self, item: Item) -> None:
        self.count, self._added = self.count + 1, self._added + 1
        push = heapq.heappush if len(self._heap) < self._limit else heapq.heappushpop
        push(self._heap, (self._rank(item), -self._added, item))

    def remove(self, is_gone: Callable[[Item], bool]) -> None:
        """One item that was added earlier."""
        self.count -= 1
        self._heap = sorted(entry for entry in self._heap if not is_gone(entry[2]))

    @property
    def items(self) -> list[Item]:
        return [entry[2] for entry in sorted(self._heap, reverse=True)]
