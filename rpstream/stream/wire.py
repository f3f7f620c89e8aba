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
_UNCHANGED = {str, int, float, bool, type(None), np.ndarray}
_DTYPE_NAMES = {np.dtype(name): name for name in _DTYPES}


class MalformedMessageError(ValueError):
    pass


def encode(fields: Mapping[str, Any]) -> list[Any]:
    """Return the frames of a message. Arrays are not copied, so they must not change afterwards."""
    arrays: list[np.ndarray] = []

    def describe(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype not in _DTYPE_NAMES:
            raise TypeError(f"cannot send {value!r}")
        arrays.append(value.ravel().view(np.uint8))
        return {"frame": len(arrays) - 1, "dtype": _DTYPE_NAMES[value.dtype], "shape": value.shape}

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


def as_decoded(value: Any) -> Any:
    """What `decode` would give for it: lists for tuples, and Python's numbers for NumPy's."""
    if (kind := type(value)) is dict:
        return {key: item if type(item) in _UNCHANGED else as_decoded(item) for key, item in value.items()}
    if kind is list or isinstance(value, tuple):
        return [as_decoded(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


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
