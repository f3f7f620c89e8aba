"""A list of spans as a file gives it, and the checks that all formats share."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from igwn_segments import segment, segmentlist

from rpstream.errors import InputError
from rpstream.times import NS_PER_SECOND

MAX_SEGMENTS = 10**6
"""In one file."""

END_OF_TIME = 2**31 - 1
"""GPS seconds; the last that LAL can hold."""

TIME_COLUMNS = ("start_time", "start_time_ns", "end_time", "end_time_ns")

_OPEN_END = 10**10  # Lists that never end say 9999999999, or infinity.
_FLAG_NAME = re.compile(r"(?:((?:[A-Z]\d,?)+):)?(.*?)(?::(\d{1,9}))?", re.DOTALL)


@dataclass(frozen=True)
class Flag:
    """`active` is in GPS nanoseconds. `ifos` and `name` are empty, and `version` None, if the file does not say."""

    active: segmentlist
    ifos: frozenset[str] = frozenset()
    name: str = ""
    version: int | None = None

    def __str__(self) -> str:
        return f"{''.join(sorted(self.ifos))}:{self.name}" + f":{self.version}" * (self.version is not None)

    @classmethod
    def named(cls, full_name: str, active: segmentlist) -> "Flag":
        """
        >>> Flag.named("H1:DMT-ANALYSIS_READY:1", segmentlist())
        Flag(active=[], ifos=frozenset({'H1'}), name='DMT-ANALYSIS_READY', version=1)
        """
        match = _FLAG_NAME.fullmatch(full_name)
        assert match
        return cls(active, detectors_of(match[1] or ""), match[2], int(match[3]) if match[3] else None)


def detectors_of(text: str) -> frozenset[str]:
    """From a list such as "H1,L1" or "H1L1"."""
    return frozenset(re.findall(r"[A-Z]\d", text.upper()))


def nanoseconds(seconds: Decimal) -> int:
    return round(seconds * NS_PER_SECOND)


def gps_span(start: Decimal, stop: Decimal, where: str) -> segment:
    """Nanoseconds, from GPS seconds. `where` names the file and the row."""
    if not (start.is_finite() and 0 <= start <= END_OF_TIME):
        raise InputError(f"{where}: the start, {start:.12g}, is not a GPS time in seconds")
    if stop.is_nan() or (stop.is_finite() and stop > _OPEN_END):
        raise InputError(f"{where}: the end, {stop:.12g}, is not a GPS time in seconds")
    if stop < start:
        raise InputError(f"{where}: the end, {stop:.19g}, is before the start, {start:.19g}")
    return segment(nanoseconds(start), nanoseconds(min(stop, Decimal(END_OF_TIME))))


def split_spans(rows: Iterable[Sequence[int]], where: str) -> segmentlist:
    """From rows of `TIME_COLUMNS`."""
    return segmentlist(
        gps_span(start + Decimal(start_ns) / NS_PER_SECOND, end + Decimal(end_ns) / NS_PER_SECOND, f"{where}, row {n}")
        for n, (start, start_ns, end, end_ns) in enumerate(rows, start=1)
    )


def require_few(count: int, where: object) -> None:
    if count > MAX_SEGMENTS:
        raise InputError(f"{where}: it has {count:,} segments, over the limit of {MAX_SEGMENTS:,}")
