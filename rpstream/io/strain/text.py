"""Strain as text: an optional header, then one sample a line, with or without its time before it."""

import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.strain.channels import ChannelChoice
from rpstream.io.strain.names import detector_in, parse_name
from rpstream.io.strain.recording import SAMPLE_RATES, NotStrainError, Recording, Span, span_from, supported_rate
from rpstream.io.strain.timed import first_rows, spans_of_times
from rpstream.io.table import Line, filled_lines, parse_number, split_cells
from rpstream.io.text import MAX_LINE_CHARACTERS, open_text
from rpstream.noise.timeline import LARGEST_STRAIN

MAX_TEXT_SAMPLES = 2**28
"""Four times GWOSC's largest files, which hold 4096 s at 16384 Hz."""

_CHUNK_CHARACTERS = 2**18
_MOST_CHARACTERS_A_SAMPLE = 256  # on average, with blank lines and comments
_MOST_CELLS_OF_A_ROW = 3  # A date and a time of day may be two.
_LIKE_A_TIME = re.compile(r"#|\w{0,2}\d{6}")  # A "#" that is no comment is a spreadsheet's error.
_RATE = re.compile(r"(?<!\d)(\d{1,20}(?:\.\d{1,20})?)\s+samples\s+per\s+second", re.IGNORECASE)
_START = re.compile(r"starting\s+GPS\s+(\d{1,20}(?:\.\d{1,20})?)", re.IGNORECASE)
_DURATION = re.compile(r"duration\s+(\d{1,20}(?:\.\d{1,20})?)", re.IGNORECASE)
_DETECTOR = re.compile(r"\bfor\s+([A-Z]\d)\b", re.IGNORECASE)


def text_header(path: Path) -> str | None:
    """The lines above the first sample, or None if the file is not a column of numbers."""
    with open_text(path) as text:
        opening = text.read(_CHUNK_CHARACTERS)
    _require_short_lines(path, opening, 0)
    first = next((line.number for line in filled_lines(opening) if _numbers(line)), None)
    if first is None:
        return opening if _RATE.search(opening) else None
    first = next(line.number for line in filled_lines(opening) if line.number == first or _is_damaged_row(line))
    return "".join(line + "\n" for line in opening.split("\n")[: first - 1])


def _is_damaged_row(line: Line) -> bool:
    """A row with one bad cell must be reported, and not passed over as a title."""
    cells = split_cells(line.text)
    if line.is_comment or len(cells) > _MOST_CELLS_OF_A_ROW:
        return False
    is_strain = any(0 < abs(parse_number(cell) or 0) < LARGEST_STRAIN for cell in cells)
    return is_strain or bool(cells and _LIKE_A_TIME.match(cells[0]))


def _require_short_lines(path: Path, chunk: str, lines_above: int) -> None:
    # Any line that is too long covers one of these places, and the ones between need no look.
    for place in range(0, len(chunk), MAX_LINE_CHARACTERS):
        start, stop = chunk.rfind("\n", 0, place) + 1, chunk.find("\n", place)
        if (len(chunk) if stop < 0 else stop) - start > MAX_LINE_CHARACTERS:
            number = lines_above + chunk.count("\n", 0, start) + 1
            raise InputError(f"{path}: line {number} is over the limit of {MAX_LINE_CHARACTERS:,} characters")


def index_text(path: Path, header: str, choice: ChannelChoice) -> list[Recording]:
    """The header has the last word; a T050017 file name fills in what it lacks."""
    header_lines = header.count("\n")
    if _column_count(path, header_lines) == 2:
        if not choice.admits(ifo := _detector(path, header, choice)):
            return []
        rate_found, spans = spans_of_times(path, (rows[:, 0] for rows in _chunks(path, header_lines, 2)))
        return [Recording(path, ifo, None, rate_found, spans, partial(_TextReader, path, header_lines, 2, spans))]
    name = parse_name(path)
    start, duration, rate = (
        Fraction(match[1]) if (match := field.search(header)) else None for field in (_START, _DURATION, _RATE)
    )
    if name:
        start = Fraction(name.start) if start is None else start
        duration = duration or Fraction(name.duration)
    if start is None or not (rate or duration):
        raise InputError(
            f"{path}: no GPS start and sample rate: the file needs GWOSC's header, "
            "or a name such as H-H1_STRAIN-1126259446-32.txt"
        )
    if not choice.admits(ifo := _detector(path, header, choice)):
        return []
    length, most = 0, duration and duration * min(rate or SAMPLE_RATES[-1], SAMPLE_RATES[-1])
    if rate:
        supported_rate(str(path), float(rate))
    for chunk in _chunks(path, header_lines, 1):
        length += len(chunk)
        if most and length > most + _CHUNK_CHARACTERS:
            raise InputError(f"{path}: it holds over {length} samples, which is too many for {duration} s")
    if rate and duration and length != rate * duration:
        raise InputError(
            f"{path}: it holds {length} samples, but {duration} s at {rate} Hz are {rate * duration}"
            + "; it is truncated" * (length < rate * duration)
        )
    where = str(path) if rate else f"{path} ({length} samples in {duration} s; is it complete?)"
    sample_rate = supported_rate(where, float(rate or length / (duration or 1)))
    span = span_from(str(path), start, length, sample_rate)
    return [Recording(path, ifo, None, sample_rate, (span,), partial(_TextReader, path, header_lines, 1, (span,)))]


