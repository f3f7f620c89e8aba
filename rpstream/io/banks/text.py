"""Template banks as CSV or other text tables with a header row."""

import logging
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np

from rpstream.bank.templates import EXTRA_COLUMNS, MAX_BANK_ROWS, Bank
from rpstream.errors import InputError
from rpstream.io.banks.columns import (
    MASSES,
    TEXT_COLUMNS,
    checked_bank,
    locate_columns,
    standard_name,
)
from rpstream.io.table import COMMENT_MARKS, Line, Table, filled_lines, split_cells, table_lines
from rpstream.io.text import MAX_LINE_CHARACTERS, read_text

_HEADER_SEARCH_LINES = 1000
_UNIT = re.compile(r"\(.{0,40}?\)|\[.{0,40}?\]")

log = logging.getLogger(__name__)


def read_text_bank(path: Path) -> Bank:
    text = read_text(path)
    header = _find_header(path, filled_lines(text))
    lines = table_lines(path, text, MAX_BANK_ROWS + _HEADER_SEARCH_LINES)
    names = _names(lines[header])
    positions = locate_columns(path, names)
    if others := [name for position, name in enumerate(names) if name and position not in positions.values()]:
        log.info("%s: columns that are not used: %.200s", path, ", ".join(others))
    table = Table.parse(path, names, lines[header + 1 :])
    columns = {
        name: np.array(table.strings(position), dtype=str)
        if name in TEXT_COLUMNS
        else table.numbers(position, blank=0.0 if name == "f_lower" else EXTRA_COLUMNS.get(name))
        for name, position in positions.items()
    }
    return checked_bank(path, columns, table.line_numbers)


def _names(line: Line) -> list[str]:
    # NumPy writes the header as a comment.
    return split_cells(_UNIT.sub("", line.text[:MAX_LINE_CHARACTERS]).lstrip(" " + "".join(COMMENT_MARKS)))


def _find_header(path: Path, lines: Iterable[Line]) -> int:
    """The last line to name a mass: titles and comments above the header may name one too."""
    header = None
    for index, line in enumerate(islice(lines, _HEADER_SEARCH_LINES)):
        if any(standard_name(name) in MASSES for name in _names(line)):
            header = index
        elif header is not None and not line.is_comment:
            break
    if header is None:
        raise InputError(f"{path}: not a template bank: no header row names the columns mass1 and mass2")
    return header
