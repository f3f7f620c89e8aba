"""How long a live network waits for a detector that is behind."""

import math
from collections import deque
from collections.abc import Iterable

from rpstream.noise.spans import NS_PER_SECOND

_MOST_STRIDES = 4096


class Pacer:
    """Data wait for the other detectors' for at most `patience` seconds, and not at all for one that is lost.

    `now` is a clock's reading in seconds.
    """

    def __init__(self, ifos: Iterable[str], patience: float) -> None:
        self._patience = patience
        self._reached = dict.fromkeys(ifos, 0)
        self._heard: dict[str, float] = {}
        self._waiting: deque[tuple[float, int]] = deque()  # when the foremost detector reached each time
        self._released_ns = 0

    def hear(self, ifo: str, stop_ns: int, now: float) -> None:
        if stop_ns > self.latest_ns:
            self._waiting.append((now, stop_ns))
        self._heard = (self._heard or dict.fromkeys(self._reached, now)) | {ifo: now}
        self._reached[ifo] = max(self._reached[ifo], stop_ns)

    @property
    def latest_ns(self) -> int:
        return max(self._reached.values())

    @property
    def last_heard(self) -> float:
        return max(self._heard.values(), default=-math.inf)

    def lost(self, now: float) -> list[str]:
        """Those that are silent while others have gone on, or too far behind to be worth waiting for."""
        return [
            ifo
            for ifo, reached_ns in self._reached.items()
            if reached_ns < self._released_ns - self._patience * NS_PER_SECOND
            or (reached_ns < self._released_ns and now - self._heard.get(ifo, -math.inf) > self._patience)
        ]

    def release(self, now: float) -> int:
        """The time up to which nothing more is waited for."""
        while self._waiting and (now - self._waiting[0][0] > self._patience or len(self._waiting) > _MOST_STRIDES):
            self._released_ns = max(self._released_ns, self._waiting.popleft()[1])
        lost = self.lost(now)
        awaited = [reached_ns for ifo, reached_ns in self._reached.items() if ifo not in lost]
        self._released_ns = max(self._released_ns, min(awaited, default=0))
        return self._released_ns
