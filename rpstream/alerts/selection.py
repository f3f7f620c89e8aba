"""Which of a search's candidates get an alert."""

import logging
import math
import time
from collections.abc import Mapping
from typing import Any

from rpstream.alerts.outbox import Entry
from rpstream.pipeline.settings import Alerts
from rpstream.times import NS_PER_SECOND, gps_now

log = logging.getLogger(__name__)

_PATIENCE = 5.0  # Seconds for which a candidate from the journal waits for the search's first status.


class Selection:
    def __init__(self, settings: Alerts) -> None:
        self._settings = settings
        self._run_id: str | None = None
        self._present = -math.inf  # the GPS second that the search has reached
        self._waits_until = math.inf

    def hear(self, message: Mapping[str, Any]) -> None:
        """Take a `status` or an `end`."""
        self._run_id = message.get("run_id", "")
        if isinstance(message.get("stop_ns"), int):
            self._present = message["stop_ns"] / NS_PER_SECOND

    def can_decide(self, candidate: Mapping[str, Any]) -> bool:
        if self._run_id is not None or not candidate.get("caught_up"):
            return True
        self._waits_until = min(self._waits_until, time.monotonic() + _PATIENCE)
        return time.monotonic() > self._waits_until

    def wants(self, candidate: Mapping[str, Any], replaced: Entry | None) -> bool:
        """`replaced` is the entry of the candidate that this one replaces."""
        is_rare = candidate["far"] * self._settings.trials_factor <= self._settings.max_far
        if not is_rare and not (replaced and candidate["snr"] > replaced.candidate["snr"]):
            return False
        if candidate.get("caught_up") and self._age(candidate) > self._settings.max_age:
            log.warning("%.60r gets no alert: it is over %g s old", candidate["id"], self._settings.max_age)
            return False
        return True

    def _age(self, candidate: Mapping[str, Any]) -> float:
        """A search that has been started again cannot say how long it was down, so then the clock is asked."""
        is_of_earlier_run = self._run_id is not None and candidate.get("run_id") != self._run_id
        return (gps_now() if is_of_earlier_run else self._present) - candidate["end_time"]
