"""Ways to name many strain files at once: directories, globs, LAL caches and Virgo FFL lists."""

import glob
import os
import re
from pathlib import Path
from urllib.parse import unquote

from rpstream.errors import InputError
from rpstream.io.strain.names import parse_name
from rpstream.io.strain.recording import NotStrainError
from rpstream.io.table import Line, filled_lines
from rpstream.io.text import read_text

MAX_LIST_CHARACTERS = 2**28
"""A month of 1 s frames."""

HDF_SUFFIXES = (".hdf5", ".hdf", ".h5")

_BINARY_SUFFIXES = (".gwf", *HDF_SUFFIXES)
_TEXT_SUFFIXES = (".txt", ".txt.gz", ".csv", ".npy")  # only with a GPS time in the name

_GAP = r"[\s,;|]+"
_TIME = r"""["']?(?:[-+]?\d[\d.eE+]*|-)["']?"""
# A LAL cache has the location last, and an FFL has it first. A bare list of files has nothing else.
_ENTRIES = (
    re.compile(rf"[^\s,;|]+{_GAP}[^\s,;|]+{_GAP}{_TIME}{_GAP}{_TIME}{_GAP}(.*?[A-Za-z].*)"),
    re.compile(rf"(.*?[^\s,;|])(?:{_GAP}{_TIME}){{4}}"),
    re.compile(r"(.+\.(?:gwf|hdf5?|h5|txt|csv|npy|gz|ffl|lcf|cache)[\"']?)", re.IGNORECASE),
)
_PATH_LIKE = re.compile(r"/|\.[A-Za-z]{2}|\.h5")
_LONGEST_ENTRY = 5000
_MOST_TITLE_LINES = 10
_URL = re.compile(r"([A-Za-z][\w+.-]*)://[^/]*(.*)")


def expand_glob(pattern: str | Path) -> list[Path]:
    """The path itself if it exists or has no wildcards; otherwise what it matches."""
    text = os.fspath(pattern)
    if os.path.lexists(text) or glob.escape(text) == text:
        return [Path(text)]
    matches = sorted(glob.glob(text, recursive=True))  # noqa: PTH207 (`Path.glob` takes no absolute pattern)
    if not matches:
        raise InputError(f"{text}: no file matches this pattern")
    return [Path(match) for match in matches]


def files_under(directory: Path) -> list[Path]:
    """Files named like strain, at any depth. Hidden ones are left out: they may be half written."""
    found = []
    for parent, folders, names in os.walk(directory):
        folders[:] = [folder for folder in folders if not folder.startswith(".")]
        found += [Path(parent, name) for name in names if _named_like_strain(name)]
    if not found:
        suffixes = ", ".join(_BINARY_SUFFIXES + _TEXT_SUFFIXES)
        raise InputError(f"{directory}: the directory holds no strain files ({suffixes})")
    return sorted(found)


def read_cache(path: Path) -> list[Path]:
    """The files that a cache lists. Its times are not used: each file states its own."""
    files = []
    for line in filled_lines(read_text(path, MAX_LIST_CHARACTERS)):
        if line.is_comment:
            continue
        text = line.text.strip().rstrip(",;|")[:_LONGEST_ENTRY]
        entry = next(filter(None, (form.fullmatch(text) for form in _ENTRIES)), None)
        if entry and _PATH_LIKE.search(entry[1]):
            files.append(_local_file(path, line, entry[1].strip("\"'")))
        # A title may stand above the entries, but a damaged entry must not pass for one.
        elif files or ".gwf" in text:
            raise InputError(f"{path}: line {line.number} is neither a LAL cache entry nor an FFL entry")
        elif line.number > _MOST_TITLE_LINES:
            break
    if not files:
        raise NotStrainError(f"{path}: not strain: neither one sample a line, nor a LAL cache, nor an FFL list")
    return files


def _named_like_strain(name: str) -> bool:
    if name.lower().endswith(_TEXT_SUFFIXES):
        return parse_name(name) is not None
    return name.lower().endswith(_BINARY_SUFFIXES) and not name.startswith(".")


def _local_file(cache: Path, line: Line, location: str) -> Path:
    if url := _URL.fullmatch(location):
        if url[1].lower() != "file":
            raise InputError(f"{cache}: line {line.number}: {location} is remote; download it first")
        location = url[2]
    for candidate in (cache.parent / location, Path(location), cache.parent / unquote(location)):
        if os.path.lexists(candidate):
            return candidate
    raise InputError(f"{cache}: line {line.number}: there is no file {location}")
