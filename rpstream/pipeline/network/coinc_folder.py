"""Write each candidate's coinc file."""

import logging
from collections.abc import Mapping
from pathlib import Path

from rpstream.bank.waveforms import final_frequencies
from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.io.atomic import require_writable
from rpstream.io.results.coinc_file import write_coinc
from rpstream.io.text import one_line
from rpstream.messages import Candidate
from rpstream.noise.psd import Psd

log = logging.getLogger(__name__)


class CoincFolder:
    def __init__(self, folder: Path, factors: Factors) -> None:
        self.alarm: str | None = None
        self._folder, self._factors = folder, factors
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot write: {error.strerror}") from error
        require_writable(folder / "coinc.xml")

    def write(self, candidate: Candidate, psds: Mapping[str, Psd]) -> None:
        template = self._factors.bank[candidate["template_id"]]
        f_final = min(self._factors.recipe.f_high, float(final_frequencies(template)[0]))
        try:
            write_coinc(self._folder / f"{candidate['id']}.xml", candidate, psds, f_final)
            self.alarm = None
        except Exception as error:  # No failure to export may stop the search.
            self.alarm = f"a coinc file was not saved: {one_line(error)}"
            log.error("%s", self.alarm)
