"""The live source: follows a directory of frames, and turns every fault into a declared gap."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

from rpstream.elements.buffers import Veto
from rpstream.elements.sources.cursor import Cursor
from rpstream.elements.sources.state_vector import BitRule
from rpstream.errors import InputError
from rpstream.io.frames.directory import Frame, FrameDirectory
from rpstream.io.frames.gwf import FrameFile, Series, read_frame_file
from rpstream.io.strain.channels import listed
from rpstream.io.strain.recording import SAMPLE_RATES
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, complement
from rpstream.stream.element import Buffer, Source
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_POLL = 0.01
_RETRY = 0.05


@dataclass
class FrameSource(Source):
    directory: Path
    channel: str
    pattern: str
    state: BitRule | None
    vetoes: dict[str, BitRule]  # by the flag that a failure sets
    timeout: float
    patience: float
    max_lag: float
    look_back: int  # Seconds of earlier frames that are worth reading as history.
    flush: int  # Seconds of gap that carry the last data out of the chain.
    resume: int | None = None  # The GPS second to search from, if its frames are still there.
    _lag_from: int = field(init=False)  # Frames before this were there at the start, and are no lag.
    _rate: int | None = field(default=None, init=False)
    _ignored: int = field(default=0, init=False)

    @property
    def ifo(self) -> str:
        return self.channel.partition(":")[0]

    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        self._frames = FrameDirectory(self.directory, self.pattern, self.ifo)
        log.info("watching %s for %s frames named %s", self.directory, self.ifo, self.pattern)
        if self._await_frames(finishing):
            yield from self._choose_start()
        deadline = math.inf
        while not finishing.is_set():
            self._frames.refresh()
            self._drop_old_frames()
            if not self._frames.waiting:
                if time.time() > deadline:
                    # Only a little is given up, in case the frames are merely slow.
                    deadline = math.inf
                    yield from self._cursor.gap(self._cursor.now + self.flush * RATE, "late frame")
                finishing.wait(_POLL)
                continue
            frame = self._frames.waiting[0]
            yield from self._advance(finishing)
            deadline = time.time() + frame.stop - frame.start + self.timeout

    def _await_frames(self, finishing: Event) -> bool:
        """Until there is one that the last run did not see the end of, or could use as history."""
        waiting, complained = self._frames.waiting, False
        while not finishing.is_set():
            self._frames.refresh()
            if waiting and (self.resume is None or waiting[-1].stop > self.resume - self.look_back):
                return True
            if waiting and not complained:
                complained = True
                log.warning("%s: ignored, as the search is already past its time", waiting[-1].path)
            waiting.clear()
            finishing.wait(_POLL)
        return False

    def _drop_old_frames(self) -> None:
        waiting = self._frames.waiting
        while waiting and waiting[0].stop * RATE <= self._cursor.now:
            self._ignored += 1
            self._cursor.complain("old", f"{waiting.pop(0).path}: ignored, as the search is already past its time")

    def _choose_start(self) -> Iterator[Buffer]:
        waiting = self._frames.waiting
        recent = next(frame.start for frame in waiting if frame.start >= waiting[-1].start - self.max_lag / 2)
        # A restart accounts for all the time since the last run.
        search_from = recent if self.resume is None else self.resume
        self._lag_from = max(search_from, recent)
        waiting[:] = [frame for frame in waiting if frame.stop > self._lag_from - self.look_back]
        self._cursor = Cursor(self.ifo, min(waiting[0].start, search_from) * RATE, search_from * RATE)
        yield from self._cursor.gap(waiting[0].start * RATE, "not running")

    def _advance(self, finishing: Event) -> Iterator[Buffer]:
        """Deal with the oldest waiting frame, or wait a little for it."""
        waiting, cursor = self._frames.waiting, self._cursor
        frame = waiting[0]
        if waiting[-1].start - max(frame.start, self._lag_from) > self.max_lag:
            del waiting[:-1]
            yield from cursor.gap(waiting[0].start * RATE, "fell behind")
        elif frame.start * RATE > cursor.now:
            if _age(frame) < self.patience:
                finishing.wait(_POLL)
            else:
                yield from cursor.gap(frame.start * RATE, "missing frame")
        else:
            rules = [rule for rule in (self.state, *self.vetoes.values()) if rule]
            try:
                channels = read_frame_file(frame.path, [self.channel, *(rule.channel for rule in rules)])
            except InputError as error:
                if _age(frame) < self.timeout and not (len(waiting) > 1 and _age(waiting[1]) >= self.patience):
                    finishing.wait(_RETRY)  # It may still be being written.
                    return
                reason = "unreadable frame" if frame.arrived() else "vanished frame"
                yield from cursor.gap(waiting.pop(0).stop * RATE, reason, str(error))
            else:
                yield from self._contents(waiting.pop(0), channels)

    def _contents(self, frame: Frame, channels: dict[str, Series]) -> Iterator[Buffer]:
        cursor, whole = self._cursor, Span(frame.start * RATE, frame.stop * RATE)
        gaps = _failures(self.state, frame, channels) if self.state else []
        strain = channels.get(self.channel)
        rates = [self._rate] if self._rate else SAMPLE_RATES
        if strain and not (_fills(strain, frame) and strain.sample_rate in rates):
            cause = f"{frame.path}: the strain's start, length or rate of {strain.sample_rate:g} Hz is wrong"
            yield from cursor.gap(whole.stop, "malformed frame", cause)
        elif not complement(gaps, whole.start, whole.stop):
            yield from cursor.gap(whole.stop, gaps[0].label)
        elif strain is None:
            yield from cursor.gap(whole.stop, "no strain channel", _describe_channels(frame, self.channel))
        else:
            self._rate = round(strain.sample_rate)
            for flag, rule in self.vetoes.items():
                for span in _failures(rule, frame, channels):
                    yield Veto(ifo=self.ifo, start=span.start, stop=span.stop, flag=flag)
            ignored = self._ignored + self._frames.misdated
            yield from cursor.strain(whole, strain.samples, gaps, frame.arrived(), ignored)


def _age(frame: Frame) -> float:
    return time.time() - (frame.arrived() or 0)


def _fills(series: Series, frame: Frame) -> bool:
    return (series.start_ns, series.stop_ns) == (frame.start * NS_PER_SECOND, frame.stop * NS_PER_SECOND)


def _failures(rule: BitRule, frame: Frame, channels: dict[str, Series]) -> list[Span]:
    series = channels.get(rule.channel)
    samples = None if series is None else series.samples if _fills(series, frame) else series.samples[:0]
    return rule.failures(frame.start * RATE, frame.stop * RATE, samples)


def _describe_channels(frame: Frame, channel: str) -> str:
    try:
        return f"{frame.path}: no channel {channel} (present: {listed(FrameFile(frame.path).channels)})"
    except InputError as error:
        return str(error)
