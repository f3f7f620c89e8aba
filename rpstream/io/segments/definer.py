"""Veto definers: which flags are vetoes, of what category, with what padding, and when."""

from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from igwn_segments import segment, segmentlist

from rpstream.errors import InputError
from rpstream.io.kinds import Kind, kind_of
from rpstream.io.ligolw import load_document
from rpstream.io.segments.flag import END_OF_TIME, Flag, gps_span
from rpstream.io.segments.xml import table_rows, whole_number
from rpstream.times import NS_PER_SECOND

_NUMBERS = ("version", "category", "start_time", "end_time", "start_pad", "end_pad")


@dataclass(frozen=True)
class Veto:
    """A row of a definer. Times are nanoseconds. Both pads are added, so a negative `start_pad` widens a segment."""

    ifo: str
    name: str
    version: int | None
    category: int
    valid: segment
    start_pad: int
    end_pad: int

    def __str__(self) -> str:
        return f"{self.ifo}:{self.name}" + f":{self.version}" * (self.version is not None)

    def is_for(self, flag: Flag) -> bool:
        """Given a flag of the same `spelling`. One that states no version stands for any."""
        return self.ifo in flag.ifos and (None in (self.version, flag.version) or self.version == flag.version)

    def applied_to(self, active: segmentlist) -> segmentlist:
        """Padded, and then cut to the span of validity, in PyCBC's order."""
        padded = ((start + self.start_pad, stop + self.end_pad) for start, stop in segmentlist(active).coalesce())
        kept = segmentlist(segment(start, stop) for start, stop in padded if start < stop)
        return kept.coalesce() & segmentlist([self.valid])


def spelling(name: str) -> str:
    """A flag's name as a file's name can hold it.

    >>> spelling("DMT-ETMY_ESD_DAC_OVERFLOW")
    'DMT_ETMY_ESD_DAC_OVERFLOW'
    """
    return name.strip().upper().replace("-", "_")


def read_definer(path: Path) -> list[Veto]:
    if (kind := kind_of(path)) is not Kind.XML:
        raise InputError(f"{path}: it is {kind}, not a LIGO_LW veto definer")
    rows = table_rows(
        path, load_document(path, ("ifo", "name", *_NUMBERS)), "veto_definer", ("ifo", "name", "category")
    )
    if not rows:
        raise InputError(f"{path}: it has no veto_definer table, or an empty one")
    vetoes = []
    for number, row in enumerate(rows, start=1):
        where = f"{path}: veto_definer table, row {number}"
        version, *numbers = (whole_number(row, name, where) for name in _NUMBERS)
        category, start, end, start_pad, end_pad = (one or 0 for one in numbers)
        valid = gps_span(Decimal(start), Decimal(end or END_OF_TIME), where)
        pads = start_pad * NS_PER_SECOND, end_pad * NS_PER_SECOND
        vetoes.append(Veto(str(row.ifo).strip(), str(row.name), version, category, valid, *pads))
    return vetoes
