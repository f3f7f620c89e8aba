"""Stored candidates in the formats that other tools read. They come as plain JSON values."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from rpstream.io.atomic import atomic_path
from rpstream.io.results import catalogue
from rpstream.messages import Candidate

Stored = Mapping[str, Any]

_FILE_NAME = re.compile(r"\w[\w.-]{0,200}")


def without_series(candidate: Stored) -> Stored:
    """The SNR series and spectra are nearly all of a candidate's size."""
    detectors = {ifo: {**one, "snr_series": None, "asd": None} for ifo, one in candidate["detectors"].items()}
    return {**candidate, "detectors": detectors}


def write_table(path: Path, candidates: list[Stored], form: str) -> None:
    """`form` is csv, hdf5 or ligolw."""
    if form == "ligolw":
        from rpstream.io.results.coinc_tables import write_coinc_tables  # Slow to import.

        write_coinc_tables(path, candidates)
        return
    table = catalogue.candidate_table(candidates)
    with atomic_path(path) as partial:
        partial.write_bytes(catalogue.as_csv(table) if form == "csv" else catalogue.as_hdf(table))


def write_coinc_files(folder: Path, candidates: Iterable[Stored]) -> None:
    from rpstream.io.results.coinc_file import write_coinc  # Slow to import.

    folder.mkdir(parents=True, exist_ok=True)
    for candidate in candidates:
        if not _FILE_NAME.fullmatch(candidate["id"]):
            raise ValueError(f"its id, {candidate['id']!r:.40}, cannot name a file")
        write_coinc(folder / f"{candidate['id']}.xml", _as_sent(candidate))


def _as_sent(candidate: Stored) -> Candidate:
    """With complex numbers again, and blanks for the fields that the first release lacked."""
    detectors = {}
    for ifo, sighting in candidate["detectors"].items():
        detectors[ifo] = dict.fromkeys(("channel", "asd", "effective_distance")) | sighting
        if series := sighting["snr_series"]:
            real, imaginary = np.array(series["values"], float).T
            detectors[ifo]["snr_series"] = {**series, "values": (real + 1j * imaginary).astype(np.complex64)}
    return cast(Candidate, {"f_final": None, "template_duration": None, **candidate, "detectors": detectors})
