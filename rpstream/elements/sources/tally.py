"""Count the frames that a live source cannot use, and raise an alarm when that goes on."""

import logging
from collections.abc import Iterator

from rpstream.elements.buffers import SourceAlarm

log = logging.getLogger(__name__)

_IN_A_ROW = 5


class FaultTally:
    def __init__(self) -> None:
        self.ignored = 0
        self._in_a_row = 0
        self._alarm: str | None = None
        self._sent: tuple[str | None, int] = None, 0

    def ignore(self, cause: str, count: int = 1) -> None:
        """Frames that are passed over, and leave no gap of their own."""
        if not self._in_a_row:
            log.warning("%s", cause)
        self.ignored += count
        self.fault(cause, count)

    def fault(self, cause: str, count: int = 1) -> None:
        self._in_a_row += count
        if self._in_a_row >= _IN_A_ROW:
            self._alarm = self._alarm or f"frames keep being ignored: {cause}"

    def sound(self) -> None:
        self._in_a_row, self._alarm = 0, None

    def news(self) -> Iterator[SourceAlarm]:
        if self._sent != (self._alarm, self.ignored):
            self._sent = self._alarm, self.ignored
            yield SourceAlarm(alarm=self._alarm, frames_ignored=self.ignored)
