"""Open HDF5 files so that damage shows as one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from rpstream.errors import InputError
from rpstream.io.text import one_line


@contextmanager
def open_hdf(path: Path) -> Iterator[h5py.File]:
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
