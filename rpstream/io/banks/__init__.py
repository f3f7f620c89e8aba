"""Read a template bank in any supported format, and write one."""

from pathlib import Path

from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.io.banks.hdf import read_hdf_bank, write_bank
from rpstream.io.banks.text import read_text_bank
from rpstream.io.kinds import Kind, kind_of

__all__ = ["read_bank", "write_bank"]


def read_bank(path: Path) -> Bank:
    """Read PyCBC HDF5, LIGO_LW XML or a text table. Rows keep their order: a template's id is its row."""
    path = Path(path)
    kind = kind_of(path)
    if kind is Kind.HDF5:
        return read_hdf_bank(path)
    if kind is Kind.TEXT:
        return read_text_bank(path)
    if kind is Kind.XML:
        from rpstream.io.banks.xml import read_xml_bank  # Slow to import.

        return read_xml_bank(path)
    raise InputError(f"{path}: not a template bank: it is {kind}")
