"""Follow a search's candidates, and see each one through to its alert."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any, cast

from rpstream.alerts import conventions, gracedb, pictures
from rpstream.alerts.bookmark import BookmarkedSubscriber
from rpstream.alerts.estimates import add_estimate
from rpstream.alerts.outbox import ESTIMATE, P_ASTRO, SKY_MAP, SKY_PICTURE, SNR_PLOT, Entry, Outbox
from rpstream.alerts.selection import Selection
from rpstream.alerts.uploads import ATTACHMENTS, Uploads
from rpstream.alerts.worker import Worker
from rpstream.errors import InputError, RpstreamError
from rpstream.io.results.estimate_files import has_ligo_skymap
from rpstream.io.text import one_line
from rpstream.messages import Candidate, Estimate
from rpstream.pipeline.settings import Alerts

log = logging.getLogger(__name__)

_TICK = 0.25
_MOST_UNCLAIMED = 1000  # estimates


class AlertService:
    """The first upload of each candidate has a thread of its own, so that no picture or sky map delays it."""

    def __init__(self, settings: Alerts, subscriber: BookmarkedSubscriber, folder: Path, stack: ExitStack) -> None:
        self._settings, self._subscriber = settings, subscriber
        self._outbox, self._stopping = Outbox(folder, stack), Event()
        self._makes_sky_maps = settings.sky_maps and has_ligo_skymap()
        self._selection = Selection(settings)
        self._unsaved: deque[dict[str, Any]] = deque()
        self._unclaimed: dict[str, Estimate] = {}  # From the journal, an estimate can come before its candidate.
        self._disk_alarm: str | None = None
        if settings.sky_maps and not self._makes_sky_maps:
            log.info("BAYESTAR is not run, as the skymap extra is not installed")
        entries = self._outbox.entries()
        if settings.server:
            gracedb.require_client()
            self._first, self._later = Uploads(settings), Uploads(settings)
            self._first.count_earlier(entries)
            if settings.pipeline not in conventions.KNOWN_PIPELINES:
                log.warning(
                    "GraceDB and gwcelery are known to act only on the pipelines %s, and not on %s",
                    ", ".join(conventions.KNOWN_PIPELINES),
                    settings.pipeline,
                )
        log.info("keeping alerts in %s; uploading %s", folder, f"to {settings.server}" if settings.server else "none")
        self._events, self._files, self._pictures, self._sky_maps = self._workers = [
            Worker(name, self._stopping) for name in ("events", "files", "pictures", "sky maps")
        ]
        stack.callback(self._stop)
        for entry in entries:
            try:
                self._schedule(entry)
            except (InputError, OSError) as error:
                log.error("%s; it is passed over", error)

    def run(self, stopping: Event, follow: bool) -> Iterator[list[str]]:
        """Yield the alarms a few times a second. Without `follow`, it ends once the search and its work have."""
        has_ended, known = False, list[str]()
        while not stopping.is_set() and (follow or not has_ended or self._unsaved or any(self._workers)):
            message = self._subscriber.receive(_TICK) or {"type": None}
            has_ended |= message["type"] == "end"
            if message["type"] in ("status", "end"):
                self._selection.hear(message)
            elif message["type"] in ("candidate", "estimate"):
                self._unsaved.append(message)
            elif message["type"] == "missed" and message["topic"] != "status":
                log.error("%s %ss were missed, as the search ended first", message["count"], message["topic"])
            self._save()
            if not self._unsaved:
                self._subscriber.save_bookmark()
            if isinstance(error := self._events.error, InputError) and not follow:
                raise error
            alarms = self._alarms()
            for alarm in set(alarms) - set(known):
                log.warning("%s", alarm)
            yield (known := alarms)

    def _alarms(self) -> list[str]:
        alarms = [self._disk_alarm]
        if self._settings.server:
            if error := self._events.error or self._files.error:
                alarms.append(f"alerts are waiting for {self._settings.server}: {gracedb.explain(error)}")
            if len(self._events) and self._first.is_capped:
                alarms.append(f"alerts are waiting: the cap is {self._settings.max_per_minute} a minute")
            alarms.append(self._first.alarm)
        if error := self._pictures.error or self._sky_maps.error:
            alarms.append(f"alerts are waiting: their pictures cannot be saved: {one_line(error)}")
        return [alarm for alarm in alarms if alarm]

    def _save(self) -> None:
        while self._unsaved and self._selection.can_decide(self._unsaved[0]):
            message = self._unsaved[0]
            try:
                if message["type"] == "candidate":
                    self._save_candidate(cast(Candidate, message))
                else:
                    self._save_estimate(cast(Estimate, message))
            except (OSError, InputError) as error:
                self._disk_alarm = f"alerts are waiting: they cannot be saved: {one_line(error)}"
                return
            except (KeyError, TypeError, ValueError, AttributeError, RuntimeError, ArithmeticError) as error:
                name = message.get("id", message.get("candidate"))
                log.error("%s %.60r gets no alert: a field is missing or bad: %s", message["type"], name, error)
            self._disk_alarm = None
            self._unsaved.popleft()

    def _save_candidate(self, candidate: Candidate) -> None:
        if estimate := self._unclaimed.pop(candidate["id"], None):
            self._unsaved.append(dict(estimate))
        if self._outbox.find(candidate["id"]):
            return
        if self._selection.wants(candidate, self._outbox.find(candidate.get("replaces"))):
            uploaded = conventions.as_uploaded(candidate, self._settings)
            self._schedule(self._outbox.add(candidate, uploaded, self._settings.server))
            if omitted := sorted(candidate["detectors"].keys() - uploaded["detectors"].keys()):
                log.info("%s is uploaded without %s", candidate["id"], ", ".join(omitted))

    def _save_estimate(self, estimate: Estimate) -> None:
        if not (entry := self._outbox.find(estimate["candidate"])):
            self._unclaimed.setdefault(estimate["candidate"], estimate)
            if len(self._unclaimed) > _MOST_UNCLAIMED:
                del self._unclaimed[next(iter(self._unclaimed))]
        elif names := add_estimate(entry, estimate):
            self._attach(entry, *names)
            self._add(self._pictures, entry, self._draw_estimate)

    def _schedule(self, entry: Entry) -> None:
        """Only what is left to do. A finished entry is not opened, so that a large outbox costs little."""
        contents, server = entry.contents(), entry.marked("server")
        if server and server != self._settings.server and not contents & {"graceid", "refused"}:
            log.warning("%s is not uploaded: it was meant for %s", entry.folder.name, server)
        if self._is_to_be_sent(entry) and f"sent-{P_ASTRO}" not in contents:
            self._add(self._events, entry, self._first.event)
        if not contents & {SNR_PLOT, "no-snr-plot"}:
            self._add(self._pictures, entry, self._plot)
        if ESTIMATE in contents and "drawn" not in contents:
            self._add(self._pictures, entry, self._draw_estimate)
        if self._makes_sky_maps and not contents & {SKY_PICTURE, "no-sky-map"}:
            self._add(self._sky_maps, entry, self._localize)
        self._attach(entry, *(name for name in ATTACHMENTS if name in contents and f"sent-{name}" not in contents))

    def _is_to_be_sent(self, entry: Entry) -> bool:
        server = self._settings.server
        return bool(server) and entry.marked("server") == server and entry.marked("refused") is None

    def _attach(self, entry: Entry, *names: str) -> None:
        if names and self._is_to_be_sent(entry):
            for name in names:
                self._add(self._files, entry, partial(self._later.attachment, name=name))

    def _add(self, worker: Worker, entry: Entry, step: Callable[[Entry], bool]) -> None:
        """The rarest go first. A backlog goes last, and is not read until then."""

        def attempt() -> bool:
            try:
                _ = entry.candidate
            except InputError as error:
                log.error("%s; it is passed over", error)
                return True
            return step(entry)

        is_news = entry.age <= conventions.shelf_life(self._settings)
        worker.add(entry.candidate["far"] if is_news else math.inf, attempt)

    def _plot(self, entry: Entry) -> bool:
        if self._is_to_be_sent(entry) and entry.marked("tried") is None:  # Drawing would hold up the other thread.
            return False
        try:
            pictures.make_snr_plot(entry)
        except ValueError as error:
            log.error("%s has no SNR plot: %s", entry.folder.name, one_line(error))
            entry.mark("no-snr-plot", one_line(error))
        else:
            self._attach(entry, SNR_PLOT)
        return True

    def _draw_estimate(self, entry: Entry) -> bool:
        try:
            self._attach(entry, *pictures.make_estimate_pictures(entry))
        except (RpstreamError, ValueError, KeyError) as error:
            log.error("%s has no pictures of its estimate: %s", entry.folder.name, one_line(error))
        entry.mark("drawn")
        return True

    def _localize(self, entry: Entry) -> bool:
        try:
            if not pictures.make_sky_map(entry, self._stopping):
                return False
        except RpstreamError as error:
            log.error("%s has no sky map: %s", entry.folder.name, error)
            entry.mark("no-sky-map", str(error))
        else:
            self._attach(entry, SKY_MAP, SKY_PICTURE)
        return True

    def _stop(self) -> None:
        self._stopping.set()
        for worker in self._workers:
            worker.join(2)
        if len(self._events):
            log.warning("%d alerts are left in %s for the next start", len(self._events), self._outbox.folder)
