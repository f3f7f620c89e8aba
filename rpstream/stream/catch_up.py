"""Requests to catch up, and what answering them may cost a search in time and memory."""

import re
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import zmq

DURABLE_TOPICS = ("event", "candidate", "estimate")
CATCH_UP, RECENT = "catch-up", "recent"

_REQUEST = re.compile(rf"{CATCH_UP}/\w{{1,64}}/({'|'.join((*DURABLE_TOPICS, RECENT))})/(\d{{1,19}})".encode())
_MOST_WAITING = 8  # of one peer's requests
_SHARE_OF_TIME, _BURST = 0.1, 0.25  # The second is in seconds of CPU.
_MOST_UNREAD = 2**26  # bytes


class Request(NamedTuple):
    """For what follows number `after` of a durable topic, or for the strides after that time in GPS nanoseconds."""

    peer: int
    reply_topic: bytes
    topic: str
    after: int


def parse_request(peer: int, subscription: bytes) -> Request | None:
    match = _REQUEST.fullmatch(subscription)
    return Request(peer, subscription, match[1].decode(), int(match[2])) if match else None


class Requests:
    """Peers take turns, and together get a tenth of the caller's time."""

    def __init__(self) -> None:
        self._waiting: dict[int, deque[Request]] = {}
        self._credit, self._credited = _BURST, time.monotonic()

    def add(self, request: Request) -> None:
        self._waiting.setdefault(request.peer, deque(maxlen=_MOST_WAITING)).append(request)

    def next(self) -> Request | None:
        """None if none is waiting, or the time for them has been spent."""
        now = time.monotonic()
        self._credit, self._credited = min(_BURST, self._credit + _SHARE_OF_TIME * (now - self._credited)), now
        if not self._waiting or self._credit <= 0:
            return None
        own = self._waiting.pop(next(iter(self._waiting)))
        request = own.popleft()
        if own:
            self._waiting[request.peer] = own
        return request

    @contextmanager
    def charging(self) -> Iterator[None]:
        began = time.thread_time()
        yield
        self._credit -= time.thread_time() - began


class UnreadReplies:
    """ZeroMQ limits the number of messages that wait for a peer but not their size, and a reply can be large."""

    def __init__(self) -> None:
        self._replies: list[tuple[zmq.MessageTracker, int, Request]] = []

    def tracked(self, request: Request, frames: list[Any]) -> list[Any]:
        """The frames to send in place of these."""
        last = zmq.Frame(frames[-1], track=True, copy=False)
        assert last.tracker
        self._replies.append((last.tracker, sum(map(len, frames)), request))
        return [*frames[:-1], last]

    def overdue(self) -> Iterator[Request]:
        """The requests for the oldest replies, without which the rest are within the limit."""
        self._replies = [reply for reply in self._replies if not reply[0].done]
        unread = sum(size for _, size, _ in self._replies[:-1])
        while unread > _MOST_UNREAD:
            _, size, request = self._replies.pop(0)
            unread -= size
            yield request
