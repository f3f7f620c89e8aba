"""The columns that a bank file may have, and the checks that all formats share."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import EXTRA_COLUMNS, IN_PLANE_SPINS, MAX_BANK_ROWS, Bank
from rpstream.errors import InputError

MASSES = ("mass1", "mass2")
ALIGNED_SPINS = ("spin1z", "spin2z")
NUMERIC_COLUMNS = (*MASSES, *ALIGNED_SPINS, "f_lower", "prior_weight", *EXTRA_COLUMNS)
UNSUPPORTED_COLUMNS = ("mode_array", "f_final_func", "numrel_data")
TEXT_COLUMNS = ("approximant", *UNSUPPORTED_COLUMNS)

_COLUMN_BY_SPELLING = {
    **{name.replace("_", ""): name for name in (*NUMERIC_COLUMNS, *TEXT_COLUMNS)},
    **{name.replace("spin", "s"): name for name in (*ALIGNED_SPINS, *IN_PLANE_SPINS)},
    **{f"m{body}": f"mass{body}" for body in "12"},
    **{f"chi{body}{axis}": f"spin{body}z" for body in "12" for axis in ("", "z")},
    "flow": "f_lower",
    "ecc": "eccentricity",
}
# Along the orbital angular momentum, as LAL's phenomenological models name them. They yield to the usual names.
_SPIN_ALONG_L = re.compile(r"(?:chi|spin|s)([12])l")
_SPIN_LIKE = re.compile(r".*spin|chi(?!sq|rp)|χ|[as][12]|s[xyz][12]?$|[as]$|tilt")

log = logging.getLogger(__name__)


def standard_name(name: str) -> str | None:
    """
    >>> standard_name("Mass_1"), standard_name("chi2"), standard_name("tau0")
    ('mass1', 'spin2z', None)
    """
    return _COLUMN_BY_SPELLING.get(_spelling(name))


def _spelling(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def locate_columns(path: Path, names: Sequence[str]) -> dict[str, int]:
    """Map the standard name of each usable column to its position in `names`."""
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        column = standard_name(name)
        if column in positions:
            raise InputError(f"{path}: columns {names[positions[column]]} and {name} both give {column}")
        if column:
            positions[column] = position
    for position, name in enumerate(names):
        if along := _SPIN_ALONG_L.fullmatch(_spelling(name)):
            positions.setdefault(f"spin{along[1]}z", position)
    for mass in MASSES:
        if mass not in positions:
            present = ", ".join(names)[:200] or "none"
            raise InputError(f"{path}: not a template bank: no {mass} column (it has: {present})")
    others = (name for position, name in enumerate(names) if position not in positions.values())
    unread = [name for name in others if _SPIN_LIKE.match(_spelling(name))]
    if unread and not all(spin in positions for spin in ALIGNED_SPINS):
        log.warning("%s: ignoring %.200s; aligned spins are named spin1z and spin2z", path, ", ".join(unread))
    return positions


def require_row_limit(path: Path | str, rows: int) -> None:
    if rows > MAX_BANK_ROWS:
        raise InputError(f"{path}: the bank has {rows:,} rows, over the limit of {MAX_BANK_ROWS:,}")


def checked_bank(path: Path | str, columns: Mapping[str, NDArray], line_numbers: Sequence[int] = ()) -> Bank:
    """Make a bank of columns under their standard names. Messages count rows from 0, as template ids do."""
    rows = len(columns["mass1"])
    for name, values in columns.items():
        if len(values) != rows:
            raise InputError(f"{path}: column {name} has {len(values)} rows, but mass1 has {rows}")
    if rows == 0:
        raise InputError(f"{path}: the bank has no templates")
    require_row_limit(path, rows)
    for name in NUMERIC_COLUMNS:
        if name in columns:
            valid, rule = _validity(name, columns[name])
            if not valid.all():
                row = int(np.argmin(valid))
                line = f" (line {line_numbers[row]})" if line_numbers else ""
                raise InputError(f"{path}: row {row}{line}: {name} is {columns[name][row]:.9g}, but {rule}")
    for name in UNSUPPORTED_COLUMNS:
        for row in np.flatnonzero(~np.isin(columns.get(name, np.array([], str)), ["", "None"]))[:1]:
            raise InputError(f"{path}: row {row}: the column {name} changes the waveform, and is not supported")
    for body in "12":
        size = np.sqrt(sum(np.asarray(columns.get(f"spin{body}{axis}", 0), float) ** 2 for axis in "xyz"))
        for row in np.flatnonzero(size > 1 + 1e-7)[:1]:
            names = ", ".join(f"spin{body}{axis}" for axis in "xyz")
            raise InputError(f"{path}: row {row}: {names} make a spin of {size[row]:.6g}, but it must be at most 1")
    return Bank.of(**{name: values for name, values in columns.items() if name not in UNSUPPORTED_COLUMNS})


def _validity(name: str, values: NDArray) -> tuple[NDArray[np.bool_], str]:
    if name in MASSES:
        return np.isfinite(values) & (values > 0), "a mass must be positive and finite"
    if name == "prior_weight":
        return np.isfinite(values) & (values > 0), "a weight must be positive and finite"
    if name in (*ALIGNED_SPINS, *IN_PLANE_SPINS):
        return np.abs(values) <= 1, "a spin must lie between -1 and 1"
    if name.startswith("f_"):
        return np.isfinite(values) & (values >= 0), "it must be a frequency in Hz, or 0 for the search's own"
    if name == "eccentricity":
        return (values >= 0) & (values < 1), "it must be at least 0 and below 1"
    if name.startswith("lambda"):
        return (values >= 0) & (values <= 1e9), "a tidal deformability must be from 0 to 1e9"
    if isinstance(EXTRA_COLUMNS[name], int):
        return np.isin(values, np.arange(-1, 100)), "it must be a whole number from -1 to 99"
    return np.isfinite(values), "it must be finite"
