"""Write each candidate's coinc file."""

import logging
from pathlib import Path

from rpstream.errors import InputError
from rpstream.io.atomic import require_writable
from rpstream.io.results.coinc_file import write_coinc
from rpstream.io.text import one_line
from rpstream.messages import Candidate

log = logging.getLogger(__name__)


class CoincFolder:
    def __init__(self, folder: Path) -> None:
        self.alarm: str | None = None
        self._folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot write: {error.strerror}") from error
        require_writable(folder / "coinc.xml")

    def write(self, candidate: Candidate) -> None:
        try:
            write_coinc(self._folder / f"{candidate['id']}.xml", candidate)
            self.alarm = None
        except Exception as error:  # No failure to export may stop the search.
            self.alarm = f"a coinc file was not saved: {one_line(error)}"
            log.error("%s", self.alarm)
