"""Segwizard lists and PyCBC's gating files."""

import math
import re
from decimal import Decimal, InvalidOperation
from itertools import dropwhile
from pathlib import Path

from igwn_segments import segment, segmentlist

from rpstream.errors import InputError
from rpstream.io.segments.flag import END_OF_TIME, gps_span, nanoseconds, require_few
from rpstream.io.table import Line, Table, filled_lines, parse_number, split_cells

LONGEST_GATE = 3600
"""Seconds, for a half-width or a taper. A longer one is a time, in a file of another kind."""

_SEGMENT_COLUMNS = {2: ("start", "end"), 3: ("start", "end", "duration"), 4: ("index", "start", "end", "duration")}
_GATE_COLUMNS = ("time", "half-width", "taper")
_DURATION_ROUNDING = 1  # seconds
_STARTS_AS_NUMBER = re.compile(r"""[\s"',;|]*[-+.]?\d""")
_NAMES_A_COLUMN = re.compile(r"start|time|gps", re.IGNORECASE)


def parse_segments(path: Path, text: str) -> segmentlist:
    if not (lines := _rows(path, text)):
        return segmentlist()
    width = len(split_cells(lines[0].text.partition(" #")[0]))
    if width not in _SEGMENT_COLUMNS:
        raise InputError(
            f"{path}: line {lines[0].number} has {width} column{'s' * (width != 1)}; "
            "a segment list has start and end, or index, start, end and duration"
        )
    table = Table.parse(path, _SEGMENT_COLUMNS[width], lines)
    columns = {name: _exact(table, name) for name in table.names}
    spans = segmentlist()
    for row, (start, end) in enumerate(zip(columns["start"], columns["end"], strict=True)):
        where = f"{path}: line {table.line_numbers[row]}"
        spans.append(gps_span(start, end, where))
        if "duration" in columns and not _is_near(duration := columns["duration"][row], end - start):
            raise InputError(f"{where}: the duration, {duration:.12g}, is not the end less the start")
    return spans


def parse_gates(path: Path, text: str) -> segmentlist:
    """A row is a central time, the half-width that is zeroed, and the length of the taper on each side."""
    table = Table.parse(path, _GATE_COLUMNS, _rows(path, text))
    spans = segmentlist()
    for number, time, *widths in zip(table.line_numbers, *(_exact(table, name) for name in table.names), strict=True):
        if not (time.is_finite() and 0 <= time <= END_OF_TIME):
            raise InputError(f"{path}: line {number}, time: {time:.12g} is not a GPS time in seconds")
        for name, width in zip(_GATE_COLUMNS[1:], widths, strict=True):
            if not (width.is_finite() and 0 <= width <= LONGEST_GATE):
                raise InputError(f"{path}: line {number}, {name}: {width:.12g} is not between 0 and {LONGEST_GATE} s")
        reach = widths[0] + widths[1]
        spans.append(segment(nanoseconds(time - reach), nanoseconds(time + reach)))
    return spans


def _is_near(duration: Decimal, length: Decimal) -> bool:
    return math.isclose(duration, length, rel_tol=0, abs_tol=_DURATION_ROUNDING)


def _rows(path: Path, text: str) -> list[Line]:
    """Without comments, and without the titles and column names above the first row."""
    require_few(text.count("\n") - 1, path)
    # Segwizard's comments may also begin with a semicolon.
    lines = [line for line in filled_lines(text) if not (line.is_comment or re.match(r";(?!\s*\d)", line.text))]
    rows = list(dropwhile(_is_heading, lines))
    if lines and not rows and not _NAMES_A_COLUMN.search(lines[-1].text):
        raise InputError(f"{path}: line {lines[0].number}: {lines[0].text.strip()[:40]!r} is not a row of GPS times")
    return rows


def _is_heading(line: Line) -> bool:
    cells = split_cells(line.text)
    numbers = sum(parse_number(cell) is not None for cell in cells)
    return 2 * numbers < len(cells) and not _STARTS_AS_NUMBER.match(line.text)


def _exact(table: Table, name: str) -> list[Decimal]:
    """A float holds a GPS time only to 0.2 µs, so the digits themselves are read where they are plain."""
    column = table.names.index(name)
    values = []
    for cell, value in zip(table.strings(column), table.numbers(column).tolist(), strict=True):
        try:
            values.append(Decimal(cell.replace(",", ".")))
        except InvalidOperation:
            values.append(Decimal(repr(value)))
    return values
