"""Fitted shards on disk. It is a cache: a file that is damaged, or of another version, is made again."""

import zlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.pieces import PieceFilters
from rpstream.factors.scouting import Followers, ScoutedShard
from rpstream.factors.shard_fitter import AnyShard
from rpstream.factors.shards import Members, Shard
from rpstream.io.atomic import atomic_path
from rpstream.kernels.confirmation import PiecewiseGroups
from rpstream.kernels.correlation import Tiles
from rpstream.kernels.reconstruction import Mixing
from rpstream.kernels.screening import Screen

VERSION = 4

_KINDS: list[tuple[type, tuple[type, ...]]] = [
    (Shard, (Tiles, Mixing, Members)),
    (ScoutedShard, (Tiles, Screen, Followers, PiecewiseGroups, PieceFilters, Members)),
]


def write_shards(path: Path, shards: Iterable[AnyShard]) -> None:
    """NumPy arrays end to end, each shard's led by the version, its kind and a checksum. A lone version ends it."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        for shard in shards:
            arrays = [np.ascontiguousarray(one) for part in vars(shard).values() for one in vars(part).values()]
            kind = [one for one, _ in _KINDS].index(type(shard))
            for array in np.array([VERSION, kind, _checksum(arrays)]), *arrays:
                np.save(file, array)
        np.save(file, np.array([VERSION]))


def read_shards(path: Path) -> list[AnyShard] | None:
    shards = []
    try:
        with path.open("rb") as file:
            while (head := _array(file).tolist()) != [VERSION]:
                kind, makers = _KINDS[head[1]]
                parts = [[_array(file) for _ in fields(make)] for make in makers]
                if head != [VERSION, head[1], _checksum([array for part in parts for array in part])]:
                    return None
                shards.append(kind(*(make(*part) for make, part in zip(makers, parts, strict=True))))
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
