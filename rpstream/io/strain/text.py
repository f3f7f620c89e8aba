"""Strain as GWOSC text: an optional header, then one sample a line."""

import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.strain.channels import ChannelChoice
from rpstream.io.strain.names import detector_in, parse_name
from rpstream.io.strain.recording import Recording, span_from, supported_rate
from rpstream.io.table import Line, filled_lines, parse_number
from rpstream.io.text import open_text

MAX_TEXT_SAMPLES = 2**28
"""Four times GWOSC's largest files, which hold 4096 s at 16384 Hz."""

_CHUNK_CHARACTERS = 2**18
_RATE = re.compile(r"(\d+(?:\.\d+)?)\s+samples\s+per\s+second", re.IGNORECASE)
_START = re.compile(r"starting\s+GPS\s+(\d+(?:\.\d+)?)", re.IGNORECASE)
_DURATION = re.compile(r"duration\s+(\d+(?:\.\d+)?)", re.IGNORECASE)
_DETECTOR = re.compile(r"\bfor\s+([A-Z]\d)\b", re.IGNORECASE)


def text_header(path: Path) -> str | None:
    """The lines above the first sample, or None if the file is not a column of numbers."""
    with open_text(path) as text:
        opening = text.read(_CHUNK_CHARACTERS)
    first = next((line.number for line in filled_lines(opening) if _sample(line) is not None), None)
    if first is None:
        return opening if _RATE.search(opening) else None
    return "".join(line + "\n" for line in opening.split("\n")[: first - 1])


def index_text(path: Path, header: str, choice: ChannelChoice) -> list[Recording]:
    """The header has the last word; a T050017 file name fills in what it lacks."""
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
    stated = _DETECTOR.search(header)
    ifo = choice.detector(path, stated[1].upper() if stated else detector_in(path.name) or detector_in(header))
    if not choice.admits(ifo):
        return []
    header_lines = header.count("\n")
    length = sum(map(len, _chunks(path, header_lines)))
    if rate and duration and length != rate * duration:
        raise InputError(
            f"{path}: it holds {length} samples, but {duration} s at {rate} Hz are {rate * duration}"
            + "; it is truncated" * (length < rate * duration)
        )
    where = str(path) if rate else f"{path} ({length} samples in {duration} s; is it complete?)"
    sample_rate = supported_rate(where, float(rate or length / (duration or 1)))
    span = span_from(str(path), start, length, sample_rate)
    return [Recording(path, ifo, None, sample_rate, (span,), partial(_TextReader, path, header_lines))]


class _TextReader:
    """Parses on from where the last read ended, and starts again only to go back."""

    def __init__(self, path: Path, header_lines: int) -> None:
        self._path, self._header_lines = path, header_lines
        self._rewind()

    def flags(self, span: int) -> list:
        return []

    def _rewind(self) -> None:
        self._chunks = _chunks(self._path, self._header_lines)
        self._chunk = np.empty(0)
        self._chunk_start = 0

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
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


def _chunks(path: Path, header_lines: int) -> Iterator[NDArray[np.float64]]:
    lines_read, samples_read = header_lines, 0
    with open_text(path) as text:
        for _ in range(header_lines):
            text.readline()
        while chunk := text.read(_CHUNK_CHARACTERS):
            chunk += text.readline(_CHUNK_CHARACTERS)
            try:
                samples = np.array(chunk.removesuffix("\n").split("\n"), dtype=float)
            except ValueError:
                samples = _parse_slowly(path, chunk, lines_read)
            lines_read += chunk.count("\n")
            samples_read += len(samples)
            if samples_read > MAX_TEXT_SAMPLES:
                raise InputError(f"{path}: the text is over the limit of {MAX_TEXT_SAMPLES:,} samples")
            yield samples


def _parse_slowly(path: Path, chunk: str, lines_above: int) -> NDArray[np.float64]:
    samples = []
    for line in filled_lines(chunk.removesuffix("\x1a")):
        if not line.is_comment:
            if (sample := _sample(line)) is None:
                raise InputError(f"{path}: line {lines_above + line.number}: {line.text[:40]!r} is not a number")
            samples.append(sample)
    return np.array(samples, dtype=float)


def _sample(line: Line) -> float | None:
    return parse_number(line.text.strip(" \t,;\"'"))
