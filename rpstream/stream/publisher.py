"""The XPUB end of the chain. It numbers messages, journals the durable ones first, and serves catch-up."""

import logging
import re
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
from rpstream.stream.security import Security

log = logging.getLogger(__name__)

DURABLE_TOPICS = ("event", "candidate")
CATCH_UP, RECENT = "catch-up", "recent"

_BATCH = 200
_QUEUE_LENGTH = 256
_LARGEST_REQUEST = 200
_MOST_HELD = 100_000
_REQUEST = re.compile(rf"{CATCH_UP}/\w{{1,64}}/({'|'.join((*DURABLE_TOPICS, RECENT))})/(\d{{1,19}})".encode())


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
        self._journal = journal
        self._sequences = Counter({topic: journal.latest(topic) for topic in DURABLE_TOPICS})
        self._peers: set[int] = set()
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.XPUB)
        socket.linger, socket.sndhwm, socket.maxmsgsize = 2000, _QUEUE_LENGTH, 2**16
        socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        socket.setsockopt(zmq.XPUB_NODROP, lossless)
        try:
            if private:
                socket.bind(private)
            self._gatekeeper = security.bind(socket, endpoint) if endpoint else None
        except BaseException:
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
            self._send(message["type"], self._encode(message, self._sequences[message["type"]]))

    def serve(self, timeout: float = 0) -> None:
        """Take subscriptions. One that names a topic and a number asks for what followed that number."""
        if self._gatekeeper:
            self._gatekeeper.check()
        for _ in range(_BATCH):
            if not self._socket.poll(round(timeout * 1000), zmq.POLLIN):
                return
            timeout = 0
            frame, *rest = self._socket.recv_multipart(copy=False)
            action, topic = frame.bytes[:1], frame.bytes[1:]
            if rest or action not in (b"\0", b"\1") or len(topic) > _LARGEST_REQUEST:
                self.malformed += 1
            elif action == b"\1" and (request := _REQUEST.fullmatch(topic)):
                self._catch_up(topic.decode(), request[1].decode(), int(request[2]))
            elif action == b"\1" and topic.startswith(CATCH_UP.encode()):
                self.malformed += 1
            elif action == b"\1":
                self._peers.add(int(frame.get(zmq.SRCFD)))

    def close(self, reason: str) -> None:
        """Say that nothing follows, and give subscribers a moment to ask for what they missed."""
        deadline = time.monotonic() + 10
        self.keep_waiting = lambda: time.monotonic() < deadline
        try:
            self.publish({"type": "end", "reason": reason})
            self._serve_for(0.3 if self._peers else 0)
        finally:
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
            self._send(topic, frames)

    def _catch_up(self, reply_topic: str, topic: str, after: int) -> None:
        if topic == RECENT:
            self._send(reply_topic, wire.encode({"type": RECENT, "after_ns": after, "messages": self.recent(after)}))
            return
        with suppress(JournalError, wire.MalformedMessageError, OverflowError):
            messages = [wire.decode(frames) for frames in self._journal.after(topic, after, _BATCH)]
            self._send(reply_topic, wire.encode({"type": CATCH_UP, "messages": messages}))

    def _encode(self, message: Message, sequence: int) -> list[Any]:
        envelope = Envelope(sequence=sequence, run_id=self.run_id, journal=self._journal.id)
        if message["type"] not in DURABLE_TOPICS:
            envelope["latest"] = {topic: self._sequences[topic] for topic in DURABLE_TOPICS}
        return wire.encode({**message, **envelope})

    def _send(self, topic: str, frames: list[Any]) -> None:
        while True:
            try:
                self._socket.send_multipart([topic.encode(), *frames], zmq.NOBLOCK, copy=False)
                return
            except zmq.Again:
                if not self.keep_waiting():
                    return
                time.sleep(0.005)
