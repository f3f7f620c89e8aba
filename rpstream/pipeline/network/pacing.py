"""How long a live network waits for a detector that is behind."""

import math
from collections import deque
from collections.abc import Iterable

from rpstream.times import NS_PER_SECOND

_MOST_STRIDES = 4096


class Pacer:
    """Data wait for the other detectors' for at most `patience` seconds, and not at all for one that is lost.

    `now` is a clock's reading in seconds.
    """

    def __init__(self, ifos: Iterable[str], patience: float) -> None:
        self._patience = patience
        self._ifos = list(ifos)
        self._reached: dict[str, int] = {}
        self._heard: dict[str, float] = {}
        self._waiting: deque[tuple[float, int]] = deque()  # when the foremost detector reached each time
        self._released_ns: int | None = None

    def hear(self, ifo: str, stop_ns: int, now: float) -> None:
        if all(stop_ns > reached_ns for reached_ns in self._reached.values()):
            self._waiting.append((now, stop_ns))
        self._heard[ifo] = now
        self._reached[ifo] = max(self._reached.get(ifo, stop_ns), stop_ns)

    @property
    def last_heard(self) -> float:
        return max(self._heard.values(), default=-math.inf)

    def lost(self, now: float) -> list[str]:
        """Those that are silent while others have gone on, or too far behind to be worth waiting for."""
        if (released_ns := self._released_ns) is None:
            return []
        return [
            ifo
            for ifo in self._ifos
            if ifo not in self._reached
            or self._reached[ifo] < released_ns - self._patience * NS_PER_SECOND
            or (self._reached[ifo] < released_ns and now - self._heard[ifo] > self._patience)
        ]

    def release(self, now: float) -> int | None:
        """The time up to which nothing more is waited for, once there is one."""
        while self._waiting and (now - self._waiting[0][0] > self._patience or len(self._waiting) > _MOST_STRIDES):
            self._raise_to(self._waiting.popleft()[1])
        awaited = set(self._ifos) - set(self.lost(now))
        if awaited and awaited <= self._reached.keys():
            self._raise_to(min(self._reached[ifo] for ifo in awaited))
        return self._released_ns

    def _raise_to(self, time_ns: int) -> None:
        self._released_ns = time_ns if self._released_ns is None else max(self._released_ns, time_ns)
