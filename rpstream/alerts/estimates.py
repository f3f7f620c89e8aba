"""Copy a candidate's estimate, and the files that it names, into its entry of the outbox."""

import logging
from pathlib import Path

from rpstream.alerts.outbox import EM_BRIGHT, ESTIMATE, ESTIMATED_MAP, SAMPLES, Entry
from rpstream.io.results.json_lines import to_json
from rpstream.io.text import one_line
from rpstream.messages import Estimate

log = logging.getLogger(__name__)

_PROPERTIES = "HasNS", "HasRemnant", "HasMassGap"
_FILES = {"sky_map_file": (ESTIMATED_MAP, b"SIMPLE  ="), "samples_file": (SAMPLES, b"\x89HDF\r\n\x1a\n")}
"""For each field, the file's name in the outbox and how it must begin. A message may name any file at all."""

_LARGEST_FILE = 64 * 2**20  # bytes


def add_estimate(entry: Entry, estimate: Estimate) -> list[str]:
    """Returns the names of the new files. Only the first estimate of a candidate is taken."""
    if (entry.folder / ESTIMATE).exists():
        return []
    fields = {name: value for name, value in dict(estimate).items() if name in Estimate.__annotations__}
    properties = {name: fields[name] for name in _PROPERTIES}
    if not all(isinstance(value, int | float) and 0 <= value <= 1 for value in properties.values()):
        raise ValueError(f"{', '.join(_PROPERTIES)} must be from 0 to 1")
    files = {EM_BRIGHT: to_json(properties).encode()}
    for field, (name, opening) in _FILES.items():
        if path := fields.pop(field, None):
            try:
                files[name] = _read(Path(str(path)), opening)
            except (OSError, ValueError) as error:
                log.error("%s has no %s: %.200r: %s", entry.folder.name, name, path, one_line(error))
    files[ESTIMATE] = to_json(fields).encode()  # It is last, so the others are there if it is.
    for name, contents in files.items():
        entry.write(name, contents)
    return list(files)


def _read(path: Path, opening: bytes) -> bytes:
    if not path.is_file():
        raise ValueError("there is no such file on this host")
    with path.open("rb") as file:
        contents = file.read(_LARGEST_FILE + 1)
    if not contents.startswith(opening):
        raise ValueError("it is a file of another kind")
    if len(contents) > _LARGEST_FILE:
        raise ValueError(f"it is over {_LARGEST_FILE // 2**20} MB")
    return contents
