"""Archived strain in GWF frame files."""

from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.frames.gwf import FrameFile
from rpstream.io.frames.quality import OPEN_DATA_BITS, OPEN_DATA_BITS_SINCE, IdqRule, open_data_flags
from rpstream.io.strain.channels import ChannelChoice, split_channel
from rpstream.io.strain.recording import SAMPLE_RATES, Recording, blank_absent_seconds, span_from, supported_rate
from rpstream.io.strain.state_vector import apply_state_vector
from rpstream.noise.spans import Span, from_ns
from rpstream.times import NS_PER_SECOND


def index_frames(path: Path, choice: ChannelChoice) -> list[Recording]:
    file = FrameFile(path)
    chosen = choice.among(path, file.channels, partial(_fits, file))
    ifos = {channel: choice.detector(path, split_channel(channel)[0]) for channel in chosen}
    recordings = (_recording(file, ifo, name, choice.heed_state) for name, ifo in ifos.items() if choice.admits(ifo))
    return [recording for recording in recordings if recording]


def _fits(file: FrameFile, channel: str) -> bool:
    _, first = next(file.frames(channel), (0, None))
    return first is not None and first.samples.dtype.kind == "f" and first.sample_rate >= SAMPLE_RATES[0]


def _recording(file: FrameFile, ifo: str, channel: str, heed_state: bool) -> Recording | None:
    where = f"{file.path}: channel {channel}"
    rates, spans = set(), {}
    for frame, series in file.frames(channel):
        if series.samples.dtype.kind != "f":
            raise InputError(f"{where}: it holds integers, not strain")
        rate = supported_rate(where, series.sample_rate)
        rates.add(rate)
        spans[frame] = span_from(where, Fraction(series.start_ns, NS_PER_SECOND), len(series.samples), rate)
    if len(rates) > 1:
        raise InputError(f"{where}: the sample rate changes within the file")
    if not spans:
        return None
    open_reader = partial(_FrameReader, file.path, channel, tuple(spans), heed_state)
    selection = "" if heed_state else "in any state"
    return Recording(file.path, ifo, channel, rates.pop(), tuple(spans.values()), open_reader, selection)


class _FrameReader:
    """Keeps the frame last read, since a frame can only be decompressed whole."""

    def __init__(self, path: Path, channel: str, frame_of_span: tuple[int, ...], heed_state: bool) -> None:
        self._file = FrameFile(path)
        self._channel, self._heed_state = channel, heed_state
        self._frame_of_span = frame_of_span
        self._decoded: dict[int, NDArray] = {}
        self._flags: list[Span] = []

    def flags(self, span: int) -> list[Span]:
        return self._flags

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
        if span not in self._decoded:
            self._decoded.clear()
            self._decoded[span] = self._decode(self._frame_of_span[span])
        return self._decoded[span][first:last]

    def _decode(self, frame: int) -> NDArray[np.floating]:
        strain = self._file.read(self._channel, frame)
        if strain is None:
            return np.empty(0)
        start, stop = from_ns(strain.start_ns), from_ns(strain.stop_ns)
        idq = IdqRule.usual(self._channel[:2])
        vectors = {name: one.samples for name in idq.channels if (one := self._file.read(name, frame))}
        self._flags = idq.failures_in(start, stop, vectors)
        if self._heed_state:
            self._flags += apply_state_vector(self._file, frame, self._channel, strain)
        # GWOSC names its 1 Hz masks after the strain. Bit 0 of the first is DATA.
        for suffix, names in OPEN_DATA_BITS.items():
            mask = self._file.read(self._channel.removesuffix("STRAIN") + suffix, frame)
            if mask and mask.sample_rate == 1:
                bits = np.nan_to_num(mask.samples).astype(np.int64)
                if suffix == "DQMASK":
                    rate = round(strain.sample_rate)
                    offset = round((strain.start_ns - mask.start_ns) * rate / NS_PER_SECOND)
                    blank_absent_seconds(strain.samples, offset, rate, bits & 1)
                if mask.start_ns > OPEN_DATA_BITS_SINCE * NS_PER_SECOND:
                    self._flags += open_data_flags(bits, names, from_ns(mask.start_ns), from_ns(mask.stop_ns))
        return strain.samples
