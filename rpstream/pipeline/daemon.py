"""The live search: follow frames, resume from the checkpoint, and deliver what the chain finds."""

import logging
import math
import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Generator
from contextlib import ExitStack
from pathlib import Path
from threading import Event

from rpstream.elements.buffers import Outgoing, SourceAlarm
from rpstream.errors import RpstreamError
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.results.journal import Journal
from rpstream.messages import DetectorMessage, Sender, Status, merger_ns
from rpstream.messages.status import as_delivered, blank_status, heartbeat
from rpstream.noise.spans import from_ns
from rpstream.pipeline.assembly import assemble, configured_psd
from rpstream.pipeline.directory import SPOOL, journal_alarm, journalled, open_journal
from rpstream.pipeline.live_sources import checked_ifo, live_source
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.recent import RecentStrides
from rpstream.pipeline.records import Records
from rpstream.pipeline.remote.assembly import with_remote_lanes
from rpstream.pipeline.replay import await_subscribers, open_publisher, with_lag
from rpstream.pipeline.settings import Settings
from rpstream.stream.chain import Chain, Node
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

HEARTBEAT = 1.0
"""Seconds between statuses while there are no data."""

_BUSY_POLL, _IDLE_POLL, _BUSY_FOR = 0.05, 0.34, 3.0  # seconds
_JOURNAL_CHECK = 5.0  # seconds between looks at the journal's files, while they are sound


class Daemon:
    def __init__(self, settings: Settings, stack: ExitStack) -> None:
        """Open everything, until `stack` closes."""
        self.ifo = checked_ifo(settings)
        assert settings.factors
        self._settings, output = settings, settings.output
        self.factors = read_factors(settings.factors)
        directory = output.directory or Path(f"rpstream-{self.ifo}")

        def load(journal: Journal) -> tuple[Records, list[int]]:
            records = Records(directory, journal, self.factors, self.ifo, output)
            return records, sorted(map(merger_ns, journalled(journal, "event")))

        self._directory = directory
        self._journal_state: tuple[str | None, float] = None, -math.inf  # its alarm, and when that was looked for
        journal, (self._records, self._earlier_events) = open_journal(directory, stack, load)
        self._nodes = with_remote_lanes(self._assemble(), settings, stack)
        self._publisher = open_publisher(output, journal, stack, lossless=False, end="stopped")
        self._recent = RecentStrides(directory / SPOOL, output.recent * bool(output.publish), self.factors.fingerprint)
        stack.callback(self._recent.close)
        self._publisher.recent, self._source = self._recent.after, SourceAlarm(alarm=None, frames_ignored=0)
        stack.callback(lambda: self._records.close(not self._publisher.held))
        self._monitor = Monitor(
            self.ifo, silence=settings.stride + output.late + 2 * HEARTBEAT + settings.source.timeout
        )
        if output.metrics:
            self._monitor.serve(output.metrics, output.allow_insecure, stack)
        resume_ns = self._records.resume_ns
        resumed = "" if resume_ns is None else f", from GPS {resume_ns // NS_PER_SECOND}"
        log.info("keeping records in %s%s", directory, resumed)
        # On the wire, a status from before the first data spans 0 to 0.
        sender = Sender(ifo=self.ifo, factor_epoch=self._records.last_psd[1], bank=self.factors.fingerprint)
        self._status = blank_status(sender, "waiting", resume_ns or 0, resume_ns or 0)

    def run(self, stopping: Event, beat: Callable[[], None]) -> Generator[DetectorMessage]:
        """Yield each message once it is published, until `stopping` is set and the chain has drained.

        `beat` is called several times a second for as long as this has not hung.
        """
        await_subscribers(self._publisher, self._settings.output, stopping, beat)
        with Chain(self._nodes, self._settings.output.hung_after) as chain:
            last_data, last_status, finishing = time.monotonic(), -math.inf, False
            while not chain.ended:
                if stopping.is_set() and not finishing:
                    finishing = True
                    chain.finish()
                buffer, now = chain.poll(self._patience()), time.monotonic()
                beat()
                self._publisher.serve()
                if isinstance(buffer, SourceAlarm):
                    self._source = buffer
                if isinstance(buffer, Outgoing) and not self._is_repeat(message := with_lag(buffer)):
                    if message["type"] == "status":
                        self._status, last_data, last_status = message, now, now
                    message = self._deliver(message, chain)
                    self._records.add(message, may_checkpoint=not self._publisher.held)
                    yield message
                elif now - last_status > HEARTBEAT + (self._settings.stride if last_status == last_data else 0):
                    last_status = now
                    yield self._deliver(self._heartbeat(now - last_data), chain)
        if self._publisher.held:
            raise RpstreamError(f"{self._publisher.alarm}; a restart will look for them again")

    def _patience(self) -> float:
        """Seconds to wait for the chain. A peer that has asked for something is likely to ask for more."""
        return _BUSY_POLL if time.monotonic() < self._publisher.last_asked + _BUSY_FOR else _IDLE_POLL

    def _deliver(self, message: DetectorMessage, chain: Chain) -> DetectorMessage:
        if message["type"] == "status":
            late = self._settings.output.late
            # A heartbeat during a slow stride has no lag of its own, and is no sign that the search has caught up.
            lag = message["lag"] if message["state"] == "waiting" else self._status["lag"]
            lagging = f"the search is over {late:g} s behind" if (lag or 0) > late else None
            files = self._records.alarm, self._recent.alarm, self._journal_alarm()
            alarms = self._source.alarm, lagging, self._publisher.alarm, *files
            message["frames_ignored"] = max(message["frames_ignored"], self._source.frames_ignored)
            message = as_delivered(message, alarms, chain.malformed + self._publisher.malformed)
        self._recent.add(message)
        self._monitor.observe(message)  # First, so that its health is never older than what a subscriber has seen.
        self._publisher.publish(message)
        return message

    def _journal_alarm(self) -> str | None:
        alarm, looked = self._journal_state
        if alarm or time.monotonic() > looked + _JOURNAL_CHECK:
            self._journal_state = journal_alarm(self._directory), time.monotonic()
        return self._journal_state[0]

    def _heartbeat(self, silence: float) -> Status:
        overdue = silence > self._settings.stride + self._settings.output.late
        return heartbeat(self._status, "waiting" if overdue else self._status["state"])

    def _is_repeat(self, message: DetectorMessage) -> bool:
        """A restart searches some data again, and may find an event in another template."""
        if message["type"] != "event":
            return False
        window_ns, earlier = round(self._settings.emitter.cluster_window * NS_PER_SECOND), self._earlier_events
        return bisect_left(earlier, merger_ns(message) - window_ns) < bisect_right(
            earlier, merger_ns(message) + window_ns
        )

    def _assemble(self) -> list[Node]:
        settings = self._settings
        psd, epoch = self._records.last_psd
        psd = psd or configured_psd(settings, self.factors, self.ifo)
        resume_ns = self._records.resume_ns
        source = live_source(settings, self.factors, resume_ns)
        report_from = None if resume_ns is None else from_ns(resume_ns)
        return assemble(
            settings,
            self.factors,
            source,
            psd,
            first_epoch=epoch,
            report_from=report_from,
            channel=settings.source.channel,
            fits=self._directory / "fits",
        )
