"""Put each entry of the outbox into GraceDB exactly once."""

import logging
import time
from collections import deque

from rpstream.alerts import gracedb
from rpstream.alerts.gracedb import GraceDb
from rpstream.alerts.outbox import COINC, P_ASTRO, SKY_MAP, SKY_PICTURE, SNR_PLOT, Entry
from rpstream.pipeline.settings import Alerts

log = logging.getLogger(__name__)

PICTURES = {
    SNR_PLOT: ("SNR series", "background"),
    SKY_MAP: ("BAYESTAR sky map", "sky_loc"),
    SKY_PICTURE: ("Picture of the BAYESTAR sky map", "sky_loc"),
}
"""The comment and the tag of each."""

_SETTLING = 3  # Timeouts that the server is given to store an upload of which nothing was heard.


class Uploads:
    """Each method returns whether its step is over, and raises if the server fails. One thread uses one of these."""

    def __init__(self, settings: Alerts) -> None:
        self._settings, self._server = settings, GraceDb(settings)
        self._created: deque[float] = deque(maxlen=settings.max_per_minute)

    @property
    def is_capped(self) -> bool:
        return len(self._created) == self._created.maxlen and time.monotonic() - self._created[0] < 60

    def count_earlier(self, entries: list[Entry]) -> None:
        """A restart does not lift the cap."""
        ages = (entry.age_of("graceid") for entry in entries if entry.marked("graceid"))
        self._created.extend(sorted(time.monotonic() - age for age in ages))

    def event(self, entry: Entry) -> bool:
        """The coinc file, and then the probabilities, without which the alert system does not go on."""
        if entry.marked("refused") is not None or entry.marked("sent-" + P_ASTRO) is not None:
            return True
        if not (graceid := entry.marked("graceid") or self._create(entry)):
            return entry.marked("refused") is not None
        name = f"{str(self._settings.pipeline).lower()}.{P_ASTRO}"
        self._server.attach(graceid, entry.folder / P_ASTRO, name, "Source probabilities", "p_astro")
        self._server.label(graceid, "PASTRO_READY")
        entry.mark("sent-" + P_ASTRO)
        return True

    def picture(self, entry: Entry, name: str) -> bool:
        if entry.marked("refused") is not None or entry.marked("sent-" + name) is not None:
            return True
        if entry.marked("sent-" + P_ASTRO) is None or not (graceid := entry.marked("graceid")):
            return False
        self._server.attach(graceid, entry.folder / name, name, *PICTURES[name])
        entry.mark("sent-" + name)
        return True

    def _create(self, entry: Entry) -> str | None:
        graceid, warnings, outcome = None, list[str](), entry.marked("tried")
        if outcome is not None:
            is_settled = outcome == "failed" or entry.age_of("tried") > _SETTLING * self._settings.timeout
            if not (graceid := self._server.find(entry.candidate)) and not is_settled:
                return None
        if not graceid:
            if self.is_capped:
                return None
            self._server.require_names()
            entry.mark("tried", "unknown")
            try:
                graceid, warnings = self._server.create(entry.candidate, entry.folder / COINC)
            except Exception as error:
                if not gracedb.may_still_arrive(error):
                    entry.mark("tried", "failed")
                if gracedb.status_of(error) != 400:
                    raise
                entry.mark("refused", gracedb.explain(error))
                log.error("%s was refused: %s", entry.folder.name, gracedb.explain(error))
                return None
        self._created.append(time.monotonic())
        entry.mark("graceid", graceid)
        log.info("%s is %s", entry.folder.name, graceid)
        for warning in warnings:
            log.warning("%s: the server warns: %s", graceid, warning)
        return graceid
