"""LIGO_LW segment tables."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from igwn_ligolw import ligolw
from igwn_segments import segmentlist

from rpstream.errors import InputError
from rpstream.io.ligolw import load_document
from rpstream.io.segments.flag import TIME_COLUMNS, Flag, detectors_of, require_few, split_spans

_COLUMNS = ("segment_def_id", "ifos", "name", "version", *TIME_COLUMNS)


def read_flags(path: Path) -> list[Flag]:
    document = load_document(path, _COLUMNS)
    if not ligolw.Table.getTablesByName(document, "segment"):
        is_definer = ligolw.Table.getTablesByName(document, "veto_definer")
        cause = "it is a veto definer, which names flags but has no segments" if is_definer else "no segment table"
        raise InputError(f"{path}: {cause}")
    rows = table_rows(path, document, "segment", ("start_time", "end_time"))
    require_few(len(rows), path)
    times = [[whole_number(row, name, f"{path}: segment table") or 0 for name in TIME_COLUMNS] for row in rows]
    by_id = defaultdict[object, segmentlist](segmentlist)
    for row, span in zip(rows, split_spans(times, f"{path}: segment table"), strict=True):
        by_id[getattr(row, "segment_def_id", None)].append(span)
    definitions = table_rows(path, document, "segment_definer", ("segment_def_id",))
    if not definitions:
        return [Flag(segmentlist(span for spans in by_id.values() for span in spans))]
    if unknown := by_id.keys() - {row.segment_def_id for row in definitions}:
        raise InputError(f"{path}: segment table, segment_def_id: {unknown.pop()} is not in the segment_definer table")
    return [
        Flag(
            by_id[row.segment_def_id],
            detectors_of(str(getattr(row, "ifos", None) or "")),
            str(getattr(row, "name", None) or ""),
            whole_number(row, "version", f"{path}: segment_definer table"),
        )
        for row in definitions
    ]


def table_rows(path: Path, document: ligolw.Document, table: str, required: Sequence[str]) -> list[Any]:
    rows = [row for one in ligolw.Table.getTablesByName(document, table) for row in one]
    for number, row in enumerate(rows, start=1):
        for name in required:
            if getattr(row, name, None) is None:
                raise InputError(f"{path}: {table} table, row {number}, {name}: the value is missing")
    return rows


def whole_number(row: Any, name: str, where: str) -> int | None:
    value = getattr(row, name, None)
    if not (value is None or isinstance(value, int)):
        raise InputError(f"{where}, {name}: {str(value)[:40]!r} is not a whole number")
    return value