def _detector(path: Path, header: str, choice: ChannelChoice) -> str:
    stated = _DETECTOR.search(header)
    return choice.detector(path, stated[1].upper() if stated else detector_in(path.name) or detector_in(header))


def _column_count(path: Path, header_lines: int) -> int:
    """One line cannot tell: `0,1e-21` is also a number with a decimal comma."""
    with open_text(path) as text:
        lines = islice((one for one in filled_lines(text.read(_CHUNK_CHARACTERS)) if one.number > header_lines), 9)
    counts = [len(numbers) for line in lines if (numbers := _numbers(line))]
    count = sorted(counts)[len(counts) // 2] if counts else 1
    if count > 2:
        raise NotStrainError(
            f"{path}: not strain: it has {count} columns, not the strain alone or a time and the strain"
        )
    return count


class _TextReader:
    """Parses on from where the last read ended, and starts again only to go back."""

    def __init__(self, path: Path, header_lines: int, columns: int, spans: tuple[Span, ...]) -> None:
        self._read, self._offsets = partial(_chunks, path, header_lines, columns), first_rows(spans)
        self._rewind()

    def flags(self, span: int) -> list:
        return []

    def _rewind(self) -> None:
        self._chunks = (rows[:, -1] for rows in self._read())
        self._chunk = np.empty(0)
        self._chunk_start = 0

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
        first, last = first + self._offsets[span], last + self._offsets[span]
        if first < self._chunk_start:
            self._rewind()
        parts = [np.empty(0)]
        while True:
            if first < self._chunk_start + len(self._chunk):
                parts.append(self._chunk[max(first - self._chunk_start, 0) : last - self._chunk_start])
            if last <= self._chunk_start + len(self._chunk) or (following := next(self._chunks, None)) is None:
                return np.concatenate(parts)
            self._chunk_start += len(self._chunk)
            self._chunk = following


def _chunks(path: Path, header_lines: int, columns: int) -> Iterator[NDArray[np.float64]]:
    """Each is (row, column)."""
    lines_read, samples_read, characters_read = header_lines, 0, 0
    with open_text(path) as text:
        for _ in range(header_lines):
            text.readline(_CHUNK_CHARACTERS)
        while chunk := text.read(_CHUNK_CHARACTERS):
            chunk += text.readline(_CHUNK_CHARACTERS)
            _require_short_lines(path, chunk, lines_read)
            try:
                samples = _parse_quickly(chunk.removesuffix("\n").split("\n"), columns)
            except ValueError:
                samples = _parse_slowly(path, chunk, lines_read, columns)
            lines_read += chunk.count("\n")
            samples_read += len(samples)
            if samples_read > MAX_TEXT_SAMPLES:
                raise InputError(f"{path}: the text is over the limit of {MAX_TEXT_SAMPLES:,} samples")
            characters_read += len(chunk)
            if characters_read > _MOST_CHARACTERS_A_SAMPLE * samples_read + 4 * _CHUNK_CHARACTERS:
                raise InputError(f"{path}: not strain: it has only {samples_read:,} samples in {lines_read:,} lines")
            yield samples


def _parse_quickly(lines: list[str], columns: int) -> NDArray[np.float64]:
    cells = lines if columns == 1 else [line.replace(",", " ").split() for line in lines]
    return np.array(cells, dtype=float).reshape(len(lines), columns)


def _parse_slowly(path: Path, chunk: str, lines_above: int, columns: int) -> NDArray[np.float64]:
    rows = []
    for line in filled_lines(chunk.removesuffix("\x1a")):
        if not line.is_comment:
            if len(row := _numbers(line, columns)) != columns:
                wanted = "a number" if columns == 1 else "a time and a number"
                raise InputError(f"{path}: line {lines_above + line.number}: {line.text[:40]!r} is not {wanted}")
            rows.append(row)
    return np.array(rows, dtype=float).reshape(-1, columns)


def _numbers(line: Line, columns: int = 1) -> list[float]:
    """None at all, if the line has anything else. A line that could hold one number or two has `columns`."""
    whole = [line.text.strip(" \t,;\"'")]
    for cells in [whole] * (columns == 1) + [split_cells(line.text), whole[0].split()]:
        numbers = [number for cell in cells if (number := parse_number(cell)) is not None]
        if len(numbers) == len(cells) >= columns:
            return numbers
    return []
