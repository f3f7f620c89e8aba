"""Write each candidate's coinc file, at once or when the disk takes it."""

import logging
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import cast

from rpstream.errors import InputError
from rpstream.io.atomic import require_writable
from rpstream.io.results.coinc_file import write_coinc
from rpstream.io.results.journal import Journal, JournalError
from rpstream.io.text import one_line
from rpstream.messages import Candidate
from rpstream.pipeline.directory import journalled, recall
from rpstream.stream import wire

log = logging.getLogger(__name__)

KEY, VERSION = "coincs", 1

_MOST_WAITING = 10_000
_MOST_AT_ONCE = 4  # files, so that a backlog does not hold up the search


class CoincFolder:
    """A `journal` keeps the number of the candidate up to which all are written, so that a restart writes the rest."""

    def __init__(self, folder: Path, journal: Journal | None = None) -> None:
        self.alarm: str | None = None
        self._folder, self._journal = folder, journal
        self._waiting: deque[Candidate] = deque(maxlen=_MOST_WAITING)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot write: {error.strerror}") from error
        require_writable(folder / "coinc.xml")
        if journal:
            with suppress(JournalError):  # Only files would be missing, which is no reason not to search.
                self._resume(journal)

    def write(self, candidate: Candidate) -> None:
        self._waiting.appendleft(candidate)  # The newest is the most wanted.
        self.retry()

    def retry(self) -> None:
        """Write a few of those that are waiting."""
        if not self._waiting:
            return
        for _ in range(min(len(self._waiting), _MOST_AT_ONCE)):
            candidate = self._waiting.popleft()
            try:
                self._folder.mkdir(exist_ok=True)
                write_coinc(self._path(candidate), candidate)
                self.alarm = None
            except (InputError, OSError) as error:
                self._waiting.append(candidate)
                self._raise_alarm(error, is_logged=not self.alarm)
                return
            except Exception as error:  # No failure to export may stop the search, and this one would only recur.
                self._raise_alarm(error, is_logged=True)
        self._mark_progress()

    def _path(self, candidate: Candidate) -> Path:
        return self._folder / f"{candidate['id']}.xml"

    def _raise_alarm(self, error: Exception, is_logged: bool) -> None:
        self.alarm = f"a coinc file was not saved: {one_line(error)}"
        if is_logged:
            log.error("%s", self.alarm)

    def _resume(self, journal: Journal) -> None:
        state = recall(journal, KEY)
        if state.get("version") == VERSION and isinstance(state.get("written"), int):
            later = cast(list[Candidate], journalled(journal, "candidate", state["written"]))
            self._waiting.extend(one for one in reversed(later) if not self._path(one).exists())
        self._mark_progress()

    def _mark_progress(self) -> None:
        if self._journal and not self._waiting:
            with suppress(JournalError):  # A restart then only looks for more files.
                state = {"version": VERSION, "written": self._journal.latest("candidate")}
                self._journal.remember({KEY: wire.encode(state)})
