"""Template banks as CSV or other text tables with a header row."""

import re
from pathlib import Path

import numpy as np

from rpstream.bank.templates import EXTRA_COLUMNS, Bank
from rpstream.errors import InputError
from rpstream.io.banks.columns import (
    MASSES,
    TEXT_COLUMNS,
    checked_bank,
    locate_columns,
    require_row_limit,
    standard_name,
)
from rpstream.io.table import COMMENT_MARKS, Line, Table, filled_lines, split_cells
from rpstream.io.text import read_text

_HEADER_SEARCH_LINES = 1000
_UNIT = re.compile(r" *(\(.*?\)|\[.*?\])")


def read_text_bank(path: Path) -> Bank:
    text = read_text(path)
    require_row_limit(path, text.count("\n") - 1)
    lines = list(filled_lines(text))
    header = _find_header(path, lines)
    names = _names(lines[header])
    positions = locate_columns(path, names)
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
    return split_cells(_UNIT.sub("", line.text).lstrip(" " + "".join(COMMENT_MARKS)))


def _find_header(path: Path, lines: list[Line]) -> int:
    """The last line to name a mass: titles and comments above the header may name one too."""
    header = None
    for index, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        if any(standard_name(name) in MASSES for name in _names(line)):
            header = index
        elif header is not None and not line.is_comment:
            break
    if header is None:
        raise InputError(f"{path}: not a template bank: no header row names the columns mass1 and mass2")
    return header
