"""The far end of a remote lane, which `rpstream lane` runs."""

import logging
from collections.abc import Iterator
from threading import Event

from rpstream.elements.buffers import Coverage, NewFactors, UpcomingFactors
from rpstream.elements.correlator import Correlator
from rpstream.elements.reconstructor import Reconstructor
from rpstream.elements.refresher import shard_buffer
from rpstream.pipeline.flattening import restored
from rpstream.pipeline.remote.protocol import Fitting, LaneSetup, Loaded, Order, Prepared
from rpstream.pipeline.remote.share import Share, ShareFit
from rpstream.stream.element import Buffer, Element, through

log = logging.getLogger(__name__)

_BEATS = 4  # signs of life within the relay's timeout
_LONGEST_BEAT = 0.5  # seconds, so that a stop is noticed


class RemoteLane:
    def __init__(self, stopping: Event) -> None:
        self._stopping = stopping
        self._share: Share | None = None
        self._elements: list[Element] = []
        self._preparing: tuple[ShareFit, Prepared] | None = None  # with what to say once it is finished
        self._has_joined, self._beat = False, _LONGEST_BEAT

    def reply(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, LaneSetup):
            self._set_up(buffer)
        if not (share := self._share):
            return
        match buffer:
            case Order():
                share.add(buffer.number, restored(buffer.order))
            case Loaded():
                log.info("joined the search, with factor epoch %d", buffer.epoch)
                self._has_joined = True
                yield buffer
            case UpcomingFactors():
                self._preparing = share.fit_to(buffer, buffer.is_awaited), Prepared(**buffer.stamp)
            case NewFactors():
                yield from self._switch(share, buffer)
            case _:
                if isinstance(buffer, Coverage) and self._preparing and self._preparing[0].wait(0):
                    yield self._preparing[1]
                    self._preparing = None
                yield from through(self._elements, [buffer])

    def close(self) -> None:
        if self._share:
            self._share.close()

    def _set_up(self, setup: LaneSetup) -> None:
        self._elements = [Correlator(**setup.correlator), Reconstructor(**setup.reconstructor)]
        self._has_joined, self._preparing = False, None
        self._beat = min(setup.timeout / _BEATS, _LONGEST_BEAT)
        if not self._share or self._share.name != setup.share:
            self.close()
            self._share = Share(setup.share, restored(setup.terms))

    def _switch(self, share: Share, factors: NewFactors) -> Iterator[Buffer]:
        fit, self._preparing = share.fit_to(factors, is_awaited=True), None
        while not fit.wait(self._beat):
            if self._stopping.is_set():
                return
            if self._has_joined:  # Nobody waits for a lane that is still joining.
                yield Fitting(**factors.stamp)
        shards = [shard_buffer(shard, number, factors) for number, shard in enumerate(share.adopt(fit))]
        yield from through(self._elements, [factors, *shards])
