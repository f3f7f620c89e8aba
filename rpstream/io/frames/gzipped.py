"""Strain as low-latency frames hold it: one gzipped vector of floats, as FrProcData (LIGO-T970130, version 8).

Reading that is the largest fixed cost of a live search, and libdeflate does it three times faster than LALFrame.
Whatever is stored in another way, or is odd, is left to LALFrame.
"""

import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import deflate
import numpy as np
from numpy.typing import NDArray

from rpstream.io.frames.structures import Fields, Structure

_GZIP_LITTLE_ENDIAN = 257
_FLOATS: dict[int, np.dtype] = {2: np.dtype("<f8"), 3: np.dtype("<f4")}  # by a vector's type
_MOST_BYTES = 2**26
_NO_POINTER = (0, 0)


class Vector(NamedTuple):
    offset: float  # seconds from the frame's start
    spacing: float  # seconds
    samples: NDArray


def gzipped_vector(descriptor: int, structures: Sequence[Structure], channel: str) -> Vector | None:
    """From a file of one frame."""
    with suppress(struct.error, deflate.DeflateError, OSError):
        name = channel.encode(errors="replace") + b"\0"
        named = [one for one in structures if one.kind.endswith("Data") and one.first_bytes.startswith(name, 2)]
        if [one.kind for one in named] != ["FrProcData"]:
            return None
        fields = Fields(named[0].first_bytes, named[0].order)
        _name, _comment = fields.string(), fields.string()
        _type, _subtype, offset, *_, parameters = fields.numbers("2H3df2dH")
        pointer = fields.numbers("HI")
        vectors = [one for one in structures if one.pointer == pointer and one.kind == "FrVect"]
        if not parameters and len(vectors) == 1:
            return _expanded(descriptor, vectors[0], offset)
    return None


def _expanded(descriptor: int, vector: Structure, offset: float) -> Vector | None:
    fields = Fields(vector.first_bytes, vector.order)
    fields.string()
    compression, kind, count, size = fields.numbers("2H2Q")
    if compression != _GZIP_LITTLE_ENDIAN or kind not in _FLOATS:
        return None
    expanded_size, stored_size = count * _FLOATS[kind].itemsize, vector.stop - vector.offset - fields.at
    if not (0 < expanded_size <= _MOST_BYTES and size < stored_size <= _MOST_BYTES):
        return None
    content = os.pread(descriptor, stored_size, vector.offset + fields.at)
    fields = Fields(content, vector.order, size)
    dimensions, length, spacing, start = fields.numbers("IQ2d")
    _x_unit, _y_unit, following = fields.string(), fields.string(), fields.numbers("HI")
    if (dimensions, length, following) != (1, count, _NO_POINTER) or not spacing > 0:
        return None
    expanded = deflate.zlib_decompress(memoryview(content)[:size], expanded_size)
    return (
        Vector(offset + start, spacing, np.frombuffer(expanded, _FLOATS[kind]))
        if len(expanded) == expanded_size
        else None
    )
