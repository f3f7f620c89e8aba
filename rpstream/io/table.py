"""Columns of text, as programs and spreadsheets write them."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.text import MAX_LINE_CHARACTERS

COMMENT_MARKS = ("#", "%")

_FILLED = re.compile(r"""[^\s,;|"'][^\n]*""")  # from a line's first character that is no separator
_SEPARATORS = ";|\t,"
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?]|#+[,;\t])")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_DECIMAL_POINT = re.compile(r"\d\.\d")
# Typeset minus signs, Fortran's exponents and decimal commas.
_PLAIN_NUMBER = str.maketrans("−Dd,", "-ee.")


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        text = self.text.lstrip()
        # Skipping a row that starts with a spreadsheet's error would renumber all the rows below it.
        return text.startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(text)


def filled_lines(text: str) -> Iterator[Line]:
    """The lines that hold more than separators, numbered from 1."""
    number, counted = 1, 0
    for match in _FILLED.finditer(text):
        start = text.rfind("\n", 0, match.start()) + 1
        number, counted = number + text.count("\n", counted, start), match.end()
        yield Line(number, text[start : match.end()])


def table_lines(path: Path, text: str, most: int) -> list[Line]:
    """The filled lines of a file's text, which may have `most` lines, none of them too long."""
    if text.count("\n") > most:
        raise InputError(f"{path}: it is over the limit of {most:,} lines")
    lines = list(filled_lines(text))
    if long := next((line for line in lines if len(line.text) > MAX_LINE_CHARACTERS), None):
        raise InputError(f"{path}: line {long.number} is over the limit of {MAX_LINE_CHARACTERS:,} characters")
    return lines


def split_cells(line: str, separators: str = _SEPARATORS) -> list[str]:
    """Split at the line's separator, without empty cells at the end.

    The comma is tried late, because beside another separator it is a decimal mark.
    """
    separator = next((mark for mark in separators if mark in line), None)
    if separator is None:
        return [cell.strip("\"'") for cell in line.split()]
    quoted = '"' in line and len(line) < csv.field_size_limit()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if quoted else None
    # Tabs sometimes only pad another separator.
    padding = ",'" if separator == "\t" else "'"
    cells = [cell.strip().strip(padding) for cell in cells or line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_number(cell: str, has_decimal_points: bool = False) -> float | None:
    """A comma is a decimal mark, unless it may mark thousands in a file that `has_decimal_points`.

    >>> parse_number("1,5D-3"), parse_number("mass1")
    (0.0015, None)
    """
    if has_decimal_points and _MAYBE_THOUSANDS.fullmatch(cell):
        return None
    try:
        return float(cell.translate(_PLAIN_NUMBER))
    except ValueError:
        return None


@dataclass(frozen=True)
class Table:
    """Rows of equal length, each with the number of its line in the file."""

    path: Path
    names: Sequence[str]
    rows: list[list[str]]
    line_numbers: list[int]
    has_decimal_points: bool

    @classmethod
    def parse(cls, path: Path, names: Sequence[str], lines: Sequence[Line]) -> Self:
        lines = [line for line in lines if not line.is_comment]
        rows = [_row(path, names, line) for line in lines]
        has_decimal_points = any(_DECIMAL_POINT.search(line.text) for line in lines)
        return cls(path, names, rows, [line.number for line in lines], has_decimal_points)

    def strings(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(self, column: int, blank: float | None = None) -> NDArray[np.float64]:
        """An empty cell is an error unless `blank` gives its value."""
        cells = self.strings(column)
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            values = [parse_number(cell, self.has_decimal_points) if cell else blank for cell in cells]
        if None in values:
            row = values.index(None)
            cause = f"{cells[row][:40]!r} is not a number" if cells[row] else "the value is missing"
            raise InputError(f"{self.path}: line {self.line_numbers[row]}, {self.names[column]}: {cause}")
        return np.array(values)


def _row(path: Path, names: Sequence[str], line: Line) -> list[str]:
    text = line.text.partition(" #")[0]
    cells = split_cells(text)
    if len(cells) == len(names):
        return cells
    # A cell may hold another separator, and columns lined up by hand mix spaces and runs of tabs.
    for separator in (",", ""):
        if len(other_cells := split_cells(text, separator)) == len(names):
            return other_cells
    if len(cells) < len(names) <= 1 + max(map(text.count, _SEPARATORS)):
        return cells + [""] * (len(names) - len(cells))
    raise InputError(
        f"{path}: line {line.number} has {len(cells)} column{'s' * (len(cells) != 1)}, "
        f"not {len(names)} ({', '.join(names)[:120]})"
    )
