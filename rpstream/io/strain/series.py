"""Strain that is already in memory, as gwpy's or PyCBC's time series."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.strain.recording import Span, span_from, supported_rate


@dataclass
class SeriesArchive:
    """One detector's series of one rate, in order of time. Positions are samples since the GPS epoch."""

    ifo: str
    sample_rate: int
    segments: list[Span]
    pieces: list[NDArray[np.floating]]
    channel: str | None = None
    scale: float = 1.0  # Samples are multiplied by it.

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        samples = np.full(stop - start, np.nan)
        for span, piece in zip(self.segments, self.pieces, strict=True):
            if (low := max(start, span.start)) < (high := min(stop, span.stop)):
                samples[low - start : high - start] = piece[low - span.start : high - span.start]
        return samples * self.scale


def is_series(value: object) -> bool:
    return hasattr(value, "sample_rate") and (hasattr(value, "t0") or hasattr(value, "start_time"))


def detector_of(series: Any) -> str:
    """From the name of a gwpy series. PyCBC's have none."""
    for name in getattr(series, "channel", None), getattr(series, "name", None):
        if match := re.match(r"[A-Z]\d(?=:|$)", str(name)):
            return match[0]
    raise InputError('a time series does not name its detector: give a dict, such as {"H1": series}')


def series_archive(ifo: str, series: Iterable[Any]) -> SeriesArchive:
    parts = sorted((_part(ifo, one) for one in series), key=lambda part: part[1])
    if len(rates := {rate for rate, _, _ in parts}) != 1:
        raise InputError(f"{ifo}: give one or more time series of one sample rate, not {sorted(rates)}")
    spans: Sequence[Span] = [span for _, span, _ in parts]
    if any(earlier.stop > later.start for earlier, later in pairwise(spans)):
        raise InputError(f"{ifo}: its time series overlap")
    return SeriesArchive(ifo, rates.pop(), list(spans), [samples for _, _, samples in parts])


def _part(ifo: str, series: Any) -> tuple[int, Span, NDArray[np.floating]]:
    where = f"the time series of {ifo}"
    if not is_series(series):
        raise InputError(f"{where}: it is a {type(series).__name__}, not a gwpy or PyCBC TimeSeries")
    if hasattr(series, "t0"):
        samples, rate, start = series.value, series.sample_rate.to_value("Hz"), Fraction(series.t0.to_value("s"))
    else:
        samples, rate, start = series.numpy(), float(series.sample_rate), Fraction(float(series.start_time))
    if samples.dtype.kind != "f":
        raise InputError(f"{where}: its samples are {samples.dtype}, not real numbers")
    rate = supported_rate(where, rate)
    return rate, span_from(where, start, len(samples), rate), samples
