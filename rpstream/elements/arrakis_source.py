"""The live source that follows an Arrakis server, and turns every fault into a declared gap."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from importlib.util import find_spec
from threading import Event

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import Gap, Strain, Veto
from rpstream.elements.state_vector import BitRule
from rpstream.errors import InputError
from rpstream.io.arrakis_feed import ArrakisFeed, Block
from rpstream.io.recording import SAMPLE_RATES
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, clipped, complement, from_ns
from rpstream.noise.timeline import CELL
from rpstream.stream.element import Buffer, Source

log = logging.getLogger(__name__)


@dataclass
class ArrakisSource(Source):
    """The fields mean what they do in `FrameSource`."""

    url: str
    channel: str
    state: BitRule | None
    vetoes: dict[str, BitRule]
    timeout: float
    look_back: int
    flush: int
    resume: int = 0
    max_lag: float = 120
    _cursor: int = field(default=0, init=False)  # in samples, as is the next
    _search_from: int = field(default=0, init=False)
    _rate: int = field(default=0, init=False)
    _ignored: int = field(default=0, init=False)
    _last_gap: str = field(default="", init=False)

    def __post_init__(self) -> None:
        if not self.url.startswith(("grpc://", "grpc+tls://")):
            raise InputError(f"source.arrakis {self.url}: give an address such as grpc://HOST:PORT")
        if not find_spec("arrakis"):
            raise InputError("source.arrakis needs the arrakis extra: pip install 'rpstream[arrakis]'")

    @property
    def ifo(self) -> str:
        return self.channel.partition(":")[0]

    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        now = _gps_now()
        first = max(self.resume, now - round(self.max_lag / 2)) if self.resume else now
        self._search_from = (self.resume or now) * RATE
        vectors = [rule.channel for rule in (self.state, *self.vetoes.values()) if rule]
        log.info("following %s at %s", self.channel, self.url)
        deadline = math.inf
        with closing(ArrakisFeed(self.url, self.channel, vectors, min(first, now) - self.look_back)) as feed:
            while not finishing.is_set():
                if block := feed.poll():
                    yield from self._take(block)
                    deadline = time.monotonic() + (block.stop_ns - block.start_ns) / 1e9 + self.timeout
                elif self._cursor and time.monotonic() > deadline:
                    # Only a little is given up, in case the server is merely slow.
                    deadline = math.inf
                    yield from self._gap(self._cursor + self.flush * RATE, "late block")

    def _take(self, block: Block) -> Iterator[Buffer]:
        start, stop = from_ns(block.start_ns), from_ns(block.stop_ns)
        if stop <= max(start, self._cursor):
            self._ignored += 1
            return
        if not self._cursor:
            self._cursor = min(start // CELL * CELL, self.resume * RATE or start // CELL * CELL)
            yield from self._gap(start, "not running")
        yield from self._gap(start, "missing block")
        strain = block.channels[self.channel]
        rate = len(strain) * RATE / (stop - start)
        if start % CELL or stop % CELL or rate not in ([self._rate] if self._rate else SAMPLE_RATES):
            yield from self._gap(stop, "malformed block")
            return
        self._rate = round(rate)
        for flag, rule in self.vetoes.items():
            for span in clipped(rule.failures(start, stop, _vector(block, rule)), self._cursor, stop):
                yield Veto(ifo=self.ifo, start=span.start, stop=span.stop, flag=flag)
        masked = BitRule(self.channel, forbidden=1).failures(start, stop, np.ma.getmaskarray(strain))
        gaps = [span._replace(label="masked data") for span in masked]
        if self.state:
            unfit = self.state.failures(start, stop, _vector(block, self.state))
            gaps += [part for span in complement(gaps, start, stop) for part in clipped(unfit, span.start, span.stop)]
        spans = sorted(gaps + complement(sorted(gaps), start, stop))
        for span in clipped(spans, self._cursor, stop):
            if span.label:
                yield from self._gap(span.stop, span.label)
                continue
            self._last_gap = ""
            for first, last, _ in self._advance(span.stop):
                low, high = ((edge - start) * self._rate // RATE for edge in (first, last))
                yield Strain(
                    ifo=self.ifo,
                    start=first,
                    rate=self._rate,
                    samples=np.array(strain[low:high], np.float64),
                    arrived=block.arrived,
                    backlog=last <= self._search_from,
                    frames_ignored=self._ignored,
                )

    def _gap(self, stop: int, reason: str) -> Iterator[Gap]:
        for first, last, _ in self._advance(stop // CELL * CELL):
            if reason != self._last_gap:
                log.warning("gap from GPS %d: %s", first // RATE, reason)
            self._last_gap = reason
            yield Gap(ifo=self.ifo, start=first, stop=last, reason=reason, backlog=last <= self._search_from)

    def _advance(self, stop: int) -> Iterator[Span]:
        """Move the cursor, in two steps if the backlog ends on the way."""
        for edge in (min(stop, self._search_from), stop):
            if edge > self._cursor:
                start, self._cursor = self._cursor, edge
                yield Span(start, edge)


def _vector(block: Block, rule: BitRule) -> NDArray | None:
    """A masked value becomes NaN, which fails every rule."""
    samples = block.channels.get(rule.channel)
    return None if samples is None else np.ma.filled(samples.astype(float), np.nan)


def _gps_now() -> int:
    from lal import GPSTimeNow

    return int(GPSTimeNow())
