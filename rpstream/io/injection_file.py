"""Injections from a LIGO_LW `sim_inspiral` table or a PyCBC HDF file."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rpstream.bank.templates import EXTRA_COLUMNS
from rpstream.errors import InputError
from rpstream.injections.signals import SPINS, Merger
from rpstream.io.hdf import as_text, open_hdf, read_dataset
from rpstream.io.hdf_trial import require_harmless
from rpstream.io.kinds import Kind, kind_of
from rpstream.io.ligolw import load_document
from rpstream.times import NS_PER_SECOND

MAX_INJECTIONS = 2_000_000

_MOST_COLUMN_BYTES = 2**27
_ALIASES = {"ra": "longitude", "dec": "latitude", "approximant": "waveform", "tc": "geocent_end_time"}
_RANGES = {
    "tc": (0, 2**31 - 10),
    "mass1": (0.1, 1e4),
    "mass2": (0.1, 1e4),
    "distance": (1e-6, 1e7),
    "ra": (-7, 7),
    "dec": (-1.5708, 1.5708),
}
_OPTIONAL_RANGES = {
    "geocent_end_time_ns": (0, 1e9),
    **dict.fromkeys(("inclination", "polarization", "coa_phase"), (-100, 100)),
    **dict.fromkeys(("f_lower", "f_ref"), (0, 1000)),
    **dict.fromkeys(("lambda1", "lambda2"), (0, 1e5)),
    **dict.fromkeys(SPINS, (-1, 1)),
}
_COLUMNS = (*_RANGES, *_OPTIONAL_RANGES, "approximant", *_ALIASES.values())
_XML_COLUMNS = (*_COLUMNS, "f_final", "numrel_data", "taper")
_HDF_ATTRIBUTES = (*_XML_COLUMNS, *EXTRA_COLUMNS, "mode_array", "detector_projection_method")


def read_injections(path: Path, f_low: float) -> list[Merger]:
    """A row that gives no starting frequency starts at `f_low`."""
    kind = kind_of(path)
    if kind not in (Kind.XML, Kind.HDF5):
        raise InputError(f"{path}: it is {kind}, not sim_inspiral XML or PyCBC HDF injections")
    rows = _xml_rows(path) if kind is Kind.XML else _hdf_rows(path)
    mergers = [_merger(row, f_low, f"{path}: row {number}") for number, row in enumerate(rows)]
    if not mergers:
        raise InputError(f"{path}: it holds no injections")
    return mergers


def _xml_rows(path: Path) -> Iterator[dict[str, Any]]:
    tables = load_document(path, _XML_COLUMNS).getElementsByTagName("Table")
    if not (wanted := [table for table in tables if table.Name == "sim_inspiral"]):
        present = ", ".join(table.Name for table in tables) or "none"
        raise InputError(f"{path}: there is no sim_inspiral table (this file has: {present})")
    _require_row_limit(path, sum(map(len, wanted)))
    return ({name: getattr(row, name, None) for name in _XML_COLUMNS} for table in wanted for row in table)


def _hdf_rows(path: Path) -> Iterator[dict[str, Any]]:
    """A value that all rows share is an attribute."""
    require_harmless(path, only_root=True)
    with open_hdf(path) as file:
        if (kind := as_text(file.attrs.get("injtype", "cbc"))) != "cbc":
            raise InputError(f"{path}: injtype: only cbc injections can be made, not {kind}")
        static = map(as_text, np.ravel(file.attrs.get("static_args", [])))
        shared = {name: file.attrs[name] for name in (*_HDF_ATTRIBUTES, *static) if name in file.attrs}
        datasets = {as_text(name): one for name, one in file.items() if isinstance(one, h5py.Dataset)}
        count = max((one.size or 0 for name, one in datasets.items() if name in _HDF_ATTRIBUTES), default=1)
        _require_row_limit(path, count)
        columns = {
            name: np.atleast_1d(read_dataset(path, one, _MOST_COLUMN_BYTES))
            for name, one in datasets.items()
            if name in _HDF_ATTRIBUTES or (one.shape or (1,))[0] <= count
        }
    lengths = {name: len(column) for name, column in columns.items() if name in _HDF_ATTRIBUTES}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{path}: its columns differ in length: {lengths}")
    count = max(lengths.values(), default=1)
    columns = {name: column for name, column in columns.items() if len(column) == count}
    return (shared | {name: column[row] for name, column in columns.items()} for row in range(count))


def _require_row_limit(path: Path, rows: int) -> None:
    if rows > MAX_INJECTIONS:
        raise InputError(f"{path}: it has {rows:,} injections, over the limit of {MAX_INJECTIONS:,}")


def _merger(row: dict[str, Any], f_low: float, origin: str) -> Merger:
    row = {name: value for name, value in row.items() if value is not None}
    if "tc" in row:  # The nanoseconds belong to geocent_end_time alone.
        row.pop("geocent_end_time_ns", None)
    row = {name: row[alias] for name, alias in _ALIASES.items() if alias in row} | row
    for name in (*_RANGES, "approximant"):
        if name not in row:
            raise InputError(f"{origin}: there is no {name}" + (f" or {_ALIASES[name]}" if name in _ALIASES else ""))
    numbers = {}
    for name, (least, most) in (_RANGES | _OPTIONAL_RANGES).items():
        try:
            numbers[name] = float(row.get(name, 0))
        except (TypeError, ValueError):
            numbers[name] = math.nan
        if not least <= numbers[name] <= most:
            raise InputError(f"{origin}: {name}: it should be from {least:g} to {most:g}, not {row[name]!s:.40}")
    seconds, fraction = divmod(numbers.pop("tc"), 1)
    time_ns = int(seconds) * NS_PER_SECOND + round(fraction * 1e9 + numbers.pop("geocent_end_time_ns"))
    spins = tuple(numbers.pop(name) for name in SPINS)
    numbers["f_lower"] = numbers["f_lower"] or f_low
    others = {name: _parameter(name, value, origin) for name, value in row.items() if name not in _COLUMNS}
    model = as_text(row["approximant"])
    return Merger(time_ns=time_ns, approximant=model, spins=spins, origin=origin, others=others, **numbers)


def _parameter(name: str, value: Any, origin: str) -> object:
    if name not in EXTRA_COLUMNS:
        return as_text(value) if isinstance(value, bytes) else value.tolist() if hasattr(value, "tolist") else value
    with suppress(TypeError, ValueError):
        if math.isfinite(number := float(value)) and (name != "eccentricity" or 0 <= number < 1):
            return type(EXTRA_COLUMNS[name])(number)
    raise InputError(f"{origin}: {name}: {value!s:.40} is not a number in its range")
