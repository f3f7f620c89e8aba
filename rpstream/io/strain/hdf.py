"""Strain in HDF5, as GWOSC, gwpy and PyCBC write it."""

import re
from collections import defaultdict
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.frames.quality import OPEN_DATA_BITS, OPEN_DATA_BITS_SINCE, open_data_flags
from rpstream.io.hdf import as_text, datasets_in, open_hdf, read_dataset, require_stored
from rpstream.io.strain.channels import ChannelChoice, split_channel
from rpstream.io.strain.names import detector_in
from rpstream.io.strain.recording import (
    GPS_LIMIT,
    SAMPLE_RATES,
    NotStrainError,
    Recording,
    blank_absent_seconds,
    span_from,
    supported_rate,
)
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span

_GWOSC_STRAIN = "strain/Strain"
_GWOSC_MASK = "quality/simple/DQmask"
_GWOSC_BIT_NAMES = "quality/simple/DQShortnames"
_GWOSC_FLAGS = {  # each mask, the dataset that names its bits, and their usual names
    _GWOSC_MASK: (_GWOSC_BIT_NAMES, OPEN_DATA_BITS["DQMASK"]),
    "quality/injections/Injmask": ("quality/injections/InjShortnames", OPEN_DATA_BITS["INJMASK"]),
}
# The attributes for start and spacing: GWOSC's, gwpy's and PyCBC's.
_TIME_AXES = (("Xstart", "Xspacing"), ("x0", "dx"), ("start_time", "delta_t"))
# A GPS time or a count at the end of a name, or as a part of its path. The digit of a detector is neither.
_NUMBERING = re.compile(r"(?<![A-Z0-9])(?:[/_ -]?\d+(?:\.\d+)?)+(?=/|$)|(?<=[A-Z]\d)(?:[/_ -]\d+(?:\.\d+)?)+(?=/|$)")
_STRAIN_WORDS = re.compile("^[/_-]*(strain|data)$", re.IGNORECASE)
_COMPARED = 4096  # samples
_MOST_BITS = 62
_MOST_MASK_BYTES = 2**28  # A year has 2^25 seconds.

MAX_STRAIN_BYTES = 2**40
"""Of one dataset: three months at 16384 Hz."""


def index_hdf(path: Path, choice: ChannelChoice) -> list[Recording]:
    with open_hdf(path) as file:
        if _GWOSC_STRAIN in file:
            stated = as_text(_small(path, file, "meta/Detector", "")).upper()
            _masks(path, file)  # A fault in them must show before the search starts.
            return _unnamed(path, file[_GWOSC_STRAIN], stated, choice)
        datasets = {name: one for name, one in datasets_in(path, file).items() if _time_axis(one)}
        if not datasets:
            raise NotStrainError(
                f"{path}: not strain: it has neither {_GWOSC_STRAIN} nor a dataset with x0 and dx attributes"
            )
        named = {name: one for name, one in datasets.items() if choice.name and name == choice.name}
        channels, recordings = _by_channel(named or datasets), []
        for channel in list(channels):
            ifo, name = split_channel(channel)
            is_alone = len(channels) == 1 or (ifo and sum(other.startswith(ifo) for other in channels) == 1)
            if is_alone and (named or not (ifo and name)):
                recordings += [one for part in channels.pop(channel) for one in _unnamed(path, part, ifo, choice)]
        for channel in choice.among(path, list(channels), lambda channel: _fits(channels[channel][0])):
            ifo = choice.detector(path, split_channel(channel)[0])
            if choice.admits(ifo):
                recordings += [_recording(path, part, ifo, channel) for part in channels[channel]]
        return recordings


def _by_channel(datasets: dict[str, h5py.Dataset]) -> dict[str, list[h5py.Dataset]]:
    """The stretches of each channel. Datasets that disagree about the same time keep their own names."""
    alike = defaultdict(list)
    for name, dataset in datasets.items():
        alike[_channel(name, dataset)].append(name)
    channels: dict[str, list[h5py.Dataset]] = {}
    for channel, names in alike.items():
        parts, ifo = [datasets[name] for name in names], split_channel(channel)[0]
        if any(_disagree(*pair) for pair in pairwise(sorted(parts, key=lambda part: _time_axis(part) or ()))):
            channels |= {f"{ifo}:{name}" if ifo else name: [datasets[name]] for name in names}
        else:
            channels[channel] = parts
    return channels


def _channel(name: str, dataset: h5py.Dataset) -> str:
    """The one that gwpy recorded, or else the detector that the dataset's name has, or else that name."""
    labels = [label for key in ("channel", "name") if (label := as_text(dataset.attrs.get(key, "")))]
    if channel := next((label for label in labels if split_channel(label)[0]), None):
        return channel
    unnumbered = _NUMBERING.sub("", name)
    if split_channel(unnumbered)[0]:
        return unnumbered
    if ifo := next(filter(None, map(detector_in, [name, *labels])), None):
        return f"{ifo}:{_STRAIN_WORDS.sub('', re.sub(ifo, '', unnumbered, flags=re.IGNORECASE)).strip('/_- ')}"
    return labels[0] if labels else unnumbered


