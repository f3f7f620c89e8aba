"""The live network: follow the detectors' daemons, and publish the candidates."""

import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from threading import Event

from rpstream.coincidence.background import pair_names
from rpstream.errors import InputError, RpstreamError
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.results.journal import Journal, JournalError
from rpstream.messages import NETWORK, Candidate, Estimate, Member, Message, Status
from rpstream.messages.status import as_delivered, network_status
from rpstream.pipeline.daemon import HEARTBEAT
from rpstream.pipeline.directory import journal_alarm, open_journal
from rpstream.pipeline.estimating import Estimating
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.network.alert_process import AlertProcess
from rpstream.pipeline.network.coinc_folder import CoincFolder
from rpstream.pipeline.network.members import Members
from rpstream.pipeline.network.pacing import Pacer
from rpstream.pipeline.network.progress import Progress
from rpstream.pipeline.network.ranking_failures import RankingFailures
from rpstream.pipeline.network.replay import network_of
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.pipeline.records import Records
from rpstream.pipeline.replay import await_subscribers, open_publisher
from rpstream.pipeline.settings import Pipeline
from rpstream.stream.chain import socket_folder
from rpstream.times import NS_PER_SECOND

_SAVE_EVERY = 30.0  # seconds
_LAST_ESTIMATES = 10.0  # seconds for which a stopping network waits for them
_PROGRESS_EVERY_NS = 16 * NS_PER_SECOND
_DECIDING = "deciding candidates"


