"""Template banks in PyCBC's HDF5 layout: one dataset a column, at the root."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.io.atomic import atomic_path
from rpstream.io.banks.columns import TEXT_COLUMNS, UNSUPPORTED_COLUMNS, checked_bank, locate_columns, require_row_limit
from rpstream.io.hdf import as_text, open_hdf, read_dataset
from rpstream.io.hdf_trial import require_harmless

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "rpstream_bank_version"

_MOST_COLUMN_BYTES = 2**30


def read_hdf_bank(path: Path) -> Bank:
    require_harmless(path, only_root=True)
    with open_hdf(path) as file:
        version = int(file.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: {VERSION_ATTRIBUTE} is {version}, but this release reads up to {FORMAT_VERSION}; "
                "upgrade rpstream"
            )
        names = [as_text(name) for name in file]
        columns = {
            column: _read_column(path, column, file[names[position]])
            for column, position in locate_columns(path, names).items()
        }
        bank = checked_bank(path, columns)
        return replace(bank, given_hash=read_hashes(file.get("template_hash"), len(bank)))


def read_hashes(dataset: h5py.HLObject | None, rows: int) -> NDArray[np.int64] | None:
    """PyCBC's hash depends on its version and on how the masses were stored, so it cannot be made again."""
    is_usable = isinstance(dataset, h5py.Dataset) and dataset.shape == (rows,) and dataset.dtype.kind in "iu"
    return np.asarray(dataset).astype(np.int64) if is_usable else None


def write_bank(path: Path, bank: Bank, attrs: Mapping[str, object]) -> None:
    """Write a file that PyCBC also reads. `attrs` become root attributes, but for those that are None."""
    columns = bank.stored_columns() | {"template_hash": bank.template_hash}
    names = columns.pop("approximant")
    if (names != "").any():
        columns["approximant"] = names.astype(h5py.string_dtype())
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        file.update(columns)
        file.attrs.update({key: value for key, value in attrs.items() if value is not None})
        # A release that knows only version 1 would ignore the extra columns.
        file.attrs.update({"parameters": list(columns), VERSION_ATTRIBUTE: FORMAT_VERSION if bank.extras else 1})


def _read_column(path: Path, column: str, dataset: h5py.HLObject) -> NDArray:
    if column in UNSUPPORTED_COLUMNS and getattr(dataset, "ndim", 0) > 1:  # Modes may be stored as pairs.
        require_row_limit(path, len(dataset))
        return np.full(len(dataset), "given")
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or dataset.ndim > 1:
        raise InputError(f"{path}: {column} is not a one-dimensional dataset")
    require_row_limit(path, dataset.size)
    values = np.atleast_1d(read_dataset(path, dataset, _MOST_COLUMN_BYTES))
    if column in TEXT_COLUMNS:
        return np.array([as_text(name) for name in values], dtype=str)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{path}: {column} does not hold real numbers (its type is {dataset.dtype})")
    return values
