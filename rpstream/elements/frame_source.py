"""The live source: follows a directory of frames, and turns every fault into a declared gap."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

import numpy as np

from rpstream.elements.buffers import Gap, Strain, Veto
from rpstream.elements.state_vector import BitRule
from rpstream.errors import InputError
from rpstream.io.channels import listed
from rpstream.io.frame_directory import Frame, FrameDirectory
from rpstream.io.gwf import FrameFile, Series, read_frame_file
from rpstream.io.recording import SAMPLE_RATES
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import NS_PER_SECOND, Span, clipped, complement
from rpstream.stream.element import Buffer, Source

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
    resume: int = 0  # The GPS second to search from, if its frames are still there.
    _cursor: int = field(default=0, init=False)
    _search_from: int = field(default=0, init=False)
    _lag_from: int = field(default=0, init=False)  # Frames before this were there at the start, and are no lag.
    _rate: int = field(default=0, init=False)
    _ignored: int = field(default=0, init=False)
    _complaint: str = field(default="", init=False)

    @property
    def ifo(self) -> str:
        return self.channel.partition(":")[0]

    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        self._frames = FrameDirectory(self.directory, self.pattern, self.ifo)
        log.info("watching %s for %s frames named %s", self.directory, self.ifo, self.pattern)
        deadline = np.inf
        while not finishing.is_set():
            self._frames.refresh()
            self._drop_old_frames()
            if not self._frames.waiting:
                if time.time() > deadline:
                    # Only a little is given up, in case the frames are merely slow.
                    deadline = np.inf
                    yield from self._gap(self._cursor + self.flush, "late frame")
                finishing.wait(_POLL)
                continue
            if not self._cursor:
                yield from self._choose_start()
            frame = self._frames.waiting[0]
            yield from self._advance(finishing)
            deadline = time.time() + frame.stop - frame.start + self.timeout

    def _drop_old_frames(self) -> None:
        waiting = self._frames.waiting
        floor = self._cursor or self.resume - self.look_back
        while waiting and waiting[0].stop <= floor:
            frame = waiting.pop(0)
            self._ignored += bool(self._cursor)
            if self._cursor or not waiting:
                self._complain("old", f"{frame.path}: ignored, as the search is already past its time")

    def _choose_start(self) -> Iterator[Buffer]:
        waiting = self._frames.waiting
        recent = waiting[-1].start - self.max_lag / 2
        first_recent = next(frame.start for frame in waiting if frame.start >= recent)
        self._search_from = self._lag_from = max(self.resume, first_recent)
        waiting[:] = [frame for frame in waiting if frame.stop > self._search_from - self.look_back]
        self._cursor = waiting[0].start
        if self.resume and self.resume < self._search_from:  # Account for the time since the last run.
            self._search_from, self._cursor = self.resume, min(self._cursor, self.resume)
            yield from self._gap(waiting[0].start, "not running")

    def _advance(self, finishing: Event) -> Iterator[Buffer]:
        """Deal with the oldest waiting frame, or wait a little for it."""
        waiting = self._frames.waiting
        frame = waiting[0]
        if waiting[-1].start - max(frame.start, self._lag_from) > self.max_lag:
            del waiting[:-1]
            yield from self._gap(waiting[0].start, "fell behind")
        elif frame.start > self._cursor:
            if _age(frame) < self.patience:
                finishing.wait(_POLL)
            else:
                yield from self._gap(frame.start, "missing frame")
        else:
            rules = [rule for rule in (self.state, *self.vetoes.values()) if rule]
            try:
                channels = read_frame_file(frame.path, [self.channel, *(rule.channel for rule in rules)])
            except InputError as error:
                if _age(frame) < self.timeout and not (len(waiting) > 1 and _age(waiting[1]) >= self.patience):
                    finishing.wait(_RETRY)  # It may still be being written.
                    return
                reason = "unreadable frame" if frame.arrived() else "vanished frame"
                yield from self._gap(waiting.pop(0).stop, reason, str(error))
            else:
                yield from self._contents(waiting.pop(0), channels)

    def _contents(self, frame: Frame, channels: dict[str, Series]) -> Iterator[Buffer]:
        start, stop = self._cursor * RATE, frame.stop * RATE
        gaps = clipped(_failures(self.state, frame, channels), start, stop) if self.state else []
        strain = channels.get(self.channel)
        rates = [self._rate] if self._rate else SAMPLE_RATES
        if strain and not (_fills(strain, frame) and strain.sample_rate in rates):
            cause = f"{frame.path}: the strain's start, length or rate of {strain.sample_rate:g} Hz is wrong"
            yield from self._gap(frame.stop, "malformed frame", cause)
        elif gaps and not complement(gaps, start, stop):
            yield from self._gap(frame.stop, gaps[0].label)
        elif strain is None:
            yield from self._gap(frame.stop, "no strain channel", _describe_channels(frame, self.channel))
        else:
            self._rate, self._complaint = round(strain.sample_rate), ""
            for flag, rule in self.vetoes.items():
                for span in _failures(rule, frame, channels):
                    yield Veto(ifo=self.ifo, start=span.start, stop=span.stop, flag=flag)
            backlog = frame.stop <= self._search_from
            for first, last, reason in sorted(gaps + complement(gaps, start, stop)):
                if reason:
                    yield Gap(ifo=self.ifo, start=first, stop=last, reason=reason, backlog=backlog)
                    continue
                low, high = ((edge - frame.start * RATE) * self._rate // RATE for edge in (first, last))
                yield Strain(
                    ifo=self.ifo,
                    start=first,
                    rate=self._rate,
                    samples=strain.samples[low:high].astype(np.float64),
                    arrived=frame.arrived(),
                    backlog=backlog,
                    frames_ignored=self._ignored + self._frames.misdated,
                )
            self._cursor = frame.stop

    def _gap(self, stop: int, reason: str, detail: str = "") -> Iterator[Gap]:
        if stop > self._cursor:
            self._complain(reason, f"gap from GPS {self._cursor}: {detail or reason}")
        for edge in (min(stop, self._search_from), stop):
            if edge > self._cursor:
                backlog = edge <= self._search_from
                yield Gap(ifo=self.ifo, start=self._cursor * RATE, stop=edge * RATE, reason=reason, backlog=backlog)
                self._cursor = edge

    def _complain(self, kind: str, message: str) -> None:
        """Once for each run of the same fault."""
        if kind != self._complaint:
            log.warning("%s", message)
        self._complaint = kind


def _age(frame: Frame) -> float:
    return time.time() - (frame.arrived() or 0)


def _fills(series: Series, frame: Frame) -> bool:
    return (series.start_ns, series.stop_ns) == (frame.start * NS_PER_SECOND, frame.stop * NS_PER_SECOND)


def _failures(rule: BitRule, frame: Frame, channels: dict[str, Series]) -> list[Span]:
    series = channels.get(rule.channel)
    samples = series and (series.samples if _fills(series, frame) else series.samples[:0])
    return rule.failures(frame.start * RATE, frame.stop * RATE, samples)


def _describe_channels(frame: Frame, channel: str) -> str:
    try:
        return f"{frame.path}: no channel {channel} (present: {listed(FrameFile(frame.path).channels)})"
    except InputError as error:
        return str(error)
