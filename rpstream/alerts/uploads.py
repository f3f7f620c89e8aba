"""Put each entry of the outbox into GraceDB exactly once."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import TypeVar

from rpstream.alerts import conventions, gracedb, outbox
from rpstream.alerts.gracedb import Attachment, GraceDb
from rpstream.alerts.outbox import COINC, P_ASTRO, Entry
from rpstream.pipeline.settings import Alerts

log = logging.getLogger(__name__)

ATTACHMENTS = {
    one.name: one
    for one in (
        Attachment(outbox.SNR_PLOT, "SNR series", "background"),
        Attachment(outbox.SKY_MAP, "BAYESTAR sky map", "sky_loc"),
        Attachment(outbox.SKY_PICTURE, "Picture of the BAYESTAR sky map", "sky_loc"),
        # gwcelery makes one too, from the template alone.
        Attachment(outbox.EM_BRIGHT, "Source properties, from rpstream's posterior", "em_bright", supersedes=True),
        Attachment(outbox.ESTIMATED_MAP, "rpstream's sky map", "sky_loc"),
        Attachment(outbox.SAMPLES, "rpstream's posterior samples", "pe"),
        Attachment(outbox.ESTIMATE, "Summary of rpstream's posterior, with any warnings", "pe"),
        Attachment(outbox.ESTIMATED_PICTURE, "Picture of rpstream's sky map", "sky_loc"),
        Attachment(outbox.CORNER_PLOT, "Corner plot of rpstream's posterior", "pe"),
    )
}
"""The files that follow an event and its probabilities, by their names in the outbox."""

_SETTLING = 3  # Timeouts that the server is given to store an upload of which nothing was heard.
_MINUTE = 60

_Receipt = TypeVar("_Receipt")


class Uploads:
    """Each method returns whether its step is over, and raises if the server fails. One thread uses one of these."""

    def __init__(self, settings: Alerts) -> None:
        self.alarm: str | None = None  # of the last event, if it came to nothing
        self.is_capped = False  # whether the last event had to wait for its turn
        self._settings, self._server = settings, GraceDb(settings)
        self._created: deque[float] = deque(maxlen=settings.max_per_minute)

    def count_earlier(self, entries: Iterable[Entry]) -> None:
        """A restart does not lift the cap."""
        ages = (entry.age_of("graceid") for entry in entries if entry.marked("graceid"))
        self._created.extend(sorted(time.monotonic() - age for age in ages))

    def event(self, entry: Entry) -> bool:
        """The coinc file, and then the probabilities, without which the alert system does not go on."""
        if not (graceid := entry.marked("graceid") or self._event_id(entry)):
            return entry.marked("refused") is not None
        name = f"{str(self._settings.pipeline).lower()}.{P_ASTRO}"
        if not self._attach(entry, graceid, P_ASTRO, Attachment(name, "Source probabilities", "p_astro")):
            return False
        self._server.label(graceid, "PASTRO_READY")
        entry.mark(f"sent-{P_ASTRO}")
        return True

    def attachment(self, entry: Entry, name: str) -> bool:
        if entry.marked("refused") is not None or entry.marked(f"sent-{name}") is not None:
            return True
        if entry.marked(f"sent-{P_ASTRO}") is None or not (graceid := entry.marked("graceid")):
            return False
        if is_stored := self._attach(entry, graceid, name, ATTACHMENTS[name]):
            entry.mark(f"sent-{name}")
        return is_stored

    def _attach(self, entry: Entry, graceid: str, name: str, attachment: Attachment) -> bool:
        contents, step = (entry.folder / name).read_bytes(), f"tried-{name}"
        if self._server.has_file(graceid, attachment, contents):
            return True
        if self._may_be_on_its_way(entry, step):
            return False
        self._send(entry, step, lambda: self._server.attach(graceid, attachment, contents))
        return True

    def _event_id(self, entry: Entry) -> str | None:
        graceid = self._server.find(entry.uploaded) if entry.marked("tried") is not None else None
        if not graceid and not self._may_be_on_its_way(entry, "tried") and self._has_its_turn(entry):
            graceid = self._create(entry)
        if graceid:
            self._created.append(time.monotonic())
            entry.mark("graceid", graceid)
            log.info("%s is %s", entry.folder.name, graceid)
        return graceid

    def _has_its_turn(self, entry: Entry) -> bool:
        """A backlog leaves half of the cap to new candidates."""
        cap = self._settings.max_per_minute
        allowed = cap if entry.age <= conventions.shelf_life(self._settings) else (cap + 1) // 2
        self.is_capped = sum(time.monotonic() - created < _MINUTE for created in self._created) >= allowed
        return not self.is_capped

    def _create(self, entry: Entry) -> str | None:
        self._server.require_names()
        offline = conventions.why_offline(entry.candidate, self._settings)
        try:
            reply = self._send(
                entry, "tried", lambda: self._server.create(entry.candidate, entry.folder / COINC, bool(offline))
            )
        except Exception as error:
            if gracedb.status_of(error) == 400 and self._gives_up(entry, gracedb.explain(error)):
                return None
            raise
        if offline:
            log.warning("%s is offline, and will not be published: %s", reply.graceid, offline)
        for warning in reply.warnings:
            log.warning("%s: the server warns: %s", reply.graceid, warning)
        unread = f"the server did not read the coinc file of {reply.graceid}, which has no time or false-alarm rate"
        self.alarm = None if reply.is_read else unread
        return reply.graceid

    def _gives_up(self, entry: Entry, cause: str) -> bool:
        """GraceDB also answers 400 while a pipeline is switched off, and for any fault of its own in storing."""
        name, patience = entry.folder.name, conventions.shelf_life(self._settings)
        if entry.marked("first-refused") is None:
            entry.mark("first-refused", cause)
            log.warning("%s was refused: %s; it is tried again for %g s", name, cause, patience)
        if entry.age_of("first-refused") < patience:
            return False
        entry.mark("refused", cause)
        self.alarm = f"the alert of {name} was given up: {cause}"
        return True

    def _may_be_on_its_way(self, entry: Entry, step: str) -> bool:
        is_unknown = entry.marked(step) not in (None, "failed")
        return is_unknown and entry.age_of(step) <= _SETTLING * self._settings.timeout

    def _send(self, entry: Entry, step: str, send: Callable[[], _Receipt]) -> _Receipt:
        """The mark is made first, so that it is there however this process ends."""
        entry.mark(step, "unknown")
        try:
            return send()
        except Exception as error:
            if not gracedb.may_still_arrive(error):
                entry.mark(step, "failed")
            raise
