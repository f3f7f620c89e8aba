"""Candidates as a table, and that table as a file that gwpy's EventTable reads. docs/formats.md lists the columns."""

import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from astropy.table import Column, Table

from rpstream.bank.templates import GENERIC_FIELDS
from rpstream.io.atomic import atomic_path
from rpstream.io.hdf import stamp_version
from rpstream.times import NS_PER_SECOND, SECONDS_PER_YEAR, utc

FORMAT, VERSION = "rpstream-catalogue", 1

SOURCE_CLASSES = ("BNS", "NSBH", "BBH", "Terrestrial")

_TEMPLATE = ("mass1", "mass2", "spin1z", "spin2z")
_TYPES: dict[str, type] = {
    **{"id": str, "gps": float, "utc": str, "ifos": str},
    **dict.fromkeys(("far", "ifar", "far_inclusive", "ifar_inclusive"), float),
    **dict.fromkeys(("p_astro", *(f"p_{name}" for name in SOURCE_CLASSES), "statistic", "snr"), float),
    **dict.fromkeys(("chirp_mass", *_TEMPLATE, "effective_distance"), float),
    **{"template_id": int, "approximant": str, "end_time": int, "end_time_ns": int, "observing": str},
    **dict.fromkeys(("far_is_limit", "far_is_extrapolated", "single_detector", "removed"), bool),
    "flags": str,
}
_ABSENT = {str: "", float: math.nan, int: -1, bool: False}
_UNITS = {
    **{"gps": "s", "far": "Hz", "far_inclusive": "Hz", "ifar": "yr", "ifar_inclusive": "yr"},
    **{"chirp_mass": "solMass", "mass1": "solMass", "mass2": "solMass", "effective_distance": "Mpc"},
}
_OF_EACH_DETECTOR = ("snr", "chisq")

Fields = TypeVar("Fields", bound=Mapping[str, Any])


def candidate_table(candidates: Iterable[Mapping[str, Any]]) -> Table:
    """One row a candidate, best first, from messages as they are sent or as JSON gives them back.

    A number that a candidate lacks is NaN. One that a later candidate replaces is left out.
    """
    rows = best_first(map(_row, candidates))
    given = {name for row in rows for name in row}
    optional = [name for kind in _OF_EACH_DETECTOR for name in sorted(given) if name.startswith(f"{kind}_")]
    optional += [name for name in GENERIC_FIELDS if name in given]
    columns = []
    for name, kind in (_TYPES | dict.fromkeys(optional, float)).items():
        values = [_ABSENT[kind] if row.get(name) is None else row[name] for row in rows]
        columns.append(Column(np.array(values, kind), name, unit=_UNITS.get(name)))
    return Table(columns)


def best_first(candidates: Iterable[Fields]) -> list[Fields]:
    """By false-alarm rate, then statistic, then time. Each id comes once, and none that another replaces."""
    by_id = {one.get("id") or number: one for number, one in enumerate(candidates)}
    replaced = {one.get("replaces") for key, one in by_id.items() if one.get("replaces") != key}

    def rank(one: Fields) -> tuple[float, ...]:
        far, statistic = _number(one.get("far"), math.inf), _number(one.get("statistic"), -math.inf)
        return far, -statistic, one["end_time"], one["end_time_ns"]

    return sorted((one for key, one in by_id.items() if key not in replaced), key=rank)


def write_catalogue(table: Table, path: Path) -> None:
    """As CSV if the name ends in .csv, and otherwise as HDF5."""
    path = Path(path)
    content = as_csv(table) if path.suffix.lower() == ".csv" else as_hdf(table)
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def as_csv(table: Table) -> bytes:
    """The version is a column, since a comment would need an option to read. Truth is 1 or 0, as "False" reads true."""
    plain = Table([one.astype(int) if one.dtype == bool else one for one in table.itercols()])
    plain["catalogue_version"] = np.full(len(plain), VERSION)
    plain.write(text := io.StringIO(), format="ascii.csv")
    return text.getvalue().encode()


def as_hdf(table: Table) -> bytes:
    """Made in memory, so that a full disk is a plain error of writing."""
    encoded = table.copy()
    encoded.convert_unicode_to_bytestring()
    with h5py.File(image := io.BytesIO(), "w") as file:
        stamp_version(file, FORMAT, VERSION)
        encoded.write(file, format="hdf5", path="candidates", serialize_meta=True)
    return image.getvalue()


def _row(candidate: Mapping[str, Any]) -> dict[str, Any]:
    row = {name: candidate[name] for name in (*_TYPES, *GENERIC_FIELDS, "replaces") if name in candidate}
    time_ns = int(candidate["end_time"]) * NS_PER_SECOND + int(candidate["end_time_ns"])
    mass1, mass2 = candidate["mass1"], candidate["mass2"]
    row |= {"gps": time_ns / NS_PER_SECOND, "utc": utc(time_ns)}
    row["chirp_mass"] = (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2
    row |= {name: ",".join(candidate.get(name) or ()) for name in ("ifos", "observing", "flags")}
    # A live search has only one rate.
    row.setdefault("far_inclusive", row.get("far"))
    for name in "far", "far_inclusive":
        far = _number(row.get(name), math.nan)
        row[f"i{name}"] = 1 / far / SECONDS_PER_YEAR if far else math.inf
    classes = candidate.get("p_astro") or {}
    row |= {f"p_{name}": classes.get(name) for name in SOURCE_CLASSES}
    row["p_astro"] = 1 - _number(classes.get("Terrestrial"), math.nan)
    for ifo, sighting in (candidate.get("detectors") or {}).items():
        row |= {f"{name}_{ifo}": sighting.get(name) for name in _OF_EACH_DETECTOR}
    return row


def _number(value: float | None, otherwise: float) -> float:
    return otherwise if value is None or math.isnan(value) else float(value)
