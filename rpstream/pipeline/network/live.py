"""The live network: follow the detectors' daemons in each band, and publish the candidates."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from threading import Event
from typing import cast

from rpstream.coincidence.background import pair_names
from rpstream.errors import InputError, RpstreamError
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.results.journal import Journal
from rpstream.memory import return_freed_memory
from rpstream.messages import NETWORK, Candidate, Estimate, Member, Message, Status
from rpstream.messages.status import as_delivered, network_status
from rpstream.pipeline.daemon import HEARTBEAT
from rpstream.pipeline.directory import journalled, open_journal
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.network.alert_process import AlertProcess
from rpstream.pipeline.network.bands import Band, read_bands
from rpstream.pipeline.network.coinc_folder import CoincFolder
from rpstream.pipeline.network.live_band import LiveBand, settings_for
from rpstream.pipeline.network.succession import Succession
from rpstream.pipeline.records import Records
from rpstream.pipeline.replay import await_subscribers, open_publisher
from rpstream.pipeline.settings import Pipeline
from rpstream.stream.chain import socket_folder

_SAVE_EVERY = 30.0  # seconds
_LAST_ESTIMATES = 10.0  # seconds for which a stopping network waits for them


class LiveNetwork:
    """All bands share one journal of candidates and one socket. An earlier band keeps the rest in its own folder."""

    def __init__(self, settings: Pipeline, stack: ExitStack) -> None:
        """Open everything and start the daemons, until `stack` closes."""
        shared, output = settings.shared, settings.shared.output
        if not shared.factors:
            raise InputError("give --factors, or a pipeline file with them")
        *earlier, main = bands = read_bands(read_factors(shared.factors), shared.factors, shared.early_warning)
        loaders = [partial(LiveBand, band, settings_for(band, settings), checkpoint_ns=None) for band in earlier]
        self._settings, self._factors = settings, main.factors
        self._directory = directory = output.directory or Path(f"rpstream-{NETWORK}")
        self._journal, self._main = open_journal(directory, stack, partial(self._load, main))
        self._earlier = {
            band.label: open_journal(band.folder_in(directory), stack, load)[1]
            for band, load in zip(earlier, loaders, strict=True)
        }
        self._bands = [*self._earlier.values(), self._main]
        self._succession = Succession([band.factors.fingerprint for band in bands])
        if earlier:
            self._recall_candidates()
        for band in self._bands:
            band.borrow_background()
        self._coincs = CoincFolder(directory / "coincs", self._journal)
        self._alerts = private = None
        if alerts := settings.alerts:
            if "trials_factor" not in alerts.model_fields_set:  # Each band measures its false-alarm rates apart.
                alerts = alerts.model_copy(update={"trials_factor": len(bands)})
            private = f"ipc://{socket_folder(stack)}/alerts"
            self._alerts = AlertProcess(alerts, private, directory / "alerts", output.hung_after)
            stack.callback(self._alerts.close)
        self._publisher = open_publisher(output, self._journal, stack, lossless=False, end="stopped", private=private)
        stack.callback(lambda: self._records.close(not self._publisher.held))
        self._monitor = Monitor(NETWORK, silence=output.late + 2 * HEARTBEAT)
        if output.metrics:
            self._monitor.serve(output.metrics, output.allow_insecure, stack)
        for band in self._bands:
            band.start(directory, directory / "coincs", stack)
        self._kept_up = dict.fromkeys(self._earlier, time.monotonic())  # when each last had nothing to explain
        return_freed_memory()

    def run(self, stopping: Event, beat: Callable[[], None]) -> Generator[Message]:
        """Yield what is published, and the main band's detectors' events and statuses, until `stopping` is set."""
        output = self._settings.shared.output
        if self._alerts and output.wait_for_subscribers:  # The network's own does not count.
            output = output.model_copy(update={"wait_for_subscribers": output.wait_for_subscribers + 1})
        await_subscribers(self._publisher, output, stopping, beat)
        last_status, last_save = -math.inf, time.monotonic()
        daemons = [daemon for band in self._bands for daemon in band.members.daemons]
        while not stopping.is_set() or any(daemon.running for daemon in daemons):
            beat()
            for daemon in daemons:
                daemon.ask_to_stop() if stopping.is_set() else daemon.check()
            if self._alerts:
                self._alerts.check()
            is_busy = False
            for band in self._bands:
                received = list(band.receive())
                is_busy |= bool(received)
                if band is self._main:
                    yield from (message for message in received if message["type"] in ("event", "status"))
                yield from self._announced(band, band.decide())
                yield from map(self._deliver, band.estimating.poll())
            if (now := time.monotonic()) - last_status >= HEARTBEAT:
                self._coincs.retry()
                last_status, status = now, self._status(now)
                # Saved first, or a crash just after the first status would restart as a new run, and declare no gap.
                if status["stop_ns"]:
                    self._records.begin(status["start_ns"])
                self._save(is_due := now - last_save >= _SAVE_EVERY)
                yield self._deliver(status)
                last_save = now if is_due else last_save
            self._publisher.serve()
            time.sleep(0 if is_busy else 0.01)
        yield from self._finish()

    def _finish(self) -> Iterator[Message]:
        for band in self._bands:
            yield from self._announced(band, band.decide(is_last=True))
        deadline = time.monotonic() + _LAST_ESTIMATES
        for band in self._bands:
            yield from map(self._deliver, band.estimating.finish(max(0, deadline - time.monotonic())))
        yield self._deliver(self._status(time.monotonic()))
        self._save(with_background=True, is_finished=True)
        if self._publisher.held:
            raise RpstreamError(str(self._publisher.alarm))

    def _load(self, main: Band, journal: Journal) -> LiveBand:
        self._records = Records(self._directory, journal, main.factors, NETWORK, self._settings.shared.output)
        return LiveBand(main, settings_for(main, self._settings), journal, self._records.resume_ns)

    def _recall_candidates(self) -> None:
        """Each band must know its own, so as not to repeat them, and no other's, which would silence it."""
        published = cast(list[Candidate], journalled(self._journal, "candidate"))
        self._succession.restore(published)
        for number, band in enumerate(self._bands):
            band.network.announced.restore(one for one in published if self._succession.band_of(one) == number)

    def _announced(self, band: LiveBand, candidates: list[Candidate]) -> Iterator[Message]:
        for candidate in filter(self._succession.admit, candidates):
            self._deliver(candidate)
            band.estimate(candidate)
            yield candidate

    def _deliver(self, message: Candidate | Estimate | Status) -> Message:
        self._monitor.observe(message)  # First, so that its health is never older than what a subscriber has seen.
        self._publisher.publish(message)
        if message["type"] == "candidate":
            self._coincs.write(message)
            for band in self._bands:
                band.members.keep(message)
        if message["type"] != "status" or message["stop_ns"]:
            self._records.add(message, may_checkpoint=not self._publisher.held)
        return message

    def _save(self, with_background: bool, is_finished: bool = False) -> None:
        """A candidate that the journal has not taken must be found again, so then nothing moves on."""
        if not self._publisher.held:
            for band in self._bands:
                band.save(self._records.resume_ns, with_background, is_finished)

    def _status(self, now: float) -> Status:
        """It tells of the main band, and has the alarms of all."""
        main, network, lost = self._main, self._main.network, self._main.pacer.lost(now)
        present = [status for ifo, status in sorted(main.members.statuses.items()) if ifo not in lost]
        status = network_status(self._factors.fingerprint, present, main.observing(now))
        status = main.progress.report(status, network.done_ns)
        status["detectors"] = members = {ifo: self._member(ifo, ifo in lost) for ifo in network.detectors}
        status["background_seconds"] = {
            name: network.background.pages.seconds(name) for name in pair_names(list(members))
        }
        alarms = [
            *(alarm for band in reversed(self._bands) for alarm in band.alarms(now)),
            *self._idle_bands(now),
            *(self._alerts.alarms if self._alerts else ()),
            *(self._publisher.alarm, self._records.alarm, self._coincs.alarm),
        ]
        malformed = sum(band.members.malformed for band in self._bands) + self._publisher.malformed
        return as_delivered(status, alarms, malformed)

    def _idle_bands(self, now: float) -> Iterator[str]:
        """An alarm for each earlier band that has for some time not searched what the main band does."""
        shared, observing = self._settings.shared, set(self._main.observing(now))
        for label, band in self._earlier.items():
            if band.observing(now) or not observing & band.network.detectors.keys():
                self._kept_up[label] = now
            elif now - self._kept_up[label] > shared.stride + shared.output.late:
                yield f"{label} is not searching"

    def _member(self, ifo: str, is_lost: bool) -> Member:
        members, behind = self._main.members, self._main.behind(ifo)
        if is_lost or not (status := members.statuses.get(ifo)):
            return {"state": "waiting", "lag": None, "behind": behind, "range_mpc": None, "gap": None}
        return {
            "state": status["state"],
            "lag": status["lag"],
            "behind": behind,
            "range_mpc": status["range_mpc"],
            "gap": (members.gaps[ifo] or None) if status["state"] in ("down", "warming") else None,
        }
