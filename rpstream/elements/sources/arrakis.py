"""The live source that follows an Arrakis server, and turns every fault into a declared gap."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from importlib.util import find_spec
from threading import Event

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import Veto
from rpstream.elements.sources.cursor import Cursor
from rpstream.elements.sources.tally import FaultTally
from rpstream.errors import InputError
from rpstream.io.frames.arrakis import QUEUED_BLOCKS, ArrakisFeed, Block
from rpstream.io.frames.directory import FURTHEST_AHEAD
from rpstream.io.frames.quality import BitRule, IdqRule, Rule
from rpstream.io.strain.recording import SAMPLE_RATES
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, clipped, complement, from_ns
from rpstream.noise.timeline import CELL
from rpstream.stream.element import Buffer, Source
from rpstream.times import NS_PER_SECOND, gps_now

log = logging.getLogger(__name__)

_LATE_IDQ = 10 * RATE  # The log says so once iDQ's blocks have been behind the strain's for this long.


@dataclass
class ArrakisSource(Source):
    """The fields mean what they do in `FrameSource`.

    iDQ is made by another program than the strain, and later. It has its own stream, which is never waited for.
    """

    url: str
    channel: str
    state: BitRule | None
    vetoes: dict[str, Rule]
    timeout: float
    look_back: int
    flush: int
    resume: int | None = None
    max_lag: float = 120
    _cursor: Cursor | None = field(default=None, init=False)
    _usual: int = field(default=RATE, init=False)  # the samples at RATE in the last sound block
    _idq_reached: int = field(default=0, init=False)
    _idq_on_time: int | None = field(default=None, init=False)  # where the strain was when iDQ last kept up with it
    _is_idq_late: bool = field(default=False, init=False)
    _hole: str = field(default="missing block", init=False)

    def __post_init__(self) -> None:
        if not self.url.startswith(("grpc://", "grpc+tls://")):
            raise InputError(f"source.arrakis {self.url}: give an address such as grpc://HOST:PORT")
        if not find_spec("arrakis"):
            raise InputError("source.arrakis needs the arrakis extra: pip install '.[arrakis]' in the checkout")

    @property
    def ifo(self) -> str:
        return self.channel.partition(":")[0]

    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        now = gps_now()
        search_from = now if self.resume is None else self.resume
        first = max(search_from, now - round(self.max_lag / 2))
        self._idq = {flag: rule for flag, rule in self.vetoes.items() if isinstance(rule, IdqRule)}
        self._bits = {flag: rule for flag, rule in self.vetoes.items() if flag not in self._idq}
        vectors = [name for rule in (self.state, *self._bits.values()) if rule for name in rule.channels]
        log.info("following %s at %s", self.channel, self.url)
        deadline = math.inf
        self._faults, start = FaultTally(), min(first, now) - self.look_back
        with ExitStack() as stack:
            feed = stack.enter_context(closing(ArrakisFeed(self.url, self.channel, vectors, start, self.timeout)))
            idq = None
            if names := [name for rule in self._idq.values() for name in rule.channels]:
                idq = stack.enter_context(closing(ArrakisFeed(self.url, None, names, min(first, now), self.timeout)))
            while not finishing.is_set():
                if block := feed.poll():
                    if idq:
                        yield from self._idq_vetoes(idq, from_ns(block.stop_ns))
                    yield from self._take(block, search_from * RATE)
                    yield from self._faults.news()
                    # History, and the time that a start takes to read it, are no lag.
                    behind = (
                        gps_now() - max(block.stop_ns / NS_PER_SECOND, now)
                        if block.is_backlog
                        else time.time() - block.arrived
                    )
                    if behind > self.max_lag:
                        feed.skip_to_present()
                        self._hole = "fell behind"
                    deadline = time.monotonic() + self._usual / RATE + self.timeout
                elif (cursor := self._cursor) and time.monotonic() > deadline:
                    # Only a little is given up, in case the server is merely slow.
                    deadline = math.inf
                    yield from cursor.gap(cursor.now + self.flush * RATE, "late block")

    def _idq_vetoes(self, feed: ArrakisFeed, strain_reached: int) -> Iterator[Veto]:
        """Those that have come. A late one still flags the triggers within a second of it that are yet to be sent."""
        for _ in range(QUEUED_BLOCKS):
            if self._idq_reached > strain_reached or not (block := feed.poll(0)):
                break
            if block.stop_ns > (gps_now() + FURTHEST_AHEAD) * NS_PER_SECOND:
                continue
            start, self._idq_reached = from_ns(block.start_ns), from_ns(block.stop_ns)
            for flag, rule in self._idq.items():
                for span in rule.failures_in(start, self._idq_reached, self._vectors(block)):
                    yield Veto(ifo=self.ifo, start=span.start, stop=span.stop, flag=flag)
        if self._idq_on_time is None or self._idq_reached >= strain_reached:
            self._idq_on_time = strain_reached
        was_late, self._is_idq_late = self._is_idq_late, strain_reached - self._idq_on_time > _LATE_IDQ
        if self._is_idq_late and not was_late:
            log.warning("iDQ is missing or later than the strain, so triggers may lack its flag")

    def _vectors(self, block: Block) -> dict[str, NDArray]:
        """A masked value becomes NaN, which fails a vector's rule."""
        channels = block.channels.items()
        return {name: np.ma.filled(one.astype(float), np.nan) for name, one in channels if name != self.channel}

    def _take(self, block: Block, search_from: int) -> Iterator[Buffer]:
        cursor, start, stop = self._cursor, from_ns(block.start_ns), from_ns(block.stop_ns)
        if stop <= start or (cursor and stop <= cursor.now):
            self._faults.ignore(f"a block from GPS {start // RATE} is ignored, as the search is already past its time")
            return
        if start > (gps_now() + FURTHEST_AHEAD) * RATE:
            self._faults.ignore(
                f"a block from GPS {start // RATE} is ignored, as it is over an hour ahead of the clock"
            )
            return
        first, last = start // CELL * CELL, stop // CELL * CELL
        if cursor is None:
            cursor = self._cursor = Cursor(
                self.ifo, first if self.resume is None else min(first, search_from), search_from
            )
            yield from cursor.gap(first, "not running")
        yield from cursor.gap(first, self._hole)
        self._hole = "missing block"
        strain = block.channels[self.channel]
        rate = len(strain) * RATE / (stop - start)
        if (first, last) != (start, stop) or rate not in SAMPLE_RATES:
            self._faults.fault(f"a block's start, length or rate of {rate:g} Hz is wrong")
            yield from cursor.gap(min(last, first + self._usual), "malformed block")
            return
        self._faults.sound()
        self._usual, vectors = stop - start, self._vectors(block)
        for flag, rule in self._bits.items():
            for span in clipped(rule.failures_in(start, stop, vectors), cursor.now, stop):
                yield Veto(ifo=self.ifo, start=span.start, stop=span.stop, flag=flag)
        masked = BitRule(self.channel, forbidden=1).failures(start, stop, np.ma.getmaskarray(strain))
        gaps = [span._replace(label="masked data") for span in masked]
        if self.state:
            unfit = self.state.failures_in(start, stop, vectors)
            gaps += [part for span in complement(gaps, start, stop) for part in clipped(unfit, span.start, span.stop)]
        yield from cursor.strain(Span(start, stop), np.asarray(strain), gaps, block.arrived, self._faults.ignored)
