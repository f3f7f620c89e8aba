"""Receive a search's messages, in order, and fetch any events that were missed."""

import logging
import math
import os
import secrets
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import zmq

from rpstream.errors import InputError
from rpstream.messages import Missed
from rpstream.stream import wire
from rpstream.stream.catch_up import CATCH_UP, DURABLE_TOPICS
from rpstream.stream.security import Security

log = logging.getLogger(__name__)

TOPICS = (*DURABLE_TOPICS, "status", "triggers", "psd", "whitened")

_REPLY_TIMEOUT = 2.0
_QUEUE_LENGTH = 256
_RUNS_KEPT = 16


class Subscriber:
    """Iterate over it for messages, as dictionaries, until the search ends. docs/messages.md lists them.

    Events and candidates come exactly once and in order, starting after number `after`, or with new ones if
    that is None. If the journal ends before that number, it is another journal: all of it comes, with a warning.
    For other topics, a message of type `missed` says how many were lost. With `follow`, iteration goes on when the
    search ends, and carries on with its next run.
    """

    def __init__(
        self,
        endpoint: str,
        topics: Iterable[str] = ("event", "candidate"),
        *,
        after: int | None = 0,
        follow: bool = False,
        keys: str | os.PathLike[str] | None = None,
        allow_insecure: bool = False,
    ) -> None:
        self._topics = {topics} if isinstance(topics, str) else set(topics)
        for topic in sorted(self._topics - set(TOPICS)):
            raise InputError(f"there is no topic {topic!r}; choose from {', '.join(TOPICS)}")
        self.malformed = 0
        self._follow = follow
        self._delivered = {topic: after for topic in DURABLE_TOPICS if topic in self._topics}
        self._latest = dict.fromkeys(self._delivered, 0)
        self._numbers: dict[str, tuple[str, int]] = {}
        self._journal: str | None = None
        self._compared: deque[tuple[str, str]] = deque(maxlen=_RUNS_KEPT)  # with the journal's end: run and topic
        self._request, self._request_expires = "", 0.0
        self._end: dict[str, Any] | None = None
        self._ready: deque[dict[str, Any]] = deque()
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.SUB)
        socket.linger, socket.maxmsgsize, socket.rcvhwm = 0, wire.LARGEST_FRAME, _QUEUE_LENGTH
        socket.setsockopt(zmq.TCP_KEEPALIVE, 1)  # A host that dies silently must not leave this deaf.
        socket.setsockopt(zmq.TCP_KEEPALIVE_IDLE, 30)
        for topic in {*self._topics, "status", "end"}:
            socket.subscribe(topic)
        try:
            Security(Path(keys) if keys else None, allow_insecure).connect(socket, endpoint)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        while (message := self.receive()) and (message["type"] != "end" or self._follow):
            if message["type"] != "end":
                yield message

    def receive(self, timeout: float | None = None) -> dict[str, Any] | None:
        """The next message, `end` included, or None if there is none within `timeout` seconds."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        overdue = 0  # Messages that are already here are read though time is up, but not without end.
        while not self._ready:
            left = deadline - time.monotonic()
            if has_come := self._socket.poll(round(1000 * max(0, min(left, 0.25)))):
                try:
                    self._take(wire.decode(self._socket.recv_multipart()[1:]))
                except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
                    self.malformed += 1
            self._pursue_missed()
            overdue += left <= 0
            if overdue and not self._ready and (not has_come or overdue > _QUEUE_LENGTH):
                return None
        return self._ready.popleft()

    def close(self) -> None:
        self._context.destroy(0)

    def _take(self, message: dict[str, Any]) -> None:
        topic = message["type"]
        if topic == CATCH_UP:
            for missed in message["messages"]:
                if missed["type"] in DURABLE_TOPICS:
                    self._take(missed | {"caught_up": True})
            self._cancel_request()
            return
        if self._journal not in (None, message["journal"]):  # A new journal numbers from 1 again.
            self._delivered, self._latest = dict.fromkeys(self._delivered, 0), dict.fromkeys(self._latest, 0)
        self._journal, number = str(message["journal"]), int(message["sequence"])
        known = {topic: number - 1} if topic in DURABLE_TOPICS else message["latest"]
        for durable in self._delivered.keys() & known.keys():
            if not message.get("caught_up"):
                self._start_over_if_beyond(str(message.get("run_id")), durable, known)
            self._latest[durable] = max(self._latest[durable], int(known[durable]) + (durable == topic))
            if self._delivered[durable] is None:
                self._delivered[durable] = int(known[durable])
        if topic == "end":
            self._end = message
        elif topic in self._delivered:
            if number - 1 == self._delivered[topic]:
                self._delivered[topic] = number
                self._ready.append(message)
        elif topic in self._topics:
            run, previous = self._numbers.get(topic, ("", 0))
            if run == message["run_id"] and number > previous + 1:
                self._report_missed(topic, number - previous - 1)
            self._numbers[topic] = message["run_id"], number
            self._ready.append(message)

    def _start_over_if_beyond(self, run: str, topic: str, known: dict[str, int]) -> None:
        """Only at the first word from each run, as later ones may have been overtaken by a reply from the journal."""
        if (run, topic) in self._compared:
            return
        self._compared.append((run, topic))
        if (after := self._delivered[topic] or 0) > known[topic]:
            self._delivered[topic] = self._latest[topic] = 0
            # One number is given for both topics, of which a search uses one.
            if topic == max(self._delivered, key=lambda name: known.get(name, -1)):
                log.warning("the journal ends at number %d, before %d, so all of it follows", known[topic], after)

    def _pursue_missed(self) -> None:
        behind = {
            topic: last for topic, last in self._delivered.items() if last is not None and last < self._latest[topic]
        }
        expired = bool(self._request) and time.monotonic() > self._request_expires
        if expired:
            self._cancel_request()
        if self._end and (expired or not behind):
            for topic, last in {} if self._follow else behind.items():
                self._report_missed(topic, self._latest[topic] - last)
            self._ready.append(self._end)
            self._end = None
        elif behind and not self._request:
            topic, last = behind.popitem()
            self._request = f"{CATCH_UP}/{secrets.token_hex(8)}/{topic}/{last}"
            self._request_expires = time.monotonic() + _REPLY_TIMEOUT
            self._socket.subscribe(self._request)

    def _cancel_request(self) -> None:
        if self._request:
            self._socket.unsubscribe(self._request)
        self._request = ""

    def _report_missed(self, topic: str, count: int) -> None:
        self._ready.append(dict(Missed(type="missed", topic=topic, count=count)))
