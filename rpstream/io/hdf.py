"""Open HDF5 files so that damage shows as one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import h5py

from rpstream.errors import InputError
from rpstream.io.kinds import Kind, kind_of
from rpstream.io.text import one_line


@contextmanager
def open_hdf(path: Path | BinaryIO) -> Iterator[h5py.File]:
    """Open for reading. Errors within the block count as damage too, since h5py reads lazily."""
    try:
        with h5py.File(path, "r") as file:
            yield file
    except FileNotFoundError as error:
        raise InputError(f"{path}: cannot read: no such file or directory") from error
    except BlockingIOError as error:
        raise InputError(f"{path}: cannot read: another program has it open for writing") from error
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        state = "truncated" if "truncated" in str(error) else "damaged"
        raise InputError(f"{path}: the HDF5 file is {state}: {one_line(error)}") from error


def as_text(value: object) -> str:
    """HDF5 strings come back as `bytes` or `str`, depending on the writer."""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def stamp_version(file: h5py.File, name: str, version: int) -> None:
    file.attrs.update(format=name, version=version)


@contextmanager
def open_versioned(path: Path, name: str, newest: int, description: str) -> Iterator[h5py.File]:
    """Open one of rpstream's own formats, refusing any other file and any later version."""
    if (kind := kind_of(path)) is not Kind.HDF5:
        raise InputError(f"{path}: it is {kind}, not {description}")
    with open_hdf(path) as file:
        if as_text(file.attrs.get("format", "")) != name:
            raise InputError(f"{path}: it is not {description}")
        if not 1 <= (version := int(file.attrs["version"])) <= newest:
            raise InputError(f"{path}: its format is version {version}, but this release reads 1 to {newest}")
        yield file
