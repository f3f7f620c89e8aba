"""One daemon's messages for a network, with every stride in order. Those that were missed are fetched."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rpstream.stream.catch_up import CATCH_UP, RECENT
from rpstream.stream.subscriber import Subscriber

_TOPICS = ("triggers", "psd", "whitened", "event", "status")
_REPLY_TIMEOUT, _TRIES, _MOST_HELD = 2.0, 3, 256

_Stride = list[dict[str, Any]]  # any PSD and whitened strain, and last the triggers


class Feed(Subscriber):
    """Yields triggers from `start_ns`, or else from the first that are published, and strain from `lead_in_ns` before.

    Messages that `admits` refuses are dropped, and do not move the feed on.
    """

    def __init__(
        self,
        endpoint: str,
        start_ns: int | None,
        lead_in_ns: int,
        admits: Callable[[dict[str, Any]], bool],
        keys: Path | None,
        allow_insecure: bool,
    ) -> None:
        super().__init__(endpoint, _TOPICS, after=None, follow=True, keys=keys, allow_insecure=allow_insecure)
        self._start_ns, self._lead_in_ns, self._admits = start_ns, lead_in_ns, admits
        self._until_ns = None if start_ns is None else start_ns - lead_in_ns
        self._published_ns: int | None = None  # how far the daemon is known to have got
        self._stride: _Stride = []
        self._held: deque[_Stride] = deque(maxlen=_MOST_HELD)
        self._asked, self._expires, self._tries = "", 0.0, 0

    def _take(self, message: dict[str, Any]) -> None:
        if message["type"] == RECENT:
            if self._asked.endswith(f"/{message['after_ns']}"):
                self._take_reply(message["messages"])
            return
        if message["type"] in (CATCH_UP, "end") or self._admits(message):
            known = len(self._ready)
            super()._take(message)
            for one in [self._ready.pop() for _ in range(len(self._ready) - known)][::-1]:
                self._sort(one)
        elif message["type"] == "triggers":
            self._stride = [one for one in self._stride if one["type"] == "psd"][-1:]

    def _sort(self, message: dict[str, Any]) -> None:
        if message["type"] in ("psd", "whitened", "triggers"):
            self._stride.append(message)
        elif message["type"] != "missed":
            self._ready.append(message)
        if message["type"] == "triggers":
            self._held.append(self._stride)
            self._stride = []
            if self._until_ns is None:
                self._start_ns, self._until_ns = message["start_ns"], message["start_ns"] - self._lead_in_ns
        if message["type"] in ("triggers", "status") and self._until_ns is not None and message["stop_ns"]:
            self._published_ns = message["stop_ns"]
            # A daemon of the first release, which names no bank, keeps no strides.
            self._release(may_skip="bank" not in message)

    def _take_reply(self, messages: list[dict[str, Any]]) -> None:
        self._stop_asking()
        before, stride, self._tries = self._until_ns, [], 0
        for message in filter(self._admits, messages):
            stride.append(message)
            if message["type"] == "triggers":
                self._deliver(stride)
                stride = []
        self._release(may_skip=self._until_ns == before)

    def _release(self, may_skip: bool) -> None:
        while self._held and (may_skip or self._held[0][-1]["start_ns"] <= self._until_ns):
            self._deliver(self._held.popleft())
        if may_skip:
            self._published_ns = None

    def _deliver(self, stride: _Stride) -> None:
        *data, triggers = stride
        if triggers["stop_ns"] <= self._until_ns:  # A restarted daemon repeats itself, perhaps with a new PSD.
            self._ready.extend(message for message in data if message["type"] == "psd")
            return
        self._until_ns = triggers["stop_ns"]
        self._ready.extend(stride if triggers["stop_ns"] > self._start_ns else data)

    def _pursue_missed(self) -> None:
        super()._pursue_missed()
        if self._asked and time.monotonic() > self._expires:
            self._stop_asking()
            self._tries = (self._tries + 1) % _TRIES
            self._release(may_skip=not self._tries)
        if (
            not self._asked
            and self._published_ns is not None
            and self._until_ns is not None
            and self._published_ns > self._until_ns
        ):
            self._asked = f"{CATCH_UP}/{secrets.token_hex(8)}/{RECENT}/{max(self._until_ns, 0)}"
            self._expires = time.monotonic() + _REPLY_TIMEOUT
            self._socket.subscribe(self._asked)

    def _stop_asking(self) -> None:
        self._socket.unsubscribe(self._asked)
        self._asked = ""
