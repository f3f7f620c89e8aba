"""Blocks from an Arrakis server. Its client blocks without limit, so it gets a thread, which also reconnects."""

import logging
import math
import os
import re
import time
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from functools import cache
from importlib import import_module, resources
from pathlib import Path
from queue import Empty, Full, Queue
from tempfile import TemporaryDirectory
from threading import Event, Lock, Thread
from types import ModuleType
from typing import NamedTuple
from unittest.mock import patch

from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.text import one_line
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_POLL, _RETRY, _CONNECTING = 0.05, 1.0, 5.0
_RETRY_ABSENT = 60.0  # seconds, for a server that has none of the vectors
QUEUED_BLOCKS = 64

_import_lock = Lock()


class Block(NamedTuple):
    start_ns: int
    stop_ns: int
    channels: dict[str, NDArray]  # Samples that the server lacks are masked.
    arrived: float  # Unix time
    is_backlog: bool = False  # of a stream that was asked for from a start, and may be far behind


class ArrakisFeed:
    """Of `vectors`, only those that the server has are asked for. Without a `channel`, any one of them will do.

    `start` is a GPS second. A block comes only once all its channels have, so one that may be slow needs its own feed.

    A stream that is given a start neither times out nor skips ahead in the client. So a connection that is silent for
    `timeout` seconds is left behind, and the next asks for the present.
    """

    def __init__(self, url: str, channel: str | None, vectors: Sequence[str], start: int, timeout: float) -> None:
        self._url, self._channel, self._vectors, self._timeout = url, channel, vectors, timeout
        self._complaint, self._pause = "", _RETRY
        self._connect(start)

    def poll(self, wait: float = _POLL) -> Block | None:
        with suppress(Empty):
            block = self._queue.get(timeout=wait)
            self._deadline = time.monotonic() + (block.stop_ns - block.start_ns) / NS_PER_SECOND + self._timeout
            return block
        if self._is_waiting and time.monotonic() > self._deadline:
            self._complain("it has gone silent")
            self.skip_to_present()
        return None

    def skip_to_present(self) -> None:
        self._closed.set()
        self._connect(None)

    def close(self) -> None:
        self._closed.set()
        self._thread.join(_RETRY)

    def _connect(self, start: int | None) -> None:
        self._queue: Queue[Block] = Queue(QUEUED_BLOCKS)
        self._closed, self._is_waiting, self._deadline = Event(), False, math.inf
        self._thread = Thread(target=self._follow, args=(start, self._queue, self._closed), name="arrakis", daemon=True)
        self._thread.start()

    def _follow(self, start: int | None, queue: Queue[Block], closed: Event) -> None:
        while not closed.is_set():
            last = self._read(start, queue, closed)
            # A server that keeps no past data refuses a start, and is then asked for the present.
            if not last and start is not None and not closed.is_set():
                last = self._read(None, queue, closed)
            start = last.stop_ns // NS_PER_SECOND if last else start
            closed.wait(self._pause)

    def _read(self, start: int | None, queue: Queue[Block], closed: Event) -> Block | None:
        """Follow one connection until it ends. Returns the last block that it brought."""
        last, self._pause = None, _RETRY
        self._is_waiting, self._deadline = True, time.monotonic() + self._timeout + _CONNECTING
        try:
            with closing(stream_blocks(self._url, self._channel, self._vectors, start)) as blocks:
                for last in blocks:
                    while not closed.is_set():
                        with suppress(Full):
                            queue.put(last._replace(is_backlog=start is not None), timeout=_POLL)
                            break
                    if closed.is_set():
                        return last
                    self._complaint = ""
        except Exception as error:  # The client's errors, from Flight, Kafka and itself, have no common base.
            if isinstance(error, InputError) and not self._channel:
                self._pause = _RETRY_ABSENT
            if not closed.is_set():
                self._complain(one_line(error) or type(error).__name__)
        self._is_waiting &= closed.is_set()
        return last

    def _complain(self, cause: str) -> None:
        if not self._complaint:
            log.warning("%s: %s: %s; trying again", self._url, self._channel or self._vectors[0], cause)
        self._complaint = cause


@cache
def import_arrakis() -> ModuleType:
    """Its dependency `gpstime` downloads leap seconds on import unless its cache has a current table."""
    table = resources.files("tzdata.zoneinfo").joinpath("leapseconds").read_text()
    with TemporaryDirectory() as folder, patch.dict(os.environ, XDG_CACHE_HOME=folder):
        Path(folder, "gpstime").mkdir()
        Path(folder, "gpstime", "leapseconds").write_text(f"{table}#expires {2**33}\n")
        return import_module("arrakis")


def stream_blocks(url: str, channel: str | None, vectors: Sequence[str], start: int | None) -> Generator[Block]:
    with _import_lock:  # The import changes the environment for a moment.
        arrakis = import_arrakis()
    client = arrakis.Client(url)
    names = [name for name in dict.fromkeys([channel, *vectors]) if name and list(client.find(f"^{re.escape(name)}$"))]
    if not names or (channel and channel not in names):
        raise InputError("there is no such channel")
    with closing(client.stream(names, start)) as blocks:
        for block in blocks:
            yield Block(block.time_ns, block.end_ns, dict(block.data), time.time())
