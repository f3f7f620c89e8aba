"""Flags in JSON: those of gwpy and the segment database, and GWOSC's timelines."""

import json
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

from igwn_segments import segmentlist

from rpstream.errors import InputError
from rpstream.io.segments.flag import Flag, detectors_of, gps_span, require_few

_TIMELINE = re.compile(r"([A-Z]\d)_(.+)")


def parse_flags(path: Path, text: str) -> list[Flag]:
    """One flag, or a list or mapping of them."""
    try:
        content = json.loads(text, parse_float=Decimal, parse_int=Decimal, parse_constant=Decimal)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: the JSON is truncated or damaged: {error.msg}") from error
    except (RecursionError, ArithmeticError) as error:
        raise InputError(f"{path}: the JSON is nested too deeply, or has a number out of range") from error
    if _is_flag(content):
        return [_flag(path, content, "")]
    if isinstance(content, list) and all(isinstance(one, list) for one in content):
        return [Flag(_spans(content, str(path)))]
    entries = list(content.items()) if isinstance(content, dict) else [("", one) for one in content]
    if not entries or not all(_is_flag(entry) for _, entry in entries):
        raise InputError(f'{path}: the JSON is not a flag, which has a list "active" or "segments"')
    return [_flag(path, entry, key) for key, entry in entries]


def _is_flag(entry: Any) -> bool:
    return isinstance(entry, dict) and isinstance(entry.get("active", entry.get("segments")), list)


def _flag(path: Path, entry: dict[str, Any], key: str) -> Flag:
    field = "active" if "active" in entry else "segments"
    active = _spans(entry[field], f"{path}: {field}")
    if timeline := _TIMELINE.fullmatch(str(entry.get("id"))):
        return Flag(active, detectors_of(timeline[1]), timeline[2])
    parts = [str(entry[name]) for name in ("ifo", "name", "version") if entry.get(name) is not None]
    if entry.get("ifo") and not entry.get("name"):
        return Flag(active, detectors_of(str(entry["ifo"])))
    return Flag.named(":".join(parts) or key, active)


def _spans(pairs: list[Any], where: str) -> segmentlist:
    require_few(len(pairs), where)
    spans = segmentlist()
    for number, pair in enumerate(pairs, start=1):
        if not (isinstance(pair, list) and [type(one) for one in pair] == [Decimal, Decimal]):
            raise InputError(f"{where}, row {number}: it is not a pair of GPS times")
        spans.append(gps_span(pair[0], pair[1], f"{where}, row {number}"))
    return spans
