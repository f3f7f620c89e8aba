"""Labelled spans of time, in samples at RATE since the GPS epoch."""

from collections.abc import Iterable
from typing import NamedTuple

from rpstream.noise.conditioning import RATE
from rpstream.times import NS_PER_SECOND

FOR_EVER = 2**62
"""Beyond any time, in samples or in nanoseconds."""


class Span(NamedTuple):
    start: int
    stop: int
    label: str = ""


def clipped(spans: Iterable[Span], start: int, stop: int) -> list[Span]:
    return [
        Span(max(span.start, start), min(span.stop, stop), span.label)
        for span in spans
        if max(span.start, start) < min(span.stop, stop)
    ]


def complement(spans: Iterable[Span], start: int, stop: int) -> list[Span]:
    """What sorted, disjoint `spans` leave of `start` to `stop`."""
    edges = [start, *(edge for span in clipped(spans, start, stop) for edge in span[:2]), stop]
    return [Span(first, last) for first, last in zip(edges[::2], edges[1::2], strict=True) if first < last]


def filled(spans: list[Span], others: Iterable[Span], start: int, stop: int) -> list[Span]:
    """Sorted, disjoint `spans`, and the parts of `others` that they leave free, from `start` to `stop`."""
    spans = clipped(spans, start, stop)
    for other in clipped(others, start, stop):
        spans = sorted(spans + [part._replace(label=other.label) for part in complement(spans, *other[:2])])
    return spans


def extend(spans: list[Span], span: Span) -> None:
    """Append, joining the last span if the new one continues it."""
    if spans and (spans[-1].stop, spans[-1].label) == (span.start, span.label):
        span = span._replace(start=spans.pop().start)
    spans.append(span)


def to_ns(sample: int) -> int:
    return (sample * NS_PER_SECOND + RATE // 2) // RATE


def from_ns(nanoseconds: int) -> int:
    return (nanoseconds * RATE + NS_PER_SECOND // 2) // NS_PER_SECOND
