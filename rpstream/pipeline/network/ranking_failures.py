"""A fault in the ranking is logged and raises an alarm, and the search goes on with the data that follow."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rpstream.stream.runner import describe

log = logging.getLogger(__name__)

_LOG_EVERY = 60.0  # seconds


class RankingFailures:
    """The alarm stands until a restart, since a candidate may have been lost."""

    def __init__(self) -> None:
        self.alarm: str | None = None
        self.failing: set[str] = set()  # the steps whose last try failed
        self._logged = -math.inf

    @contextmanager
    def caught(self, step: str) -> Iterator[None]:
        try:
            yield
            self.failing.discard(step)
        except Exception as error:
            self.failing.add(step)
            self.alarm = f"the ranking has failed, and candidates may be lost: {step}: {describe(error)}"
            if time.monotonic() > self._logged + _LOG_EVERY:
                self._logged = time.monotonic()
                log.exception("%s", self.alarm)
