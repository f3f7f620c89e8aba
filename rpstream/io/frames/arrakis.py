"""Blocks from an Arrakis server. Its client blocks without limit, so it gets a thread, which also reconnects."""

import logging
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
from threading import Event, Thread
from types import ModuleType
from typing import NamedTuple
from unittest.mock import patch

from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.text import one_line
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_POLL, _RETRY = 0.05, 1.0
_QUEUED_BLOCKS = 64


class Block(NamedTuple):
    start_ns: int
    stop_ns: int
    channels: dict[str, NDArray]  # Samples that the server lacks are masked.
    arrived: float  # Unix time


class ArrakisFeed:
    """Of `vectors`, only those that the server has are asked for. `start` is a GPS second."""

    def __init__(self, url: str, channel: str, vectors: Sequence[str], start: int) -> None:
        self._url, self._channel, self._vectors, self._start = url, channel, vectors, start
        self._queue: Queue[Block] = Queue(_QUEUED_BLOCKS)
        self._closed = Event()
        self._complaint = ""
        self._thread = Thread(target=self._follow, name="arrakis", daemon=True)
        self._thread.start()

    def poll(self) -> Block | None:
        with suppress(Empty):
            return self._queue.get(timeout=_POLL)
        return None

    def close(self) -> None:
        self._closed.set()
        self._thread.join(_RETRY)

    def _follow(self) -> None:
        while not self._closed.is_set():
            # A server that keeps no past data refuses a start, and is then asked for the present.
            if not self._read(self._start) and not self._closed.is_set():
                self._read(None)
            self._closed.wait(_RETRY)

    def _read(self, start: int | None) -> bool:
        """Follow one connection until it ends. Returns whether it brought anything."""
        received = False
        try:
            with closing(stream_blocks(self._url, self._channel, self._vectors, start)) as blocks:
                for block in blocks:
                    received, self._complaint = True, ""
                    self._start = max(self._start, block.stop_ns // NS_PER_SECOND)
                    if not self._put(block):
                        break
        except Exception as error:  # The client's errors, from Flight, Kafka and itself, have no common base.
            if not self._complaint and not self._closed.is_set():
                self._complaint = one_line(error) or type(error).__name__
                log.warning("%s: %s; trying again", self._url, self._complaint)
        return received

    def _put(self, block: Block) -> bool:
        while not self._closed.is_set():
            with suppress(Full):
                self._queue.put(block, timeout=_POLL)
                return True
        return False


@cache
def import_arrakis() -> ModuleType:
    """Its dependency `gpstime` downloads leap seconds on import unless its cache has a current table."""
    table = resources.files("tzdata.zoneinfo").joinpath("leapseconds").read_text()
    with TemporaryDirectory() as folder, patch.dict(os.environ, XDG_CACHE_HOME=folder):
        Path(folder, "gpstime").mkdir()
        Path(folder, "gpstime", "leapseconds").write_text(f"{table}#expires {2**33}\n")
        return import_module("arrakis")


def stream_blocks(url: str, channel: str, vectors: Sequence[str], start: int | None) -> Generator[Block]:
    client = import_arrakis().Client(url)
    names = [name for name in dict.fromkeys([channel, *vectors]) if list(client.find(f"^{re.escape(name)}$"))]
    if channel not in names:
        raise InputError(f"there is no channel {channel}")
    with closing(client.stream(names, start)) as blocks:
        for block in blocks:
            yield Block(block.time_ns, block.end_ns, dict(block.data), time.time())
