"""Open HDF5 files so that damage shows as one line."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from rpstream.errors import InputError
from rpstream.io.kinds import Kind, kind_of
from rpstream.io.text import one_line

MAX_NESTING, MAX_OBJECTS = 32, 10**6
MAX_CHUNK_BYTES = 2**30  # A chunk is always unpacked whole.

# Unwritten chunks take no room, so a small file can claim any size. Gzip itself stays below 1,100 to 1.
_MOST_COMPRESSION, _ALWAYS_BELIEVED_BYTES = 2000, 2**26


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
    except (OSError, KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        state = "truncated" if "truncated" in str(error) else "damaged"
        raise InputError(f"{path}: the HDF5 file is {state}: {one_line(error)}") from error


def require_stored(path: Path, dataset: h5py.Dataset, most_bytes: int) -> None:
    """Refuse a dataset that is larger than `most_bytes`, or than the file can really hold."""
    where = f"{path}: {as_text(dataset.name).lstrip('/')}"
    size = math.prod(dataset.shape or ()) * dataset.dtype.itemsize
    if size > most_bytes:
        raise InputError(f"{where}: it declares {size:,} bytes, over the limit of {most_bytes:,}")
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(f"{where}: its chunks are over the limit of {MAX_CHUNK_BYTES:,} bytes")
    if size > _ALWAYS_BELIEVED_BYTES and not dataset.is_virtual:
        stored = dataset.id.get_storage_size()
        if size > _MOST_COMPRESSION * stored:
            raise InputError(f"{where}: it declares {size:,} bytes, but stores {stored:,}; was it written to its end?")


def read_dataset(path: Path, dataset: h5py.HLObject, most_bytes: int) -> Any:
    """All of it, within the limits of `require_stored`."""
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"{path}: {as_text(dataset.name).lstrip('/')}: it is not a dataset")
    require_stored(path, dataset, most_bytes)
    return dataset[()]


def datasets_in(path: Path, file: h5py.File) -> dict[str, h5py.Dataset]:
    """By name, at any depth within the limit."""
    datasets, visited = {}, itertools.count(1)

    def collect(name: str, item: h5py.HLObject) -> None:
        if as_text(name).count("/") >= MAX_NESTING:
            raise InputError(f"{path}: its groups are nested deeper than the limit of {MAX_NESTING}")
        if next(visited) > MAX_OBJECTS:
            raise InputError(f"{path}: it is over the limit of {MAX_OBJECTS:,} groups and datasets")
        if isinstance(item, h5py.Dataset):
            datasets[as_text(name)] = item

    file.visititems(collect)
    return datasets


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
