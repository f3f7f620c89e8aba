"""Template banks in a LIGO_LW `sngl_inspiral` table."""

from pathlib import Path

import numpy as np

from rpstream.bank.templates import EXTRA_COLUMNS, Bank
from rpstream.errors import InputError
from rpstream.io.banks.columns import MASSES, NUMERIC_COLUMNS, checked_bank, locate_columns
from rpstream.io.ligolw import load_document

# The table has no column for the starting frequency or the inclination, so for PyCBC spare ones hold them.
_XML_NAMES = {name: name for name in NUMERIC_COLUMNS} | {"f_lower": "alpha6", "inclination": "alpha3"}


def read_xml_bank(path: Path) -> Bank:
    tables = load_document(path, _XML_NAMES.values()).getElementsByTagName("Table")
    banks = [table for table in tables if table.Name == "sngl_inspiral"]
    if len(banks) != 1:
        present = ", ".join(table.Name for table in tables) or "none"
        raise InputError(f"{path}: a template bank has one sngl_inspiral table (this file has: {present})")
    (table,) = banks
    locate_columns(path, [name for name in table.columnnames if name in NUMERIC_COLUMNS])
    columns = {}
    for name, xml_name in _XML_NAMES.items():
        if xml_name in table.columnnames:
            cells = [getattr(row, xml_name, None) for row in table]
            blank = np.nan if name in MASSES else EXTRA_COLUMNS.get(name, 0.0)
            try:
                columns[name] = np.array([blank if cell is None else cell for cell in cells], dtype=float)
            except ValueError as error:
                raise InputError(f"{path}: column {xml_name} does not hold numbers") from error
    return checked_bank(path, columns)
