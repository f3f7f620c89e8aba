"""Archived strain in GWF frame files."""

from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.channels import ChannelChoice, split_channel
from rpstream.io.gwf import NS_PER_SECOND, Extent, FrameFile
from rpstream.io.recording import SAMPLE_RATES, Recording, blank_absent_seconds, span_from, supported_rate


def index_frames(path: Path, choice: ChannelChoice) -> list[Recording]:
    file = FrameFile(path)
    extents = cache(file.extents)

    def fits(channel: str) -> bool:
        return any(one.dtype.kind == "f" and one.sample_rate >= SAMPLE_RATES[0] for one in extents(channel))

    return [
        _recording(path, choice.detector(path, split_channel(channel)[0]), channel, extents(channel))
        for channel in choice.among(path, file.channels, fits)
        if extents(channel)
    ]


def _recording(path: Path, ifo: str, channel: str, extents: list[Extent]) -> Recording:
    where = f"{path}: channel {channel}"
    rates = {supported_rate(where, extent.sample_rate) for extent in extents}
    if len(rates) > 1:
        raise InputError(f"{where}: the sample rate changes within the file")
    if extents[0].dtype.kind != "f":
        raise InputError(f"{where}: it holds integers, not strain")
    (rate,) = rates
    spans = tuple(
        span_from(where, Fraction(one.start_ns, NS_PER_SECOND), one.length, rate) for one in extents
    )
    return Recording(path, ifo, channel, rate, spans, partial(_FrameReader, path, channel, extents))


class _FrameReader:
    """Keeps the frame last read, since a frame can only be decompressed whole."""

    def __init__(self, path: Path, channel: str, extents: list[Extent]) -> None:
        self._file = FrameFile(path)
        self._channel = channel
        self._extents = extents
        # GWOSC names its 1 Hz quality mask after the strain.
        self._mask_channel = channel.removesuffix("STRAIN") + "DQMASK"
        self._masks = {mask.frame: mask for mask in self._file.extents(self._mask_channel)}
        self._frames: dict[int, NDArray] = {}

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
        if span not in self._frames:
            self._frames.clear()
            self._frames[span] = self._decode(self._extents[span])
        return self._frames[span][first:last]

    def _decode(self, extent: Extent) -> NDArray[np.floating]:
        samples = self._file.samples(self._channel, extent)
        if len(samples) != extent.length:
            raise InputError(f"{self._file.path}: the file changed while it was being searched")
        mask = self._masks.get(extent.frame)
        if mask and mask.sample_rate == 1:
            present = self._file.samples(self._mask_channel, mask).astype(np.int64) & 1  # Bit 0 is DATA.
            rate = round(extent.sample_rate)
            start = round((extent.start_ns - mask.start_ns) * rate / NS_PER_SECOND)
            blank_absent_seconds(samples, start, rate, present)
        return samples
