"""Fitted shards on disk. It is a cache: a file that is damaged, or of another version, is made again."""

import zlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.shards import Members, Shard
from rpstream.io.atomic import atomic_path
from rpstream.kernels.correlation import Tiles
from rpstream.kernels.reconstruction import Mixing

VERSION = 2

_PARTS = (Tiles, Mixing, Members)


def write_shards(path: Path, shards: Iterable[Shard]) -> None:
    """NumPy arrays end to end, each shard's led by the version and their checksum. A lone version ends the file."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        for shard in shards:
            arrays = [np.ascontiguousarray(one) for part in vars(shard).values() for one in vars(part).values()]
            for array in np.array([VERSION, _checksum(arrays)]), *arrays:
                np.save(file, array)
        np.save(file, np.array([VERSION]))


def read_shards(path: Path) -> list[Shard] | None:
    shards = []
    try:
        with path.open("rb") as file:
            while (head := _array(file).tolist()) != [VERSION]:
                parts = [[_array(file) for _ in fields(kind)] for kind in _PARTS]
                if head != [VERSION, _checksum([array for part in parts for array in part])]:
                    return None
                shards.append(Shard(Tiles(*parts[0]), Mixing(*parts[1]), Members(*parts[2])))
    except Exception:  # NumPy's reader of headers raises many kinds.
        return None
    return shards


def _array(file: BinaryIO) -> NDArray:
    return np.lib.format.read_array(file, allow_pickle=False)


def _checksum(arrays: list[NDArray]) -> int:
    checksum = zlib.crc32(repr([(array.dtype.str, array.shape, array.flags.c_contiguous) for array in arrays]).encode())
    for array in arrays:
        checksum = zlib.crc32(array.ravel().view(np.uint8).data, checksum)
    return checksum
