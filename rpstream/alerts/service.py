"""Follow a search's candidates, and see each one through to its alert."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any, cast

from rpstream.alerts import gracedb, pictures
from rpstream.alerts.outbox import SKY_MAP, SKY_PICTURE, SNR_PLOT, Entry, Outbox
from rpstream.alerts.uploads import Uploads
from rpstream.alerts.worker import Worker
from rpstream.errors import InputError, RpstreamError
from rpstream.io.text import one_line
from rpstream.messages import Candidate
from rpstream.pipeline.settings import Alerts
from rpstream.stream.subscriber import Subscriber

log = logging.getLogger(__name__)

_TICK = 0.25


class AlertService:
    """The first upload of each candidate has a thread of its own, so that no picture or sky map delays it."""

    def __init__(self, settings: Alerts, subscriber: Subscriber, folder: Path, stack: ExitStack) -> None:
        self._settings, self._subscriber = settings, subscriber
        self._outbox, self._stopping = Outbox(folder, stack), Event()
        self._makes_sky_maps = settings.sky_maps and pictures.can_make_sky_maps()
        self._present = -math.inf  # the GPS second that the search has reached
        self._unsaved: list[dict[str, Any]] = []
        self._disk_alarm: str | None = None
        if settings.sky_maps and not self._makes_sky_maps:
            log.info("no sky maps are made, as the skymap extra is not installed")
        if settings.server:
            gracedb.require_client()
            self._first, self._later = Uploads(settings), Uploads(settings)
            self._first.count_earlier(self._outbox.entries())
        log.info("keeping alerts in %s; uploading %s", folder, f"to {settings.server}" if settings.server else "none")
        self._events, self._pictures, self._sky_maps = self._workers = [
            Worker(name, self._stopping) for name in ("events", "pictures", "sky maps")
        ]
        stack.callback(self._stop)
        for entry in self._outbox.entries():
            try:
                self._schedule(entry)
            except InputError as error:
                log.error("%s; it is passed over", error)

    def run(self, stopping: Event, follow: bool) -> Iterator[list[str]]:
        """Yield the alarms a few times a second. Without `follow`, it ends once the search and its work have."""
        has_ended, known = False, list[str]()
        while not stopping.is_set() and (follow or not has_ended or self._unsaved or any(self._workers)):
            message = self._subscriber.receive(_TICK) or {"type": None}
            has_ended |= message["type"] == "end"
            if message["type"] == "status" and isinstance(message.get("stop_ns"), int):
                self._present = message["stop_ns"] / 1e9
            elif message["type"] == "candidate":
                self._unsaved.append(message)
            elif message["type"] == "missed" and message["topic"] == "candidate":
                log.error("%s candidates were missed, as the search ended first", message["count"])
            self._save()
            if isinstance(error := self._events.error, InputError) and not follow:
                raise error
            alarms = self._alarms()
            for alarm in set(alarms) - set(known):
                log.warning("%s", alarm)
            yield (known := alarms)

    def _alarms(self) -> list[str]:
        error = self._events.error or self._pictures.error
        is_capped = len(self._events) and self._first.is_capped
        alarms = [
            error and f"alerts are waiting for {self._settings.server}: {gracedb.explain(error)}",
            is_capped and f"alerts are waiting: the cap is {self._settings.max_per_minute} a minute",
            self._disk_alarm,
        ]
        return [str(alarm) for alarm in alarms if alarm]

    def _save(self) -> None:
        while self._unsaved:
            candidate = self._unsaved[0]
            try:
                if not self._outbox.find(candidate["id"]) and self._is_wanted(candidate):
                    self._schedule(self._outbox.add(cast(Candidate, candidate), self._settings.server))
            except (OSError, InputError) as error:
                self._disk_alarm = f"alerts are waiting: they cannot be saved: {one_line(error)}"
                return
            except (KeyError, TypeError, ValueError, AttributeError, RuntimeError, ArithmeticError) as error:
                log.error("candidate %.60r gets no alert: a field is missing or bad: %s", candidate.get("id"), error)
            self._disk_alarm = None
            self._unsaved.pop(0)

    def _is_wanted(self, candidate: dict[str, Any]) -> bool:
        earlier = self._outbox.find(candidate.get("replaces"))
        if candidate["far"] > self._settings.max_far and not (earlier and candidate["snr"] > earlier.candidate["snr"]):
            return False
        if candidate.get("caught_up") and candidate["end_time"] < self._present - self._settings.max_age:
            log.warning("%.60r gets no alert: it is over %g s old", candidate["id"], self._settings.max_age)
            return False
        return True

    def _schedule(self, entry: Entry) -> None:
        far, server = entry.candidate["far"], entry.marked("server")
        is_sent = server is not None and server == self._settings.server
        if server and not is_sent and entry.marked("graceid") is None:
            log.warning("%s is not uploaded: it was meant for %s", entry.folder.name, server)
        if is_sent:
            self._events.add(far, partial(self._first.event, entry))
        self._pictures.add(far, partial(self._plot, entry, is_sent))
        if self._makes_sky_maps and entry.marked("no-sky-map") is None:
            self._sky_maps.add(far, partial(self._localize, entry, is_sent))

    def _plot(self, entry: Entry, is_sent: bool) -> bool:
        if is_sent and entry.marked("tried") is None:  # Drawing would hold up the other thread.
            return False
        try:
            pictures.make_snr_plot(entry)
        except ValueError as error:
            log.error("%s has no SNR plot: %s", entry.folder.name, one_line(error))
            return True
        return not is_sent or self._later.picture(entry, SNR_PLOT)

    def _localize(self, entry: Entry, is_sent: bool) -> bool:
        try:
            if not pictures.make_sky_map(entry, self._stopping):
                return False
        except RpstreamError as error:
            log.error("%s has no sky map: %s", entry.folder.name, error)
            entry.mark("no-sky-map", str(error))
            return True
        for name in (SKY_MAP, SKY_PICTURE) if is_sent else ():
            self._pictures.add(entry.candidate["far"], partial(self._later.picture, entry, name))
        return True

    def _stop(self) -> None:
        self._stopping.set()
        for worker in self._workers:
            worker.join(2)
        if len(self._events):
            log.warning("%d alerts are left in %s for the next start", len(self._events), self._outbox.folder)
