"""One band of a live network: its detectors' daemons, its background and its estimates."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from rpstream.errors import InputError
from rpstream.io.results.journal import Journal, JournalError
from rpstream.messages import Candidate, DetectorMessage
from rpstream.pipeline.directory import journal_alarm
from rpstream.pipeline.estimating import Estimating
from rpstream.pipeline.network.bands import Band
from rpstream.pipeline.network.members import Members
from rpstream.pipeline.network.pacing import Pacer
from rpstream.pipeline.network.progress import Progress
from rpstream.pipeline.network.ranking_failures import RankingFailures
from rpstream.pipeline.network.replay import network_of
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.pipeline.settings import Pipeline
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_PROGRESS_EVERY_NS = 16 * NS_PER_SECOND
_DECIDING = "deciding candidates"


def settings_for(band: Band, settings: Pipeline) -> Pipeline:
    """An earlier band has daemons of its own, which must not take the main band's ports, folders or remote lanes."""
    members = {ifo: one.model_copy(update={"factors": band.path}) for ifo, one in settings.detectors.items()}
    if band.is_main:
        return replace(settings, detectors=members)
    private = dict.fromkeys(("publish", "directory", "metrics"))
    own = {
        ifo: one.model_copy(update={"output": one.output.model_copy(update=private), "remote": None})
        for ifo, one in members.items()
        if not one.subscribe
    }
    if elsewhere := " and ".join(sorted(members.keys() - own.keys())):
        cause = f"the network only subscribes to {elsewhere}"
        if len(own) < 2:
            raise InputError(f"{band.path}: early warning needs two or more detectors with a source, but {cause}")
        log.warning("%s has only %s: %s", band.label, " and ".join(own), cause)
    return replace(settings, detectors=own)


class LiveBand:
    """It reads what `journal` has of an earlier run, and does nothing more until `start`."""

    def __init__(self, band: Band, settings: Pipeline, journal: Journal, checkpoint_ns: int | None) -> None:
        self._band, self._settings, self._journal = band, settings, journal
        shared, rules = settings.shared, settings.coincidence
        self.pacer = Pacer(settings.detectors, rules.patience)
        self.network = network_of(
            shared, rules, band.factors, settings.detectors, shared.emitter.hold, rules.late_limit
        )
        self.progress = Progress(journal, checkpoint_ns)
        self._saved = SavedBackground(self.network, band.factors)
        self._has_background = self._saved.resume(journal, self.progress.resume_ns)
        self._failures, self._progress_ns = RankingFailures(), 0
        self._alarm: str | None = None

    def borrow_background(self) -> None:
        """That of `--background`, unless it has its own."""
        if not self._has_background and (path := self._band.background_in(self._settings.coincidence.background)):
            self._saved.start_from(path)

    def start(self, directory: Path, coincs: Path, stack: ExitStack) -> None:
        """Start its daemons, until `stack` closes. `directory` is the whole network's."""
        factors, rules = self._band.factors, self._settings.coincidence
        self._folder = self._band.folder_in(directory)
        self.estimating = Estimating(factors, coincs, rules.estimates, live=True, late_limit=rules.late_limit)
        stack.callback(self.estimating.close)
        self.members = Members(self._settings, factors, self._folder, self.network.done_ns, stack)

    def receive(self) -> Iterator[DetectorMessage]:
        for message in self.members.receive():
            with self._failures.caught(f"taking {message['ifo']}'s {message['type']}"):
                searched = self.network.add(message)
                self.estimating.add(message)
                if message["type"] == "triggers":
                    self.pacer.hear(message["ifo"], message["stop_ns"], time.monotonic())
                    self.progress.hear(message["start_ns"], searched)
            yield message

    def decide(self, is_last: bool = False) -> list[Candidate]:
        """The candidates of the time for which no detector is awaited any longer."""
        decide: Callable[[int], Iterable[Candidate]] = self.network.finish if is_last else self.network.advance
        candidates: list[Candidate] = []
        if (released_ns := self.pacer.release(time.monotonic())) is not None:
            with self._failures.caught(_DECIDING):
                candidates += decide(released_ns)
        return candidates

    def estimate(self, candidate: Candidate) -> None:
        with self._failures.caught("preparing an estimate"):
            self.estimating.add(candidate)

    def save(self, checkpoint_ns: int | None, with_background: bool, is_finished: bool) -> None:
        network, emitter = self.network, self._settings.shared.emitter
        if network.done_ns is None:
            return
        try:
            if with_background or network.done_ns - self._progress_ns >= _PROGRESS_EVERY_NS:
                undecided_ns = 0 if is_finished else round((emitter.hold + emitter.cluster_window) * NS_PER_SECOND)
                self.progress.save(network.open_ns, network.done_ns - undecided_ns, checkpoint_ns)
                self._progress_ns = network.done_ns
            if with_background:
                self._saved.save(self._journal)
                self._alarm = None
        except JournalError as error:
            self._alarm = f"the background was not saved: {error}"

    def observing(self, now: float) -> list[str]:
        shared, lost = self._settings.shared, self.pacer.lost(now)
        if now - self.pacer.last_heard > shared.stride + shared.output.late or _DECIDING in self._failures.failing:
            return []
        statuses = sorted(self.members.statuses.items())
        return [ifo for ifo, status in statuses if ifo not in lost and status["state"] == "searching"]

    def behind(self, ifo: str) -> float | None:
        """Seconds by which a detector trails the time that has been decided."""
        done_ns, reached_ns = self.network.done_ns, self.network.detectors[ifo].until_ns
        return None if done_ns is None or reached_ns is None else max(0, done_ns - reached_ns) / NS_PER_SECOND

    def alarms(self, now: float) -> list[str]:
        lost, limit = self.pacer.lost(now), self._settings.coincidence.late_limit
        # The log tells alarms apart by their text up to a colon, other than one after a leading detector's name.
        label, colon = ("", ":") if self._band.is_main else (f"{self._band.label}, ", ",")
        statuses = sorted(self.members.statuses.items())
        alarms = [
            *(f"{ifo} is late or silent" for ifo in lost),
            *(
                f"{ifo} is over {limit:g} s behind, so its data are lost"
                for ifo in lost
                if (self.behind(ifo) or 0) > limit
            ),
            *(f"{ifo}{colon} {alarm}" for ifo, status in statuses for alarm in status["alarms"]),
            *self.members.alarms,
            self._alarm,
            self._failures.alarm,
            journal_alarm(self._folder),
            self.estimating.alarm,
        ]
        return [label + alarm for alarm in alarms if alarm]
