"""Index days of GWF files without decoding them."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.frames.integrity import require_intact
from rpstream.io.strain.archive import StrainArchive
from rpstream.io.strain.channels import ChannelChoice
from rpstream.io.strain.gwf import index_frames
from rpstream.io.strain.names import FileName, parse_name
from rpstream.io.strain.recording import GPS_LIMIT, Recording, Span
from rpstream.io.text import reading
from rpstream.noise.spans import Span as Flagged

log = logging.getLogger(__name__)

FILES_DECODED, BYTES_DECODED = 32, 2**24

_LONGEST_BELIEVED = 8192  # seconds. Archives have files of up to 5,000.


class FrameSurvey:
    """Decodes the first few files, and one of each series. For the rest, the name is believed until they are read."""

    def __init__(self, choice: ChannelChoice) -> None:
        self._choice, self._files, self._bytes = choice, 0, 0
        self._examples: dict[tuple[str, str], list[Recording]] = {}

    def index(self, path: Path) -> list[Recording]:
        name = parse_name(path)
        with reading(path):
            self._files, self._bytes = self._files + 1, self._bytes + path.stat().st_size
            is_past_the_first = self._files > FILES_DECODED or self._bytes > BYTES_DECODED
            if name and name[:2] in self._examples and is_past_the_first and _is_believable(name):
                with path.open("rb") as file:
                    require_intact(path, file.fileno(), only_length=True)
                return [self._promised(one, path, name.start, name.duration) for one in self._examples[name[:2]]]
        recordings = index_frames(path, self._choice)
        if name:
            is_as_named = recordings and all(
                (one.start, one.stop) == _span(name.start, name.duration, one.sample_rate) for one in recordings
            )
            is_elsewhere = not recordings and self._choice.ifo[:1] not in name.observatory
            if is_as_named or is_elsewhere:
                self._examples[name[:2]] = recordings
        return recordings

    def _promised(self, example: Recording, path: Path, start: int, duration: int) -> Recording:
        rate, channel = example.sample_rate, str(example.channel)
        span = _span(start, duration, rate)
        reader = partial(_LateReader, path, example.ifo, channel, rate, span, self._choice.heed_state)
        return replace(example, path=path, spans=(span,), open=reader)


def _is_believable(name: FileName) -> bool:
    return 0 < name.duration <= _LONGEST_BELIEVED and name.start < GPS_LIMIT


def _span(start: int, duration: int, rate: int) -> Span:
    return Span(start * rate, (start + duration) * rate)


class _LateReader:
    """A bad file is a gap, as an error now would lose the hours that have been searched."""

    def __init__(self, path: Path, ifo: str, channel: str, rate: int, span: Span, heed_state: bool) -> None:
        self._start, self._archive = span.start, None
        try:
            choice = ChannelChoice(ifo, [channel], heed_state)
            recordings = [one for one in index_frames(path, choice) if one.channel == channel]
            if not recordings or recordings[0].sample_rate != rate:
                raise InputError(f"{path}: unlike the files before it, it has no {channel} at {rate} Hz")
            self._archive = StrainArchive(recordings)
            if self._archive.start < span.start or self._archive.stop > span.stop:
                log.warning("%s: what lies outside the times in its name is not searched", path)
        except InputError as error:
            log.warning("%s; its time is not searched", error)

    def flags(self, span: int) -> list[Flagged]:
        return self._archive.flags + self._archive.not_observing if self._archive else []

    def __call__(self, span: int, first: int, last: int) -> NDArray[np.floating]:
        if not self._archive:
            return np.full(last - first, np.nan)
        return self._archive.read(self._start + first, self._start + last)
