"""Follow each candidate with an estimate, which another process makes so that the search never waits for it."""

import logging
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from pathlib import Path

from rpstream.errors import RpstreamError
from rpstream.estimates.segments import Segments, cut_segments, seconds_needed
from rpstream.factors.model import Factors
from rpstream.io.text import one_line
from rpstream.messages import Candidate, Estimate, Message
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import from_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.pipeline.estimate_process import EstimateProcess
from rpstream.pipeline.settings import Estimates

log = logging.getLogger(__name__)

MOST_WAITING = 16

_UNDECIDED = 32  # Seconds by which a candidate can trail its data: a few strides, and the clustering.
_ALARM_SECONDS = 600


def is_probably_noise(candidate: Candidate, rules: Estimates) -> bool:
    return candidate["p_astro"]["Terrestrial"] > rules.max_terrestrial and candidate["far"] > rules.max_far


class Estimating:
    """Show it every message with `add`, collect estimates with `poll` and `finish`, and `close` it.

    With `live`, the process starts at once, the best candidate goes first, and the worst is skipped when too many
    wait. Otherwise the results must not depend on timing: they keep the candidates' order, all come from `finish`,
    and `add` waits for room. Files go into `folder`. A candidate may come `late_limit` seconds after its data.
    """

    def __init__(
        self, factors: Factors, folder: Path | None, rules: Estimates, *, live: bool, late_limit: float = 0
    ) -> None:
        self._rules, self._live = rules, live
        self._memory = round((seconds_needed(float(factors.durations.max())) + _UNDECIDED + late_limit) * RATE)
        self._records: dict[str, WhitenedRecord] = defaultdict(WhitenedRecord)
        self._process = EstimateProcess(factors.bank, factors.recipe.f_high, folder, rules.timeout)
        self._changed = threading.Condition()  # It guards the next four.
        self._waiting: list[tuple[Candidate, Segments]] = []
        self._current: Candidate | None = None
        self._finished: deque[Estimate] = deque()
        self._is_closed = False
        self._alarm, self._alarm_until = "", -math.inf
        self._thread = threading.Thread(target=self._work, name="estimates", daemon=True)
        if rules.enabled:
            self._thread.start()

    @property
    def alarm(self) -> str | None:
        """The latest failure, for ten minutes."""
        return self._alarm if time.monotonic() < self._alarm_until else None

    def add(self, message: Message) -> None:
        if not self._rules.enabled:
            return
        if message["type"] == "psd":
            self._records[message["ifo"]].take_psd(message)
        elif message["type"] == "whitened":
            self._records[message["ifo"]].take_whitened(message)
            self._records[message["ifo"]].forget_before(from_ns(message["start_ns"]) - self._memory)
        elif message["type"] == "candidate":
            self._enqueue(message)

    def poll(self) -> list[Estimate]:
        """Those that have been finished since the last call. It never waits."""
        return self._collect() if self._live else []

    def finish(self, patience: float | None = None) -> Iterator[Estimate]:
        """All the rest. With `patience`, those that are not done in so many seconds are given up."""
        with self._changed:
            self._changed.wait_for(lambda: not (self._waiting or self._current), patience)
        yield from self._collect()

    def close(self) -> None:
        with self._changed:
            unfinished = [self._current, *(candidate for candidate, _ in self._waiting)]
            self._is_closed, self._waiting, self._current = True, [], None
            self._changed.notify_all()
        for candidate in filter(None, unfinished):
            log.warning("%s has no estimate: the search ended first", candidate["id"])
        self._process.close()
        if self._thread.is_alive():
            self._thread.join()

    def _collect(self) -> list[Estimate]:
        with self._changed:
            finished = list(self._finished)
            self._finished.clear()
        return finished

    def _enqueue(self, candidate: Candidate) -> None:
        if is_probably_noise(candidate, self._rules):
            log.info("%s has no estimate: it is very probably noise", candidate["id"])
            return
        segments = cut_segments(candidate, self._records)
        with self._changed:
            self._changed.wait_for(lambda: self._live or len(self._waiting) < MOST_WAITING)
            self._waiting.append((candidate, segments))
            if self._live:
                self._waiting.sort(key=lambda job: (job[0]["far"], -job[0]["statistic"]))
            if len(self._waiting) > MOST_WAITING:
                worst, _ = self._waiting.pop()
                self._raise_alarm(f"{worst['id']} has no estimate: {MOST_WAITING} better candidates are waiting")
            self._changed.notify_all()

    def _work(self) -> None:
        while job := self._next_job():
            try:
                estimate = self._process.estimate(*job)
            except Exception as error:  # Whatever it is, `finish` must not be left waiting.
                self._raise_alarm(f"{job[0]['id']} has no estimate: {one_line(error)}")
                estimate = None
            with self._changed:
                self._finished.extend([estimate] if estimate else [])
                self._current = None
                self._changed.notify_all()

    def _next_job(self) -> tuple[Candidate, Segments] | None:
        if self._live:
            try:
                self._process.start()
            except RpstreamError as error:
                self._raise_alarm(f"there can be no estimates: {error}")
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closed)
            if self._is_closed:
                return None
            self._current, segments = self._waiting.pop(0)
            self._changed.notify_all()
            return self._current, segments

    def _raise_alarm(self, text: str) -> None:
        if not self._is_closed:
            self._alarm, self._alarm_until = text, time.monotonic() + _ALARM_SECONDS
            log.warning("%s", text)
