"""What every strain format reports about a file: one detector's samples, and how to get them."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.text import reading
from rpstream.noise.spans import Span as Flagged

SAMPLE_RATES = (1024, 2048, 4096, 8192, 16384)

GPS_LIMIT = 2**32
_GPS_ROUNDING = 1e-6
"""Seconds. A GPS time that has been a float64 is off by a few tenths of this."""

log = logging.getLogger(__name__)


class NotStrainError(InputError):
    """The file is sound, but holds something else."""


class Span(NamedTuple):
    """Sample indices since the GPS epoch; `stop` is excluded."""

    start: int
    stop: int


class Reader(Protocol):
    def __call__(self, span: int, first: int, last: int, /) -> NDArray[np.floating]:
        """Samples `first` up to `last` of the span with this number, counted from the span's start."""

    def flags(self, span: int) -> Sequence[Flagged]:
        """What the file says of the quality of the span that was last read."""


@dataclass(frozen=True)
class Recording:
    """One detector's strain in one file.

    `channel` is None where the format has no channels. `spans` are in order of time: one a frame, or one in
    all. `open` can be pickled; the reader that it returns may hold a handle and cached samples.
    """

    path: Path
    ifo: str
    channel: str | None
    sample_rate: int
    spans: tuple[Span, ...]
    open: Callable[[], Reader]
    selection: str = ""  # anything but the channel that decides which samples of the file are read
    _file_state: tuple[str, int, int] = field(init=False)

    def __post_init__(self) -> None:
        with reading(self.path):
            state = self.path.stat()
        object.__setattr__(self, "_file_state", (os.path.realpath(self.path), state.st_size, state.st_mtime_ns))

    @property
    def provenance(self) -> tuple[object, ...]:
        """It changes with the file, so that results that were kept for an earlier state are not used."""
        return *self._file_state, self.channel, self.selection

    @property
    def start(self) -> int:
        return self.spans[0].start

    @property
    def stop(self) -> int:
        return self.spans[-1].stop


def supported_rate(where: str, rate: float) -> int:
    for supported in SAMPLE_RATES:
        if math.isclose(rate, supported, rel_tol=1e-9):
            return supported
    raise InputError(
        f"{where}: the sample rate is {rate:.10g} Hz, but it must be a power of two "
        f"from {SAMPLE_RATES[0]} to {SAMPLE_RATES[-1]} Hz"
    )


def span_from(where: str, start: float | Fraction, length: int, rate: int) -> Span:
    """The span of `length` samples that begins at the sample nearest to GPS second `start`."""
    if not 0 <= start < GPS_LIMIT:
        raise InputError(f"{where}: the start, {float(min(start, 1e300)):g}, is not a GPS time")
    if length == 0:
        raise InputError(f"{where}: there are no samples")
    if start + length / rate > GPS_LIMIT:
        raise InputError(f"{where}: its {length:,} samples end beyond any GPS time")
    first = round(Fraction(start) * rate)
    shift = float(Fraction(first, rate) - Fraction(start))
    if abs(shift) > _GPS_ROUNDING:
        log.warning("%s: the start lies between samples; moving the data by %+.0f µs", where, 1e6 * shift)
    return Span(first, first + length)


def blank_absent_seconds(samples: NDArray[np.floating], start: int, rate: int, present: NDArray) -> None:
    """Set samples to NaN in each second for which `present` is false.

    `start` is the position of the first sample, counted from the first second of `present`.
    """
    first = max(start // rate, 0)
    last = max(-(-(start + len(samples)) // rate), 0)
    for second in first + np.flatnonzero(present[first:last] == 0):
        samples[max(second * rate - start, 0) : (second + 1) * rate - start] = np.nan