def _disagree(first: h5py.Dataset, second: h5py.Dataset) -> bool:
    """`second` starts no earlier."""
    (start, rate), (later, other_rate) = _time_axis(first) or (0, 0), _time_axis(second) or (0, 0)
    if first.ndim != 1 or second.ndim != 1 or not 0 <= (offset := (later - start) * rate) < len(first) - 0.5:
        return False
    shared = first[round(offset) : round(offset) + min(len(second), _COMPARED)]
    return rate != other_rate or not np.array_equal(shared, second[: len(shared)], equal_nan=True)


def _time_axis(dataset: h5py.Dataset) -> tuple[float, float] | None:
    """The GPS start and the sample rate."""
    attrs = dataset.attrs
    for start, spacing in _TIME_AXES:
        if start in attrs and spacing in attrs and as_text(attrs.get("xunit", "s")) == "s":
            step = float(attrs[spacing])
            return float(attrs[start]), 1 / step if step else 0.0
    return None


def _fits(dataset: h5py.Dataset) -> bool:
    axis = _time_axis(dataset)
    return axis is not None and axis[1] >= SAMPLE_RATES[0] and dataset.dtype.kind == "f"


def _unnamed(path: Path, dataset: h5py.Dataset, stated: str | None, choice: ChannelChoice) -> list[Recording]:
    ifo = choice.detector(path, stated or None)
    return [_recording(path, dataset, ifo, None)] if choice.admits(ifo) else []


def _recording(path: Path, dataset: h5py.Dataset, ifo: str, channel: str | None) -> Recording:
    where = f"{path}: {dataset.name.lstrip('/')}"
    if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 1 or dataset.dtype.kind != "f":
        raise InputError(f"{where}: it is not a one-dimensional array of floats")
    require_stored(path, dataset, MAX_STRAIN_BYTES)
    axis = _time_axis(dataset)
    if axis is None:
        raise InputError(f"{where}: the attribute Xstart or Xspacing is missing")
    rate = supported_rate(where, axis[1])
    span = span_from(where, axis[0], len(dataset), rate)
    open_reader = partial(_HdfReader, path, dataset.name, span.start, rate)
    return Recording(path, ifo, channel, rate, (span,), open_reader, dataset.name)


def _small(path: Path, file: h5py.File, name: str, default: object) -> Any:
    return read_dataset(path, file[name], _MOST_MASK_BYTES) if name in file else default


class _Mask(NamedTuple):
    """One of GWOSC's, with a value a second."""

    values: NDArray[np.int64]
    bit_names: list[str]  # empty if the file does not name them
    start: float | None  # GPS; None for that of the strain


def _masks(path: Path, file: h5py.File) -> dict[str, _Mask]:
    masks = {}
    for name, (names, _) in _GWOSC_FLAGS.items():
        if name in file:
            values, start = np.asarray(_small(path, file, name, ())), file[name].attrs.get("Xstart")
            if values.ndim != 1 or values.dtype.kind not in "iufb" or not 0 <= float(start or 0) < GPS_LIMIT:
                raise InputError(f"{path}: {name}: it is not a series of whole numbers from a GPS time")
            bit_names = [as_text(bit) for bit in np.ravel(_small(path, file, names, ()))[:_MOST_BITS]]
            bits = np.where(np.abs(values.astype(float)) < 2**53, values, 0).astype(np.int64)
            masks[name] = _Mask(bits, bit_names, None if start is None else float(start))
    return masks


class _HdfReader:
    """Opens the file for each read, so that it is never left locked."""

    def __init__(self, path: Path, dataset: str, start: int, rate: int) -> None:
        self._path, self._dataset, self._rate = path, dataset, rate
        self._present: NDArray = np.ones(0)
        self._start_in_mask = 0
        self._flags: list[Span] = []
        with open_hdf(path) as file:
            masks = _masks(path, file)
        for name, mask in masks.items():
            start_s = start / rate if mask.start is None else mask.start
            usual = _GWOSC_FLAGS[name][1] if start_s > OPEN_DATA_BITS_SINCE else ()
            first = round(start_s * RATE)
            self._flags += open_data_flags(mask.values, mask.bit_names or usual, first, first + len(mask.values) * RATE)
            if name == _GWOSC_MASK:
                self._present = mask.values >> (mask.bit_names.index("DATA") if "DATA" in mask.bit_names else 0) & 1
                self._start_in_mask = start - round(start_s * rate)

    def flags(self, span: int) -> list[Span]:
        return self._flags

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
        with open_hdf(self._path) as file:
            samples = file[self._dataset][first:last]
        blank_absent_seconds(samples, self._start_in_mask + first, self._rate, self._present)
        return samples
