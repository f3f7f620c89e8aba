"""The near end of a remote lane, which stands in for it in the daemon's chain."""

import logging
import secrets
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from threading import Event

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import (
    Coverage,
    NewFactors,
    Peaks,
    Projection,
    ProjectionHistory,
    UpcomingFactors,
    Whitened,
    WhitenedHistory,
)
from rpstream.messages import LostLane
from rpstream.pipeline.remote.protocol import Fitting, Loaded, Prepared
from rpstream.ranking.features import NO_PEAKS
from rpstream.stream.element import Buffer, Element
from rpstream.stream.link import Listener
from rpstream.stream.readiness import Readiness

log = logging.getLogger(__name__)

_MOST_OVERDUE = 8  # Messages from a joining lane that are read once the time to wait for it is up.
_POLL = 0.2  # seconds


@dataclass
class Relay(Element):
    """While its lane is away, it reports the lane's share of the bank as blind."""

    share: LostLane
    setup: list[Buffer]  # a LaneSetup and its Orders
    link: Listener
    readiness: Readiness
    timeout: float
    first_wait: float
    _in_use: NewFactors | None = field(default=None, init=False)
    _upcoming: UpcomingFactors | None = field(default=None, init=False)  # until the lane has prepared for them
    _spectra: deque[NDArray] = field(default_factory=deque, init=False)
    _strain: WhitenedHistory | None = field(default=None, init=False)  # in which scouts' suspects are confirmed
    _joined: bool = field(default=False, init=False)
    _token: str = field(default="", init=False)  # of the offer that is on its way to a joining lane

    def open(self, aborted: Event) -> None:
        self._aborted = aborted

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case UpcomingFactors():
                if not self._in_use:  # Then the lane makes its first fit while the daemon makes its own.
                    self._let_join(buffer)
                self._upcoming = buffer
                if not self._joined:
                    self._let_switch()
            case NewFactors():
                self._switch(buffer)
            case WhitenedHistory():
                self._strain = buffer
            case Whitened() if self._strain:
                self._strain = self._strain.followed_by(buffer)
            case ProjectionHistory():
                self._spectra = deque(buffer.values, len(buffer.values))
            case Projection():
                self._let_join(buffer)
                self._spectra.extend(buffer.values)
        if self._joined:
            self.link.send(buffer)
        if isinstance(buffer, Coverage):
            yield self._peaks(buffer)

    def _switch(self, factors: NewFactors) -> None:
        is_unprepared = self._upcoming is not None and not self._upcoming.is_awaited
        self._in_use, self._upcoming = factors, None
        if self._token:  # What is on its way is out of date, so the reply to it will start over.
            self._token = "stale"
        elif self._joined and is_unprepared:  # It joined during the refresh, and must not hold up the others.
            self._offer(factors)

    def _let_switch(self) -> None:
        """The refresher need not wait for this lane."""
        if self._upcoming:
            self.readiness.report(self.share["lane"], self._upcoming.start)

    def _let_join(self, now: Buffer) -> None:
        deadline, self.first_wait = time.monotonic() + self.first_wait, 0
        overdue = 0
        while not self._joined and not self._aborted.is_set() and overdue < _MOST_OVERDUE:
            message = self.link.receive(min(_POLL, max(0, deadline - time.monotonic())))
            overdue += time.monotonic() >= deadline
            if message is None and time.monotonic() >= deadline:
                return
            if isinstance(message, Loaded) and message.token == self._token:
                self._join(now)
            elif type(message) is Buffer or (message and self._token in ("", "stale")):
                self._offer(now)

    def _offer(self, now: Buffer) -> None:
        self._joined, self._token = False, secrets.token_hex(8)
        for buffer in filter(None, [*self.setup, self._in_use, Loaded(**now.stamp, token=self._token)]):
            self.link.send(buffer)

    def _join(self, now: Buffer) -> None:
        self._joined, self._token = True, ""
        spectra = ProjectionHistory(**now.stamp, values=np.array(self._spectra)) if self._spectra else None
        for buffer in filter(None, [self._strain, spectra, self._upcoming]):
            self.link.send(buffer)
        log.info("lane %d has joined", self.share["lane"])

    def _peaks(self, coverage: Coverage) -> Peaks:
        deadline = time.monotonic() + self.timeout
        while self._joined:
            message = self.link.receive(_POLL)
            if isinstance(message, Peaks) and message.start == coverage.start:
                return message
            if isinstance(message, Fitting):
                deadline = time.monotonic() + self.timeout
            elif isinstance(message, Prepared) and self._upcoming and message.start == self._upcoming.start:
                self._let_switch()
                self._upcoming = None
            if type(message) is Buffer or time.monotonic() > deadline or self._aborted.is_set():
                log.warning("lane %d is lost; its templates are not being searched", self.share["lane"])
                self._joined = False
                self._let_switch()
                if message:
                    self._offer(coverage)
        is_blind = self._in_use and self.share["templates"]
        return Peaks(**coverage.stamp, triggers=NO_PEAKS, lost=[self.share] if is_blind else [])
