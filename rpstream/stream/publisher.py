"""The XPUB end of the chain. It numbers messages, journals the durable ones first, and serves catch-up."""

import logging
import math
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq

from rpstream.io.results.journal import Journal, JournalError
from rpstream.messages import Envelope, Message
from rpstream.stream import wire
from rpstream.stream.catch_up import CATCH_UP, DURABLE_TOPICS, RECENT, Request, Requests, UnreadReplies, parse_request
from rpstream.stream.connections import Connections
from rpstream.stream.runner import send
from rpstream.stream.security import Security

log = logging.getLogger(__name__)

_BATCH = 200
_QUEUE_LENGTH = 256
_INCOMING_LENGTH = 64  # A peer that subscribes faster than it is served is made to wait.
_LARGEST_REQUEST, _LARGEST_INCOMING, _MOST_SUBSCRIBED = 200, 1024, 8192  # bytes; the last of all one peer's topics
_MOST_CONNECTIONS = 1024
_MOST_HELD = 100_000


class Publisher:
    """With `lossless`, a slow subscriber holds the caller up; otherwise it misses messages.

    Without an endpoint, messages are only numbered and journalled. A `private` one, for a child process, needs no keys.
    """

    def __init__(
        self,
        endpoint: str | None,
        journal: Journal,
        security: Security,
        lossless: bool = False,
        private: str | None = None,
    ) -> None:
        self.run_id = uuid.uuid4().hex
        self.malformed = 0
        self.alarm: str | None = None
        self.held: deque[Message] = deque(maxlen=_MOST_HELD)  # until the journal takes them
        self.keep_waiting: Callable[[], bool] = lambda: True
        self.recent: Callable[[int], list[dict[str, Any]]] = lambda time_ns: []  # the strides that end after a time
        self.last_asked = -math.inf  # the monotonic time at which a peer last sent anything
        self._journal = journal
        self._sequences = Counter({topic: journal.latest(topic) for topic in DURABLE_TOPICS})
        self._peers: set[int] = set()
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.XPUB)
        socket.linger, socket.sndhwm = 2000, _QUEUE_LENGTH
        socket.rcvhwm, socket.maxmsgsize = _INCOMING_LENGTH, _LARGEST_INCOMING
        socket.setsockopt(zmq.XPUB_VERBOSER, 1)
        socket.setsockopt(zmq.XPUB_NODROP, lossless)
        self._connections = Connections(socket, _MOST_CONNECTIONS)
        self._requests, self._unread = Requests(), UnreadReplies()
        try:
            if private:
                socket.bind(private)
            self._gatekeeper = security.bind(socket, endpoint) if endpoint else None
        except BaseException:
            self._connections.close()
            self._context.destroy(0)
            raise
        self.endpoint = socket.get_string(zmq.LAST_ENDPOINT)

    def wait_for_subscribers(self, count: int) -> None:
        while len(self._peers) < count and self.keep_waiting():
            self.serve(0.1)
        self._serve_for(0.1 if count else 0)  # The last one's other topics follow its first.

    def publish(self, message: Message) -> None:
        if message["type"] in DURABLE_TOPICS:
            self.held.append(message)
        self._release_held()
        if message["type"] not in DURABLE_TOPICS:
            self._sequences[message["type"]] += 1
            self._send(message["type"].encode(), self._encode(message, self._sequences[message["type"]]))

    def serve(self, timeout: float = 0) -> None:
        """Take subscriptions. One that names a topic and a number asks for what followed that number."""
        if self._gatekeeper:
            self._gatekeeper.check()
        if zmq.zmq_poll([(self._socket, zmq.POLLIN)], round(timeout * 1000)):
            self.last_asked = time.monotonic()
            with suppress(zmq.Again):
                for _ in range(_BATCH):
                    self._take(self._socket.recv_multipart(zmq.NOBLOCK, copy=False))
        while request := self._requests.next():
            if request.reply_topic in self._connections.topics(request.peer):  # Or it has given up.
                self._answer(request)

    def close(self, reason: str) -> None:
        """Say that nothing follows, and give subscribers a moment to ask for what they missed."""
        deadline = time.monotonic() + 10
        self.keep_waiting = lambda: time.monotonic() < deadline
        try:
            self.publish({"type": "end", "reason": reason})
            self._serve_for(0.3 if self._peers else 0)
        finally:
            self._connections.close()
            self._socket.close()
            if self._gatekeeper:
                self._gatekeeper.stop()
            self._context.term()

    def _serve_for(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self.serve(left)

    def _release_held(self) -> None:
        while self.held:
            topic = self.held[0]["type"]
            frames = self._encode(self.held[0], self._sequences[topic] + 1)
            try:
                self._journal.append(topic, self._sequences[topic] + 1, frames)
            except JournalError as error:
                if not self.alarm:
                    log.error("%s; events are held back until it can be", error)
                self.alarm = f"events are held back: {error}"
                return
            self.held.popleft()
            self._sequences[topic] += 1
            self.alarm = None
            self._send(topic.encode(), frames)

    def _take(self, frames: list[zmq.Frame]) -> None:
        if (peer := self._connections.heard(frames[0])) is None:
            return
        action, topic, topics = frames[0].bytes[:1], frames[0].bytes[1:], self._connections.topics(peer)
        if len(frames) > 1 or action not in (b"\0", b"\1"):
            self.malformed += 1
            return
        if action == b"\0":
            topics.discard(topic)
            return
        topics.add(topic)
        if sum(map(len, topics)) > _MOST_SUBSCRIBED:
            self._connections.cut_off(peer, f"its subscriptions are over {_MOST_SUBSCRIBED} bytes")
        elif request := parse_request(peer, topic):
            self._requests.add(request)
        elif len(topic) > _LARGEST_REQUEST or topic.startswith(CATCH_UP.encode()):
            self.malformed += 1
        else:
            self._peers.add(peer)

    def _answer(self, request: Request) -> None:
        with self._requests.charging(), suppress(JournalError, wire.MalformedMessageError, OverflowError):
            if request.topic == RECENT:
                reply = {"type": RECENT, "after_ns": request.after, "messages": self.recent(request.after)}
            else:
                records = self._journal.after(request.topic, request.after, _BATCH)
                reply = {"type": CATCH_UP, "messages": [wire.decode(frames) for frames in records]}
            self._send(request.reply_topic, self._unread.tracked(request, wire.encode(reply)))
        for unread in self._unread.overdue():
            for peer in {unread.peer, *self._connections.receivers(unread.reply_topic)}:
                self._connections.cut_off(peer, "it does not read the replies to requests to catch up")

    def _encode(self, message: Message, sequence: int) -> list[Any]:
        envelope = Envelope(sequence=sequence, run_id=self.run_id, journal=self._journal.id)
        if message["type"] not in DURABLE_TOPICS:
            envelope["latest"] = {topic: self._sequences[topic] for topic in DURABLE_TOPICS}
        return wire.encode({**message, **envelope})

    def _send(self, topic: bytes, frames: list[Any]) -> None:
        while True:
            try:
                send(self._socket, [topic, *frames], zmq.NOBLOCK)
                return
            except zmq.Again:
                if not self.keep_waiting():
                    return
                time.sleep(0.005)
