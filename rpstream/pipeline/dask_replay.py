"""Share a replay among workers, by time segment and bank share.

The whitener still sees all the data in order, so PSDs, gates and refreshes are those of a local replay. Only the
costly elements behind it run elsewhere. They remember nothing that a segment's history does not restore.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any

from rpstream.elements.buffers import Coverage, NewFactors, Peaks, ShardBuffer, Whitened, WhitenedHistory
from rpstream.io.results.job_cache import fingerprint
from rpstream.noise.conditioning import RATE
from rpstream.pipeline.workers import Workers
from rpstream.stream.chain import Node
from rpstream.stream.element import Buffer, Element, through

SEGMENT = 256 * RATE


def on_workers(nodes: list[Node], workers: Workers, segment: int = SEGMENT) -> list[Node]:
    """Replace the projector and the lanes of an assembled chain."""
    source, whitener, projector, correlator, reconstructor, *_, emitter = nodes
    lane = [node.element for node in (projector, correlator, reconstructor) if isinstance(node.element, Element)]
    jobs = SegmentJobs(lane, len(projector.feeds), workers, segment)
    return [source, replace(whitener, feeds=["jobs"]), Node("jobs", jobs, ["emitter"]), emitter]


def search_segment(
    elements: list[Element], shards: list[ShardBuffer], buffers: list[Buffer], aborted: Event | None = None
) -> list[Buffer]:
    results = []
    # A copy leaves the shared elements fresh, and aligns arrays that came over the network.
    for result in through(*copy.deepcopy((elements, [*shards, *buffers]))):
        if aborted and aborted.is_set():
            raise CancelledError
        results.append(result)
    return results


@dataclass
class SegmentJobs(Element):
    elements: list[Element]
    lanes: int
    workers: Workers
    segment: int
    _shards: list[ShardBuffer] = field(default_factory=list, init=False)
    _shares: list[tuple[str, Any]] = field(default_factory=list, init=False)  # each lane's fingerprint and shards
    _buffers: list[Buffer] = field(default_factory=list, init=False)
    _history: WhitenedHistory | None = field(default=None, init=False)  # up to the first of the buffers
    _running: deque[list[Callable[[], list[Peaks]]]] = field(default_factory=deque, init=False)
    _aborted: Event | None = field(default=None, init=False)

    def open(self, aborted: Event) -> None:
        self._aborted = aborted if self.workers.are_threads else None  # A thread cannot be killed.

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, NewFactors):
            self._dispatch()
            self._shards, self._shares = [], []
        elif isinstance(buffer, ShardBuffer):
            self._shards.append(buffer)
        else:
            self._buffers.append(buffer)
            if isinstance(buffer, Coverage) and buffer.start // self.segment != buffer.stop // self.segment:
                self._dispatch()
        yield from self._collect(max(2, self.workers.count() // self.lanes))

    def finish(self) -> Iterable[Buffer]:
        self._dispatch()
        return self._collect(0)

    def _dispatch(self) -> None:
        if not self._buffers:
            return
        if not self._shares:  # They go to the cluster once an epoch.
            shares = (self._shards[lane :: self.lanes] for lane in range(self.lanes))
            self._shares = [(fingerprint(self.elements, one), self.workers.share(one)) for one in shares]
        buffers = [self._history, *self._buffers] if self._history else self._buffers
        data = fingerprint(buffers)
        self._running.append(
            [
                self.workers.start(
                    fingerprint(key, data), search_segment, self.elements, shards, buffers, self._aborted
                )
                for key, shards in self._shares
            ]
        )
        self._history, self._buffers = _history_after(buffers), []

    def _collect(self, left_running: int) -> Iterator[Buffer]:
        while len(self._running) > left_running:
            for stride in zip(*(wait() for wait in self._running.popleft()), strict=True):
                yield from stride


def _history_after(buffers: list[Buffer]) -> WhitenedHistory | None:
    history = None
    for buffer in buffers:
        if isinstance(buffer, WhitenedHistory):
            history = buffer
        elif isinstance(buffer, Whitened) and history:
            history = history.followed_by(buffer)
    return history