class LiveNetwork:
    def __init__(self, settings: Pipeline, stack: ExitStack) -> None:
        """Open everything and start the daemons, until `stack` closes."""
        shared, output = settings.shared, settings.shared.output
        if not shared.factors:
            raise InputError("give --factors, or a pipeline file with them")
        self._settings, self._factors = settings, read_factors(shared.factors)
        self._pacer = Pacer(settings.detectors, settings.coincidence.patience)
        self._directory = directory = output.directory or Path(f"rpstream-{NETWORK}")
        self._journal, has_background = open_journal(directory, stack, self._load)
        if not has_background and settings.coincidence.background:
            self._saved.start_from(settings.coincidence.background)
        self._coincs = CoincFolder(directory / "coincs", self._journal)
        rules = settings.coincidence
        self._estimating = Estimating(
            self._factors, directory / "coincs", rules.estimates, live=True, late_limit=rules.late_limit
        )
        stack.callback(self._estimating.close)
        self._alerts = private = None
        if settings.alerts:
            private = f"ipc://{socket_folder(stack)}/alerts"
            self._alerts = AlertProcess(settings.alerts, private, directory / "alerts", output.hung_after)
            stack.callback(self._alerts.close)
        self._publisher = open_publisher(output, self._journal, stack, lossless=False, end="stopped", private=private)
        stack.callback(lambda: self._records.close(not self._publisher.held))
        self._monitor = Monitor(NETWORK, silence=output.late + 2 * HEARTBEAT)
        if output.metrics:
            self._monitor.serve(output.metrics, output.allow_insecure, stack)
        self._alarm: str | None = None
        self._failures, self._progress_ns = RankingFailures(), 0
        self._members = Members(settings, self._factors, directory, self._network.done_ns, stack)

    def run(self, stopping: Event, beat: Callable[[], None]) -> Generator[Message]:
        """Yield what is published, and the detectors' events and statuses, until `stopping` is set."""
        output = self._settings.shared.output
        if self._alerts and output.wait_for_subscribers:  # The network's own does not count.
            output = output.model_copy(update={"wait_for_subscribers": output.wait_for_subscribers + 1})
        await_subscribers(self._publisher, output, stopping, beat)
        last_status, last_save, daemons = -math.inf, time.monotonic(), self._members.daemons
        while not stopping.is_set() or any(daemon.running for daemon in daemons):
            beat()
            for daemon in daemons:
                daemon.ask_to_stop() if stopping.is_set() else daemon.check()
            if self._alerts:
                self._alerts.check()
            received = list(self._receive())
            yield from (message for message in received if message["type"] in ("event", "status"))
            now = time.monotonic()
            if (released_ns := self._pacer.release(now)) is not None:
                yield from self._decided(self._network.advance, released_ns)
            yield from map(self._deliver, self._estimating.poll())
            if now - last_status >= HEARTBEAT:
                self._coincs.retry()
                last_status, status = now, self._status(now)
                # Saved first, or a crash just after the first status would restart as a new run, and declare no gap.
                if status["stop_ns"]:
                    self._records.begin(status["start_ns"])
                self._save(is_due := now - last_save >= _SAVE_EVERY)
                yield self._deliver(status)
                last_save = now if is_due else last_save
            self._publisher.serve()
            time.sleep(0 if received else 0.01)
        if (released_ns := self._pacer.release(time.monotonic())) is not None:
            yield from self._decided(self._network.finish, released_ns)
        yield from map(self._deliver, self._estimating.finish(_LAST_ESTIMATES))
        yield self._deliver(self._status(time.monotonic()))
        self._save(with_background=True, is_finished=True)
        if self._publisher.held:
            raise RpstreamError(str(self._publisher.alarm))

    def _load(self, journal: Journal) -> bool:
        """Returns whether the journal has a background."""
        shared, rules = self._settings.shared, self._settings.coincidence
        ifos, hold = self._settings.detectors, shared.emitter.hold
        self._network = network_of(shared, rules, self._factors, ifos, hold, rules.late_limit)
        self._records = Records(self._directory, journal, self._factors, NETWORK, shared.output)
        self._progress = Progress(journal, self._records.resume_ns)
        self._saved = SavedBackground(self._network, self._factors)
        return self._saved.resume(journal, self._progress.resume_ns)

    def _receive(self) -> Iterator[Message]:
        for message in self._members.receive():
            with self._failures.caught(f"taking {message['ifo']}'s {message['type']}"):
                searched = self._network.add(message)
                self._estimating.add(message)
                if message["type"] == "triggers":
                    self._pacer.hear(message["ifo"], message["stop_ns"], time.monotonic())
                    self._progress.hear(message["start_ns"], searched)
            yield message

    def _decided(self, decide: Callable[[int], Iterable[Candidate]], until_ns: int) -> Iterator[Message]:
        candidates: list[Candidate] = []
        with self._failures.caught(_DECIDING):
            candidates += decide(until_ns)
        return map(self._deliver, candidates)

    def _deliver(self, message: Candidate | Estimate | Status) -> Message:
        self._publisher.publish(message)
        self._monitor.observe(message)
        if message["type"] == "candidate":
            self._coincs.write(message)
            self._members.keep(message)
            with self._failures.caught("preparing an estimate"):
                self._estimating.add(message)
        if message["type"] != "status" or message["stop_ns"]:
            self._records.add(message, may_checkpoint=not self._publisher.held)
        return message

    def _save(self, with_background: bool, is_finished: bool = False) -> None:
        """A candidate that the journal has not taken must be found again, so then nothing moves on."""
        network, emitter = self._network, self._settings.shared.emitter
        if network.done_ns is None or self._publisher.held:
            return
        try:
            if with_background or network.done_ns - self._progress_ns >= _PROGRESS_EVERY_NS:
                undecided_ns = 0 if is_finished else round((emitter.hold + emitter.cluster_window) * NS_PER_SECOND)
                self._progress.save(network.open_ns, network.done_ns - undecided_ns, self._records.resume_ns)
                self._progress_ns = network.done_ns
            if with_background:
                self._saved.save(self._journal)
                self._alarm = None
        except JournalError as error:
            self._alarm = f"the background was not saved: {error}"

    def _status(self, now: float) -> Status:
        network, lost, statuses = self._network, self._pacer.lost(now), self._members.statuses
        present = [status for ifo, status in sorted(statuses.items()) if ifo not in lost]
        observing = [status["ifo"] for status in present if status["state"] == "searching"]
        is_silent = now - self._pacer.last_heard > self._settings.shared.stride + self._settings.shared.output.late
        if is_silent or _DECIDING in self._failures.failing:
            observing = []
        status = self._progress.report(network_status(self._factors.fingerprint, present, observing), network.done_ns)
        status["detectors"] = members = {ifo: self._member(ifo) for ifo in network.detectors}
        status["background_seconds"] = {
            name: network.background.pages.seconds(name) for name in pair_names(list(members))
        }
        limit = self._settings.coincidence.late_limit
        alarms = [
            *(f"{ifo} is late or silent" for ifo in lost),
            *(
                f"{ifo} is over {limit:g} s behind, so its data are lost"
                for ifo in lost
                if (members[ifo]["behind"] or 0) > limit
            ),
            *(f"{ifo}: {alarm}" for ifo, status in sorted(statuses.items()) for alarm in status["alarms"]),
            *self._members.alarms,
            *(self._alerts.alarms if self._alerts else ()),
            *(
                self._alarm,
                self._failures.alarm,
                self._publisher.alarm,
                self._records.alarm,
                self._coincs.alarm,
                journal_alarm(self._directory),
                self._estimating.alarm,
            ),
        ]
        return as_delivered(status, alarms, self._members.malformed + self._publisher.malformed)

    def _member(self, ifo: str) -> Member:
        status, done_ns, reached_ns = (
            self._members.statuses.get(ifo),
            self._network.done_ns,
            self._network.detectors[ifo].until_ns,
        )
        behind = None if done_ns is None or reached_ns is None else max(0, done_ns - reached_ns) / NS_PER_SECOND
        if not status or ifo in self._pacer.lost(time.monotonic()):
            return {"state": "waiting", "lag": None, "behind": behind, "range_mpc": None, "gap": None}
        return {
            "state": status["state"],
            "lag": status["lag"],
            "behind": behind,
            "range_mpc": status["range_mpc"],
            "gap": (self._members.gaps[ifo] or None) if status["state"] in ("down", "warming") else None,
        }
