"""Strain that comes with a time for each sample: a NumPy file, or two columns of text."""

from collections.abc import Iterable
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.strain.channels import ChannelChoice
from rpstream.io.strain.recording import SAMPLE_RATES, NotStrainError, Recording, Span, span_from, supported_rate
from rpstream.io.text import one_line, reading

MAX_GAPS = 10**6

_ROWS_AT_ONCE = 2**20
_JITTER = 0.25  # of a sample, for times that were rounded


def spans_of_times(path: Path, chunks: Iterable[NDArray[np.float64]]) -> tuple[int, tuple[Span, ...]]:
    """The sample rate, and each run of samples. A time that skips ahead begins a new one."""
    where, rate, rows = f"{path}: the time column", 0, 0
    origin, last, breaks = 0.0, -1.0, [(0, 0)]  # each run's first row, and its place in samples
    for times in filter(len, chunks):
        if not rows:
            origin, rate = float(times[0]), _rate(where, times)
        with np.errstate(all="ignore"):
            exact = (times - origin) * rate
            steps = np.diff(places := np.rint(exact), prepend=last)
            faults = ~((np.abs(exact - places) < _JITTER) & (steps >= 1) & (places < 2**32 * rate))
        for row in np.flatnonzero(faults)[:1]:
            cause = "does not rise" if steps[row] < 1 else f"is not on the grid of {rate} Hz; has it too few digits?"
            raise InputError(f"{where}: sample {rows + row + 1}, at {times[row]:.15g} s, {cause}")
        breaks += [(rows + row, int(places[row])) for row in np.flatnonzero(steps > 1).tolist()]
        rows, last = rows + len(times), places[-1]
        if len(breaks) > MAX_GAPS:
            raise InputError(f"{where}: it is over the limit of {MAX_GAPS:,} gaps")
    # Anywhere else, the rows on both sides would show a wrong time up.
    for row, name in (1, "first"), (rows - 1, "last"):
        if row > 0 and any(row == first for first, _ in breaks):
            raise InputError(f"{where}: the {name} sample's time is far from all the others")
    start = span_from(str(path), origin, rows, rate).start
    ends = [row for row, _ in breaks[1:]] + [rows]
    return rate, tuple(
        Span(start + place, start + place + end - row) for (row, place), end in zip(breaks, ends, strict=True)
    )


def first_rows(spans: Iterable[Span]) -> list[int]:
    return [0, *accumulate(span.stop - span.start for span in spans)]


def index_numpy(path: Path, choice: ChannelChoice) -> list[Recording]:
    rows = _mapped(path)
    if not choice.admits(ifo := choice.detector(path, None)):
        return []
    chunks = (rows[first : first + _ROWS_AT_ONCE, 0].astype(float) for first in range(0, len(rows), _ROWS_AT_ONCE))
    rate, spans = spans_of_times(path, chunks)
    return [Recording(path, ifo, None, rate, spans, partial(_NumpyReader, path, spans))]


def _rate(where: str, times: NDArray[np.float64]) -> int:
    with np.errstate(all="ignore"):
        steps = np.diff(times)
        usual = np.median(steps) if len(steps) else np.nan
        if not 0 < usual < np.inf:
            raise InputError(f"{where}: it should rise evenly from one sample to the next; has it too few digits?")
        rate = 1 / np.mean(steps, where=np.abs(steps / usual - 1) < 0.5)
    nearest = min(SAMPLE_RATES, key=lambda supported: abs(supported - rate))
    return supported_rate(where, nearest if abs(rate / nearest - 1) < 1e-4 + 0.2 / len(times) else float(f"{rate:.5g}"))


def _mapped(path: Path) -> NDArray[np.floating]:
    try:
        with reading(path):
            rows = np.load(path, "r")
    except InputError:
        raise
    except Exception as error:  # NumPy's reader of headers raises many kinds.
        raise InputError(f"{path}: the NumPy file is truncated or damaged: {one_line(error)}") from error
    if rows.ndim != 2 or rows.shape[1] != 2 or rows.dtype.kind != "f":
        raise NotStrainError(f"{path}: not strain: it holds {rows.dtype} of shape {rows.shape}, not times and samples")
    return rows


class _NumpyReader:
    def __init__(self, path: Path, spans: tuple[Span, ...]) -> None:
        self._rows, self._offsets = _mapped(path), first_rows(spans)

    def flags(self, span: int) -> list:
        return []

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
        return self._rows[self._offsets[span] + first : self._offsets[span] + last, 1]
