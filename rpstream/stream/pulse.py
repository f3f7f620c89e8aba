"""How a process shows its parent that it has not hung."""

import multiprocessing
import time

_STARTING = 300.0  # Seconds allowed for imports and for reading a large bank, before the first beat.


class Pulse:
    """A counter in shared memory, which unlike a pipe never fills up. Hand it to the child as it is started."""

    def __init__(self) -> None:
        self._count = multiprocessing.get_context("spawn").RawValue("q", 0)
        self._seen, self._checked, self._silence = 0, time.monotonic(), 0.0

    def beat(self) -> None:
        self._count.value += 1

    def has_stopped(self, seconds: float) -> bool:
        """Time for which the caller was itself held up does not count."""
        now, count = time.monotonic(), self._count.value
        self._silence = self._silence + min(now - self._checked, 1) if count == self._seen else 0
        self._seen, self._checked = count, now
        return self._silence > (seconds if count else max(seconds, min(10 * seconds, _STARTING)))
