"""Published messages as lines of strict JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def to_json(message: Mapping[str, object]) -> str:
    """Arrays become lists, complex numbers `[real, imaginary]`, and numbers that are not finite null."""
    return json.dumps(_plain(message), allow_nan=False, default=repr)


def _plain(value: Any) -> Any:
    match value:
        case str() | int() | None:
            return value
        case np.ndarray() if value.dtype.kind in "iuf" and np.isfinite(value).all():
            return value.tolist()
        case Mapping():
            return {str(key): _plain(item) for key, item in value.items()}
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case list() | tuple():
            return [_plain(item) for item in value]
        case complex():
            return _plain([value.real, value.imag])
        case float() if not math.isfinite(value):
            return None
    return value
