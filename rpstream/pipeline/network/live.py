"""The live network: subscribe to the detectors' daemons, and publish the candidates."""

import logging
import math
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event
from typing import cast

from rpstream.coincidence.network import Network
from rpstream.errors import InputError, RpstreamError
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.results.journal import JournalError
from rpstream.messages import NETWORK, Candidate, DetectorMessage, End, Message, Missed, Status
from rpstream.messages.status import as_delivered, network_status
from rpstream.pipeline.daemon import HEARTBEAT
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.network.coinc_folder import CoincFolder
from rpstream.pipeline.network.detector_process import DetectorProcess
from rpstream.pipeline.network.pacing import Pacer
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.pipeline.records import Records, open_journal
from rpstream.pipeline.replay import open_publisher
from rpstream.pipeline.settings import Member, Pipeline
from rpstream.stream.chain import socket_folder
from rpstream.stream.subscriber import Subscriber

log = logging.getLogger(__name__)

_TOPICS = ("triggers", "psd", "whitened", "event", "status")
_SAVE_EVERY = 30.0  # seconds
_Received = DetectorMessage | End | Missed
_MOST_AT_ONCE = 64  # messages from one detector before the others have a turn


class LiveNetwork:
    def __init__(self, settings: Pipeline, stack: ExitStack) -> None:
        """Open everything and start the daemons, until `stack` closes."""
        shared, output = settings.shared, settings.shared.output
        if not shared.factors:
            raise InputError("give --factors, or a pipeline file with them")
        self._settings, self._factors = settings, read_factors(shared.factors)
        window, hold = shared.emitter.cluster_window, shared.emitter.hold
        self._network = Network(
            self._factors, settings.detectors, settings.coincidence.max_far, settings.coincidence.loud_snr, window, hold
        )
        self._pacer = Pacer(settings.detectors, settings.coincidence.patience)
        directory = output.directory or Path(f"rpstream-{NETWORK}")
        journal = open_journal(directory, stack)
        self._records = Records(directory, journal, self._factors, NETWORK, output.roll)
        self._journal, self._saved = journal, SavedBackground(self._network, self._factors)
        if not self._saved.resume(journal, window) and settings.coincidence.background:
            self._saved.start_from(settings.coincidence.background)
        self._coincs = CoincFolder(directory / "coincs", self._factors)
        self._publisher = open_publisher(output, journal, stack, lossless=False, end="stopped")
        stack.callback(self._records.close, True)
        self._monitor = Monitor(NETWORK, silence=output.late + 2 * HEARTBEAT)
        if output.metrics:
            self._monitor.serve(output.metrics, output.allow_insecure, stack)
        self._alarms: dict[str, str] = {}
        self._statuses: dict[str, Status] = {}
        self._dropped = 0
        self._reported_ns: int | None = None
        self._daemons: list[DetectorProcess] = []
        sockets = socket_folder(stack)
        self._subscribers = {
            ifo: self._connect(ifo, member, directory, sockets, stack) for ifo, member in settings.detectors.items()
        }

    def run(self, stopping: Event) -> Generator[Message]:
        """Yield what is published, and the detectors' events and statuses, until `stopping` is set."""
        self._publisher.keep_waiting = lambda: not stopping.is_set()
        self._publisher.wait_for_subscribers(self._settings.shared.output.wait_for_subscribers)
        last_status, last_save = -math.inf, time.monotonic()
        while not stopping.is_set() or any(daemon.running for daemon in self._daemons):
            for daemon in self._daemons:
                daemon.ask_to_stop() if stopping.is_set() else daemon.check()
            received = list(self._receive())
            yield from (message for message in received if message["type"] in ("event", "status"))
            now = time.monotonic()
            if (released_ns := self._pacer.release(now)) is not None:
                yield from map(self._deliver, self._network.advance(released_ns))
            if now - last_status >= HEARTBEAT:
                last_status = now
                yield self._deliver(self._status(now))
            if now - last_save >= _SAVE_EVERY:
                last_save = now
                self._save()
            self._publisher.serve()
            time.sleep(0 if received else 0.01)
        # Data that still await another detector are left, as a restart cannot take back a verdict on them.
        if (released_ns := self._pacer.release(time.monotonic())) is not None:
            yield from map(self._deliver, self._network.finish(released_ns))
        yield self._deliver(self._status(time.monotonic()))
        self._save()
        if self._publisher.held:
            raise RpstreamError(str(self._publisher.alarm))

    def _connect(self, ifo: str, member: Member, directory: Path, sockets: str, stack: ExitStack) -> Subscriber:
        output, shared = member.output, self._settings.shared.output
        endpoint = member.subscribe or output.publish or f"ipc://{sockets}/{ifo}"
        if not member.subscribe:
            own = {"publish": endpoint, "directory": output.directory or directory / ifo, "wait_for_subscribers": 1}
            settings = member.model_copy(update={"output": output.model_copy(update=own)})
            self._daemons.append(stack.enter_context(closing(DetectorProcess(ifo, settings))))
        insecure = output.allow_insecure or shared.allow_insecure
        subscriber = Subscriber(endpoint, _TOPICS, after=None, follow=True, keys=output.keys, allow_insecure=insecure)
        return stack.enter_context(subscriber)

    def _receive(self) -> Iterator[Message]:
        for ifo, subscriber in self._subscribers.items():
            for _ in range(_MOST_AT_ONCE):
                if not (message := cast("_Received | None", subscriber.receive(0))):
                    break
                try:
                    if self._take(ifo, message):
                        yield message
                except (KeyError, TypeError, ValueError, IndexError):
                    self._dropped += 1

    def _take(self, ifo: str, message: _Received) -> bool:
        if message["type"] == "missed":
            self._dropped += message["count"]
            return False
        if message["type"] == "end":  # Its next run may have been put right.
            self._alarms.pop(ifo, None)
            self._statuses.pop(ifo, None)
            return False
        if cause := self._mismatch(ifo, message):
            self._alarms[ifo] = f"{ifo} is left out: {cause}"
        if ifo in self._alarms:
            return False
        self._network.add(message)
        if message["type"] == "triggers":
            self._pacer.hear(ifo, message["stop_ns"], time.monotonic())
        elif message["type"] == "status":
            self._statuses[ifo] = message
        return True

    def _mismatch(self, ifo: str, message: DetectorMessage) -> str | None:
        bank = self._factors.bank
        if message["ifo"] != ifo:
            return f"its endpoint publishes {message['ifo']!s:.8}"
        beyond = message["type"] == "triggers" and message["template_id"].max(initial=0) >= len(bank)
        unlike = message["type"] == "event" and (
            (row := message["template_id"]) >= len(bank) or bank.mass1[row] != message["mass1"]
        )
        return "it searches another bank" if beyond or unlike else None

    def _deliver(self, message: Candidate | Status) -> Message:
        self._publisher.publish(message)
        self._monitor.observe(message)
        if message["type"] == "candidate":
            self._coincs.write(message, self._network.psds)
        if self._reported_ns is not None or message["type"] == "candidate":
            self._records.add(message, may_checkpoint=True)
        return message

    def _save(self) -> None:
        try:
            self._saved.save(self._journal)
            self._alarms.pop(NETWORK, None)
        except JournalError as error:
            self._alarms[NETWORK] = f"the background was not saved: {error}"

    def _status(self, now: float) -> Status:
        lost = self._pacer.lost(now)
        present = [status for ifo, status in sorted(self._statuses.items()) if ifo not in lost]
        observing = [status["ifo"] for status in present if status["state"] == "searching"]
        if now - self._pacer.last_heard > self._settings.shared.stride + self._settings.shared.output.late:
            observing = []
        start_ns = stop_ns = 0  # On the wire, a status from before the first data spans 0 to 0.
        if self._network.done_ns is not None and math.isfinite(self._pacer.last_heard):
            stop_ns = self._network.done_ns
            start_ns, self._reported_ns = stop_ns if self._reported_ns is None else self._reported_ns, stop_ns
        alarms = [
            *(f"{ifo} is late or silent" for ifo in lost),
            *self._alarms.values(),
            *(daemon.alarm for daemon in self._daemons),
            *(self._publisher.alarm, self._records.alarm, self._coincs.alarm),
        ]
        dropped = self._dropped + sum(one.malformed for one in self._subscribers.values())
        return as_delivered(network_status(present, observing, start_ns, stop_ns), alarms, dropped)
