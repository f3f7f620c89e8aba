"""The live source: follows a directory of frames, and turns every fault into a declared gap."""

import bisect
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

from rpstream.elements.buffers import Veto
from rpstream.elements.sources.cursor import Cursor
from rpstream.elements.sources.tally import FaultTally
from rpstream.errors import InputError
from rpstream.io.frames.arrivals import POLL
from rpstream.io.frames.directory import Frame, FrameDirectory
from rpstream.io.frames.gwf import FrameFile, Series, read_frame_file
from rpstream.io.frames.quality import BitRule, Rule
from rpstream.io.strain.channels import listed
from rpstream.io.strain.recording import SAMPLE_RATES
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span, complement
from rpstream.stream.element import Buffer, Source
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_RETRY = 0.05
_FURTHEST_UNCONFIRMED, _CONFIRMING = 10, 3  # A jump of more seconds than that needs this many frames to agree.


@dataclass
class FrameSource(Source):
    directory: Path
    channel: str
    pattern: str
    state: BitRule | None
    vetoes: dict[str, Rule]  # by the flag that a failure sets
    timeout: float
    patience: float
    max_lag: float
    look_back: int  # Seconds of earlier frames that are worth reading as history.
    flush: int  # Seconds of gap that carry the last data out of the chain.
    resume: int | None = None  # The GPS second to search from, if its frames are still there.
    _lag_from: int = field(init=False)  # Frames before this were there at the start, and are no lag.

    @property
    def ifo(self) -> str:
        return self.channel.partition(":")[0]

    def buffers(self, finishing: Event) -> Iterator[Buffer]:
        self._frames, self._faults = FrameDirectory(self.directory, self.pattern, self.ifo), FaultTally()
        self._set_aside: dict[Frame, float | None] = {}  # with the time of arrival of what was under that name
        self._last: Frame | None = None
        self._usual = 1  # The seconds in a frame, as contents or the next frame's name last bore out.
        log.info("watching %s for %s frames named %s", self.directory, self.ifo, self.pattern)
        yield from self._start(finishing)
        deadline = math.inf
        while not finishing.is_set():
            self._look(self._cursor.now // RATE)
            yield from self._faults.news()
            if count := _believed(self._frames.waiting, self._cursor.now // RATE):
                yield from self._advance(self._frames.waiting[count - 1], finishing)
                deadline = time.time() + self._usual + self.timeout
                continue
            if time.time() > deadline:
                # Only a little is given up, in case the frames are merely slow.
                deadline = math.inf
                yield from self._cursor.gap(self._cursor.now + self.flush * RATE, "late frame")
            self._frames.arrivals.wait(deadline - time.time())

    def _look(self, oldest: int | None) -> None:
        """Take in new files, and pass over the frames that end by the GPS second `oldest`."""
        waiting = self._frames.waiting
        for cause in self._frames.refresh():
            self._faults.ignore(cause)
        for frame, arrived in list(self._set_aside.items()):
            if oldest is not None and frame.start <= oldest + _FURTHEST_UNCONFIRMED:
                if frame.arrived() not in (arrived, None):  # The true frame has taken its place.
                    bisect.insort(waiting, frame)
                elif frame.stop > oldest:
                    continue
                del self._set_aside[frame]
        while waiting and oldest is not None and waiting[0].stop <= oldest:
            self._faults.ignore(f"{waiting.pop(0).path}: ignored, as the search is already past its time")

    def _start(self, finishing: Event) -> Iterator[Buffer]:
        """Wait for a frame that the last run did not see the end of, or could use as history."""
        waiting, oldest = self._frames.waiting, None if self.resume is None else self.resume - self.look_back
        self._look(None)
        if oldest is not None and waiting and waiting[-1].stop > oldest:  # Older ones are no fault, then.
            waiting[:] = [frame for frame in waiting if frame.stop > oldest]
        while not (count := _believed(waiting, self.resume)) or (oldest is not None and waiting[0].stop <= oldest):
            yield from self._faults.news()
            if finishing.wait(POLL):
                return
            self._look(oldest)
        recent = next(frame.start for frame in waiting if frame.start >= waiting[count - 1].start - self.max_lag / 2)
        # A restart accounts for all the time since the last run.
        search_from = recent if self.resume is None else self.resume
        self._lag_from = max(search_from, recent)
        waiting[:] = [frame for frame in waiting if frame.stop > self._lag_from - self.look_back]
        self._cursor = Cursor(self.ifo, min(waiting[0].start, search_from) * RATE, search_from * RATE)
        yield from self._cursor.gap(waiting[0].start * RATE, "not running")

    def _advance(self, newest: Frame, finishing: Event) -> Iterator[Buffer]:
        """Deal with the oldest waiting frame, or wait a little for it."""
        waiting, cursor = self._frames.waiting, self._cursor
        frame = waiting[0]
        for odd in waiting[waiting.index(newest) + 1 :] if waiting[-1] != newest else ():
            if _age(odd) > max(_age(newest), self.patience):  # The frames of its own time would have come by now.
                waiting.remove(odd)
                self._set_aside[odd] = odd.arrived()
                self._faults.ignore(
                    f"{odd.path}: ignored, as it is dated {odd.start - newest.stop} s ahead of the rest"
                )
        if self._last and self._last.stop == frame.start:
            self._usual = self._last.stop - self._last.start
        if newest.start - max(frame.start, cursor.now // RATE, self._lag_from) > self.max_lag:
            del waiting[: waiting.index(newest)]
            yield from cursor.gap(newest.start * RATE, "fell behind")
        elif frame.start * RATE > cursor.now:
            if _age(frame) < self.patience:
                finishing.wait(POLL)
            else:
                yield from cursor.gap(frame.start * RATE, "missing frame")
        else:
            rules = [rule for rule in (self.state, *self.vetoes.values()) if rule]
            try:
                channels = read_frame_file(
                    frame.path, [self.channel, *(name for one in rules for name in one.channels)]
                )
            except InputError as error:
                if _age(frame) < self.timeout and not (len(waiting) > 1 and _age(waiting[1]) >= self.patience):
                    finishing.wait(_RETRY)  # It may still be being written.
                    return
                reason = "unreadable frame" if frame.arrived() else "vanished frame"
                self._faults.fault(str(error))
                yield from cursor.gap(self._take_oldest({}).stop, reason, str(error))
            else:
                yield from self._contents(frame, self._take_oldest(channels), channels)

    def _take_oldest(self, channels: dict[str, Series]) -> Span:
        """The time that the frame stands for. Its name alone cannot claim more than is usual."""
        waiting = self._frames.waiting
        frame = self._last = waiting.pop(0)
        if any(_fills(one, frame) for one in channels.values()):
            self._usual = frame.stop - frame.start
            return Span(frame.start * RATE, frame.stop * RATE)
        following = next((one.start for one in waiting if one.start > frame.start), frame.stop)
        return Span(frame.start * RATE, min(frame.stop, frame.start + self._usual, following) * RATE)

    def _contents(self, frame: Frame, whole: Span, channels: dict[str, Series]) -> Iterator[Buffer]:
        cursor = self._cursor
        gaps = _failures(self.state, frame, channels) if self.state else []
        strain = channels.get(self.channel)
        if strain and not (_fills(strain, frame) and strain.sample_rate in SAMPLE_RATES):
            self._faults.fault(cause := _describe_mismatch(frame, strain))
            yield from cursor.gap(whole.stop, "malformed frame", cause)
        elif not complement(gaps, whole.start, whole.stop):
            self._faults.sound()
            yield from cursor.gap(whole.stop, gaps[0].label)
        elif strain is None:
            self._faults.fault(cause := _describe_channels(frame, self.channel))
            yield from cursor.gap(whole.stop, "no strain channel", cause)
        else:
            self._faults.sound()
            yield from self._faults.news()
            for flag, rule in self.vetoes.items():
                for span in _failures(rule, frame, channels):
                    yield Veto(ifo=self.ifo, start=span.start, stop=span.stop, flag=flag)
            yield from cursor.strain(whole, strain.samples, gaps, frame.arrived(), self._faults.ignored)


def _believed(waiting: list[Frame], now: int | None) -> int:
    """How many of the frames, from the oldest, can be trusted to move the clock from the GPS second `now`.

    Time never runs backwards, so one frame from the future would end the search until its time came.
    """
    count = len(waiting)
    while count:
        first = count - 1
        while (
            first
            and count - first < _CONFIRMING
            and waiting[first].start - waiting[first - 1].stop <= _FURTHEST_UNCONFIRMED
        ):
            first -= 1
        if count - first == _CONFIRMING or (now is not None and waiting[first].start - now <= _FURTHEST_UNCONFIRMED):
            break
        if now is None and not first:
            break
        count = first
    return count


def _age(frame: Frame) -> float:
    return time.time() - (frame.arrived() or 0)


def _fills(series: Series, frame: Frame) -> bool:
    return (series.start_ns, series.stop_ns) == (frame.start * NS_PER_SECOND, frame.stop * NS_PER_SECOND)


def _failures(rule: Rule, frame: Frame, channels: dict[str, Series]) -> list[Span]:
    vectors = {name: one.samples if _fills(one, frame) else one.samples[:0] for name, one in channels.items()}
    return rule.failures_in(frame.start * RATE, frame.stop * RATE, vectors)


def _describe_mismatch(frame: Frame, strain: Series) -> str:
    if _fills(strain, frame):
        return f"{frame.path}: the strain's rate of {strain.sample_rate:g} Hz is not supported"
    seconds, start = (strain.stop_ns - strain.start_ns) / NS_PER_SECOND, strain.start_ns / NS_PER_SECOND
    return f"{frame.path}: it holds {seconds:g} s from GPS {start:.13g}, which is not what its name says"


def _describe_channels(frame: Frame, channel: str) -> str:
    try:
        return f"{frame.path}: no channel {channel} (present: {listed(FrameFile(frame.path).channels)})"
    except InputError as error:
        return str(error)
