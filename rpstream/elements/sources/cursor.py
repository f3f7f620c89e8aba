"""How far a live source has got. It only moves forwards."""

import logging
from collections.abc import Iterator

from numpy.typing import NDArray

from rpstream.elements.buffers import Gap, Strain
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, clipped, complement

log = logging.getLogger(__name__)


class Cursor:
    """Times are samples at RATE. What comes before `search_from` is backlog."""

    def __init__(self, ifo: str, now: int, search_from: int) -> None:
        self.now, self.search_from = now, search_from
        self._ifo = ifo
        self._complaint = ""

    def gap(self, stop: int, reason: str, detail: str = "") -> Iterator[Gap]:
        for first, last, _ in self._advance(stop):
            self.complain(reason, f"gap from GPS {first // RATE}: {detail or reason}")
            yield Gap(ifo=self._ifo, start=first, stop=last, reason=reason, backlog=last <= self.search_from)

    def strain(
        self, span: Span, samples: NDArray, gaps: list[Span], arrived: float | None, ignored: int
    ) -> Iterator[Strain | Gap]:
        """`samples` fill `span`. What is new of them is yielded, except within the disjoint `gaps`."""
        rate = len(samples) * RATE // (span.stop - span.start)
        for run in clipped(sorted(gaps + complement(sorted(gaps), *span[:2])), self.now, span.stop):
            if run.label:
                yield from self.gap(run.stop, run.label)
                continue
            self._complaint = ""
            for first, last, _ in self._advance(run.stop):
                low, high = ((edge - span.start) * rate // RATE for edge in (first, last))
                yield Strain(
                    ifo=self._ifo,
                    start=first,
                    rate=rate,
                    samples=samples[low:high].astype(float),
                    arrived=arrived,
                    backlog=last <= self.search_from,
                    frames_ignored=ignored,
                )

    def complain(self, kind: str, message: str) -> None:
        """Once for each run of the same fault."""
        if kind != self._complaint:
            log.warning("%s", message)
        self._complaint = kind

    def _advance(self, stop: int) -> Iterator[Span]:
        """In two steps if the backlog ends on the way."""
        for edge in (min(stop, self.search_from), stop):
            if edge > self.now:
                start, self.now = self.now, edge
                yield Span(start, edge)
