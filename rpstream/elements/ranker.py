"""The ranker: sums each cluster's odds over the whole bank."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from rpstream.elements.buffers import Searched
from rpstream.ranking.odds import down_ranked, summed_over_bank
from rpstream.ranking.triggers import NO_TRIGGERS, joined, strongest
from rpstream.stream.element import Buffer, Element

LEAST_SUMMED = 20_000
"""Triggers a second that reach the ranker however low the cap is, so that the cap does not change events."""


@dataclass
class Ranker(Element):
    trigger_limit: int

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, Searched):
            vetoes = buffer.coverage.vetoes
            triggers = down_ranked(buffer.triggers, vetoes)
            contenders = down_ranked(joined(buffer.contenders or [NO_TRIGGERS]), vetoes)
            ranks, contenders["ranking_snr"] = summed_over_bank(triggers, contenders)
            kept = strongest(triggers | {"ranking_snr": ranks}, self.trigger_limit)
            dropped = buffer.dropped + len(ranks) - len(kept["snr"])
            buffer = replace(
                buffer, triggers=kept, dropped=dropped, contenders=[contenders] if buffer.contenders else []
            )
        yield buffer
