"""The collector: joins the lanes' peaks, in order, with what the whitener said of their stride."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from rpstream.elements.buffers import (
    Coverage,
    NewFactors,
    Peaks,
    Searched,
    SourceAlarm,
    Surroundings,
    TemplateTraits,
    Whitened,
    WhitenedHistory,
)
from rpstream.ranking.triggers import joined, strongest
from rpstream.stream.element import Buffer, Element

FROM_WHITENER = (NewFactors, TemplateTraits, WhitenedHistory, Surroundings, Whitened, Coverage, SourceAlarm)
"""These come straight from the whitener, and so ahead of the lanes."""


@dataclass
class Collector(Element):
    lanes: int
    trigger_limit: int
    _ahead: deque[Buffer] = field(default_factory=deque, init=False, repr=False)
    _arrived: dict[int, list[Peaks]] = field(default_factory=lambda: defaultdict(list), init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, Peaks):
            self._arrived[buffer.start].append(buffer)
        else:
            self._ahead.append(buffer)
        while self._ahead:
            oldest = self._ahead[0]
            if isinstance(oldest, Coverage):
                if len(self._arrived[oldest.start]) < self.lanes:
                    return
                oldest = self._joined(oldest, self._arrived.pop(oldest.start))
            self._ahead.popleft()
            yield oldest

    def _joined(self, coverage: Coverage, shares: list[Peaks]) -> Searched:
        found = joined([share.triggers for share in shares])
        kept = strongest(found, self.trigger_limit, "snr")
        return Searched(
            **coverage.stamp,
            coverage=coverage,
            triggers=kept,
            dropped=sum(share.dropped for share in shares) + len(found["snr"]) - len(kept["snr"]),
            flooded=sum(share.flooded for share in shares),
            flood_threshold=max(share.flood_threshold for share in shares),
            lost=sorted((lane for share in shares for lane in share.lost), key=lambda lane: lane["lane"]),
        )
