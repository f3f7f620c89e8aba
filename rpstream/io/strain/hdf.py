"""Strain in HDF5, as GWOSC, gwpy and PyCBC write it."""

import re
from collections import defaultdict
from functools import partial
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.frames.quality import OPEN_DATA_BITS, OPEN_DATA_BITS_SINCE, open_data_flags
from rpstream.io.hdf import as_text, open_hdf
from rpstream.io.strain.channels import ChannelChoice, split_channel
from rpstream.io.strain.names import detector_in
from rpstream.io.strain.recording import (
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


def index_hdf(path: Path, choice: ChannelChoice) -> list[Recording]:
    with open_hdf(path) as file:
        if _GWOSC_STRAIN in file:
            stated = as_text(file["meta/Detector"][()]).upper() if "meta/Detector" in file else None
            return _unnamed(path, file[_GWOSC_STRAIN], stated, choice)
        datasets = _time_series(file)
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
            recordings += [_recording(path, part, ifo, channel) for part in channels[channel]]
        return recordings


def _time_series(file: h5py.File) -> dict[str, h5py.Dataset]:
    series: dict[str, h5py.Dataset] = {}

    def collect(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and _time_axis(item):
            series[as_text(name)] = item

    file.visititems(collect)
    return series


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
    axis = _time_axis(dataset)
    if axis is None:
        raise InputError(f"{where}: the attribute Xstart or Xspacing is missing")
    rate = supported_rate(where, axis[1])
    span = span_from(where, axis[0], len(dataset), rate)
    open_reader = partial(_HdfReader, path, dataset.name, span.start, rate)
    return Recording(path, ifo, channel, rate, (span,), open_reader, dataset.name)


class _HdfReader:
    """Opens the file for each read, so that it is never left locked."""

    def __init__(self, path: Path, dataset: str, start: int, rate: int) -> None:
        self._path, self._dataset, self._rate = path, dataset, rate
        self._present: NDArray = np.ones(0)
        self._start_in_mask = 0
        self._flags: list[Span] = []
        with open_hdf(path) as file:
            for name, (names, usual) in _GWOSC_FLAGS.items():
                if name in file and (names in file or start > OPEN_DATA_BITS_SINCE * rate):
                    first = round(float(file[name].attrs.get("Xstart", start / rate)) * RATE)
                    labels, values = [as_text(label) for label in file.get(names, usual)], file[name][()]
                    self._flags += open_data_flags(values, labels, first, first + len(values) * RATE)
            if _GWOSC_MASK in file:
                mask = file[_GWOSC_MASK]
                bits = [as_text(name) for name in file.get(_GWOSC_BIT_NAMES, ())]
                self._present = mask[()].astype(np.int64) >> (bits.index("DATA") if "DATA" in bits else 0) & 1
                self._start_in_mask = start - round(float(mask.attrs.get("Xstart", start / rate)) * rate)

    def flags(self, span: int) -> list[Span]:
        return self._flags

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
        with open_hdf(self._path) as file:
            samples = file[self._dataset][first:last]
        blank_absent_seconds(samples, self._start_in_mask + first, self._rate, self._present)
        return samples
