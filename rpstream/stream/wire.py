"""The wire format: a msgpack header, then one raw frame for each array in it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgpack
import numpy as np

SCHEMA = 1

LARGEST_HEADER = 2**24
LARGEST_FRAME = 2**30
"""Bytes."""

DEEPEST = 32
"""Levels of lists and maps in a header."""

_ARRAY_KEYS = {"frame", "dtype", "shape"}
_DTYPES = {"|u1", "|i1", "<i2", "<i4", "<i8", "<f4", "<f8", "<c8", "<c16"}


class MalformedMessageError(ValueError):
    pass


def encode(fields: Mapping[str, Any]) -> list[Any]:
    """Return the frames of a message. Arrays are not copied, so they must not change afterwards."""
    arrays: list[np.ndarray] = []

    def describe(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.str not in _DTYPES:
            raise TypeError(f"cannot send {value!r}")
        arrays.append(value.ravel().view(np.uint8))
        return {"frame": len(arrays) - 1, "dtype": value.dtype.str, "shape": value.shape}

    return [msgpack.packb({"schema": SCHEMA, **fields}, default=describe), *arrays]


def decode(frames: Sequence[Any]) -> dict[str, Any]:
    """The inverse of `encode`. The arrays are views of the frames."""
    unused = set(range(len(frames) - 1))

    def restore(value: dict[str, Any]) -> object:
        if value.keys() != _ARRAY_KEYS:
            return value
        if value["dtype"] not in _DTYPES or value["frame"] not in unused or not _is_shape(value["shape"]):
            raise ValueError("bad array description")
        unused.remove(value["frame"])  # Or a short header could have one large frame copied many times.
        array = np.frombuffer(frames[1 + value["frame"]], value["dtype"])
        if math.prod(value["shape"]) != len(array):
            raise ValueError("an array's shape does not match its frame")
        return (array if array.flags.aligned else array.copy()).reshape(value["shape"])

    try:
        if len(frames[0]) > LARGEST_HEADER:
            raise ValueError(f"the header is over {LARGEST_HEADER} bytes")
        fields = msgpack.unpackb(frames[0], object_hook=restore)
    except (ValueError, TypeError, IndexError, OverflowError, msgpack.UnpackException) as error:
        raise MalformedMessageError(str(error) or type(error).__name__) from error
    if not isinstance(fields, dict) or fields.pop("schema", None) != SCHEMA:
        raise MalformedMessageError(f"the header is not a map with schema {SCHEMA}")
    _require_shallow(fields)
    return fields


def _require_shallow(fields: dict[str, Any]) -> None:
    """Or whatever prints or compares the message would run out of stack."""
    level: list[Any] = [fields]
    for _ in range(DEEPEST):
        children = (child for one in level for child in (one.values() if type(one) is dict else one))
        if not (level := [child for child in children if type(child) in (dict, list)]):
            return
    raise MalformedMessageError(f"the header is nested over {DEEPEST} deep")


def _is_shape(shape: object) -> bool:
    return isinstance(shape, list) and len(shape) <= 32 and all(type(size) is int and size >= 0 for size in shape)
