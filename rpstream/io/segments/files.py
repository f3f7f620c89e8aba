"""Open a segment or gating file of any format, and settle which detectors each of its lists is for."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rpstream.errors import InputError
from rpstream.io.kinds import Kind, kind_of
from rpstream.io.segments import hdf, json, text, xml
from rpstream.io.segments.flag import Flag, detectors_of
from rpstream.io.strain.names import parse_name
from rpstream.io.text import read_text

MAX_CHARACTERS = 2**27
"""Of a text or JSON file, after decompression."""

_PREFIXED = re.compile(r"([A-Za-z]\d):(.+)", re.DOTALL)
_DETECTORS = r"(?:H[12]|E[123]|[GIKLV]1)+"
# A small "v1" is a version.
_IN_NAME = re.compile(rf"(?<![A-Za-z0-9])(?!v1)(?i:{_DETECTORS})(?![A-Za-z0-9])")
_SITES = re.compile("[GHIKLV]+")
_BLANK_FILE_BYTES = 256  # Room for gzip's header.

log = logging.getLogger(__name__)


def flags_in(given: str, ifos: Sequence[str]) -> list[Flag]:
    """Those that are for any of `ifos`. Each names its detectors."""
    prefix, path = _split(given)
    kind = _kind(path)
    if kind is Kind.HDF5:
        flags = hdf.read_flags(path)
    elif kind is Kind.XML:
        flags = xml.read_flags(path)
    elif kind is not Kind.TEXT:
        raise InputError(f"{path}: it is {kind}, not a list of segments")
    elif (content := read_text(path, MAX_CHARACTERS)).lstrip().startswith(("{", "[")):
        flags = json.parse_flags(path, content)
    else:
        flags = [Flag(text.parse_segments(path, content))]
    return _assigned(flags, prefix, path, ifos)


def gates_in(given: str, ifos: Sequence[str]) -> list[Flag]:
    prefix, path = _split(given)
    if (kind := _kind(path)) is not Kind.TEXT:
        raise InputError(f"{path}: it is {kind}, not a gating file, which is text: time, half-width and taper")
    return _assigned([Flag(text.parse_gates(path, read_text(path, MAX_CHARACTERS)))], prefix, path, ifos)


def _split(given: str) -> tuple[frozenset[str], Path]:
    """A file may itself be named after a flag, colon and all."""
    match = _PREFIXED.fullmatch(str(given))
    if match and not _is_file(Path(given)):
        return detectors_of(match[1]), Path(match[2]).expanduser()
    return frozenset(), Path(given)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _kind(path: Path) -> Kind:
    """An empty file is a list of nothing, as for a day without a veto."""
    is_blank = (
        _is_file(path) and path.stat().st_size < _BLANK_FILE_BYTES and not read_text(path, MAX_CHARACTERS).strip()
    )
    return Kind.TEXT if is_blank else kind_of(path)


def _assigned(flags: list[Flag], prefix: frozenset[str], path: Path, ifos: Sequence[str]) -> list[Flag]:
    """The prefix picks among the detectors that the content names, and overrules the file's name."""
    fallback = prefix or _named_detectors(path) or frozenset(ifos)
    flags = [replace(flag, ifos=flag.ifos or fallback) for flag in flags]
    spoken_of = frozenset[str]().union(*(flag.ifos for flag in flags))
    if prefix and not prefix & spoken_of:
        raise InputError(f"{path}: it is given for {_listed(prefix)}, but its flags are for {_listed(spoken_of)}")
    wanted = (prefix or spoken_of) & frozenset(ifos)
    flags = [replace(flag, ifos=flag.ifos & wanted) for flag in flags if flag.ifos & wanted]
    if not flags:
        log.warning("%s: ignored: it is for %s, which is not searched", path, _listed(prefix or spoken_of))
    elif not any(flag.active for flag in flags):
        log.warning("%s: it lists no time for %s", path, _listed(wanted))
    return flags


def _named_detectors(path: Path) -> frozenset[str]:
    """
    >>> names = "H1L1-VETOES-0-1.txt", "L-GATES_V1-0-1.txt", "h1_cat2_v1.txt", "O1.txt"
    >>> [sorted(_named_detectors(Path(name))) for name in names]
    [['H1', 'L1'], ['L1'], ['H1'], []]
    """
    if name := parse_name(path):
        if re.fullmatch(_DETECTORS, name.observatory):
            return detectors_of(name.observatory)
        if _SITES.fullmatch(name.observatory):
            mentioned = detectors_of("".join(_IN_NAME.findall(name.description)))
            at_sites = frozenset(ifo for ifo in mentioned if ifo[0] in name.observatory)
            return at_sites or frozenset(f"{site}1" for site in name.observatory)
    return detectors_of("".join(_IN_NAME.findall(path.name)))


def _listed(ifos: frozenset[str]) -> str:
    return ", ".join(sorted(ifos))
