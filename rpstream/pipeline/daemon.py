"""The live search: follow frames, resume from the checkpoint, and deliver what the chain finds."""

import logging
import math
import time
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path
from threading import Event
from typing import Any

from rpstream.elements.buffers import Message
from rpstream.errors import RpstreamError
from rpstream.io.factor_file import read_factors
from rpstream.io.journal import Journal, JournalError
from rpstream.noise.spans import NS_PER_SECOND, from_ns
from rpstream.pipeline.assembly import assemble, configured_psd
from rpstream.pipeline.live_sources import checked_ifo, live_source
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.records import Records, open_journal
from rpstream.pipeline.remote import with_remote_lanes
from rpstream.pipeline.replay import open_publisher, with_lag
from rpstream.pipeline.settings import Settings
from rpstream.stream import wire
from rpstream.stream.chain import Chain, Node

log = logging.getLogger(__name__)

HEARTBEAT = 1.0
"""Seconds between statuses while there are no data."""

_NOTHING_SEARCHED: dict[str, Any] = {
    "searched": [],
    "gaps": [],
    "gates": [],
    "triggers": 0,
    "triggers_dropped": 0,
}


class Daemon:
    def __init__(self, settings: Settings, stack: ExitStack) -> None:
        """Open everything, until `stack` closes."""
        self.ifo = checked_ifo(settings)
        assert settings.factors
        self._settings, output = settings, settings.output
        self.factors = read_factors(settings.factors)
        directory = output.directory or Path(f"rpstream-{self.ifo}")
        journal = open_journal(directory, stack)
        self._records = Records(directory, journal, self.factors, self.ifo, output.roll)
        self._nodes = with_remote_lanes(self._assemble(), settings, self.factors, stack)
        self._last_event_ns = _last_event_ns(journal)
        self._publisher = open_publisher(output, journal, stack, lossless=False, end="stopped")
        stack.callback(lambda: self._records.close(not self._publisher.held))
        self._monitor = Monitor(silence=settings.stride + output.late + 2 * HEARTBEAT + settings.source.timeout)
        if output.metrics:
            self._monitor.serve(output.metrics, output.allow_insecure, stack)
        resume_ns = self._records.resume_ns
        log.info(
            "keeping records in %s%s",
            directory,
            f", from GPS {resume_ns // NS_PER_SECOND}" if resume_ns else "",
        )
        self._status: dict[str, Any] = {
            **{
                "type": "status",
                "ifo": self.ifo,
                "factor_epoch": self._records.last_psd[1],
                "state": "waiting",
            },
            **{
                "start_ns": resume_ns,
                "stop_ns": resume_ns,
                "range_mpc": None,
                "drift": 0.0,
                "refreshing": False,
            },
            **{"alarms": [], "frames_ignored": 0, "blind": [], "blind_share": 0.0, "lag": None, **_NOTHING_SEARCHED},
        }

    def run(self, stopping: Event) -> Generator[dict[str, Any]]:
        """Yield each message once it is published, until `stopping` is set and the chain has drained."""
        self._publisher.keep_waiting = lambda: not stopping.is_set()
        self._publisher.wait_for_subscribers(self._settings.output.wait_for_subscribers)
        with Chain(self._nodes) as chain:
            last_data, last_status, finishing = time.monotonic(), -math.inf, False
            while not chain.ended:
                if stopping.is_set() and not finishing:
                    finishing = True
                    chain.finish()
                buffer, now = chain.poll(0.05), time.monotonic()
                self._publisher.serve()
                if isinstance(buffer, Message) and not self._is_repeat(message := with_lag(buffer.fields)):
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

    def _deliver(self, message: dict[str, Any], chain: Chain) -> dict[str, Any]:
        if message["type"] == "status":
            late = self._settings.output.late
            lagging = f"the search is over {late:g} s behind" if (message["lag"] or 0) > late else None
            alarms = [*message["alarms"], lagging, self._publisher.alarm, self._records.alarm]
            dropped = chain.malformed + self._publisher.malformed
            message = message | {"alarms": list(filter(None, alarms)), "messages_dropped": dropped}
        self._publisher.publish(message)
        self._monitor.observe(message)
        return message

    def _heartbeat(self, silence: float) -> dict[str, Any]:
        settings = self._settings
        overdue = silence > settings.stride + settings.output.late
        state = "waiting" if overdue else self._status["state"]
        return self._status | _NOTHING_SEARCHED | {"start_ns": self._status["stop_ns"], "state": state, "lag": None}

    def _is_repeat(self, message: dict[str, Any]) -> bool:
        """A restart searches some data again, and may find an event in another template."""
        window_ns = self._settings.emitter.cluster_window * NS_PER_SECOND
        return message["type"] == "event" and _event_ns(message) - self._last_event_ns <= window_ns

    def _assemble(self) -> list[Node]:
        settings = self._settings
        psd, epoch = self._records.last_psd
        psd = psd or configured_psd(settings, self.factors, self.ifo)
        resume_ns = self._records.resume_ns
        source = live_source(settings, self.factors, resume_ns)
        return assemble(settings, self.factors, source, psd, first_epoch=epoch, report_from=from_ns(resume_ns))


def _event_ns(event: dict[str, Any]) -> int:
    return event["end_time"] * NS_PER_SECOND + event["end_time_ns"]


def _last_event_ns(journal: Journal) -> int:
    try:
        last = journal.after("event", journal.latest("event") - 1, 1)
        return _event_ns(wire.decode(last[0])) if last else 0
    except (wire.MalformedMessageError, KeyError, TypeError) as error:
        raise JournalError(f"the journal's last event is damaged: {error}") from error
