"""Turn dataclasses into what the wire can carry, and back."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from rpstream.bank.templates import Bank
from rpstream.elements.buffers import Peaks
from rpstream.factors.model import Group, Recipe
from rpstream.factors.nodes import Tracks
from rpstream.factors.pieces import PieceLayout
from rpstream.factors.shard_fitter import FitTerms, ShardOrder

_STRINGS = "Strings"  # an array of them, as its distinct names and a code for each element
_MAKERS: dict[str, Any] = {
    **{kind.__name__: kind for kind in (Bank, FitTerms, Group, Peaks, PieceLayout, Recipe, ShardOrder, Tracks)},
    _STRINGS: lambda names, codes: np.array(names, str)[codes],
}


def flattened(value: Any) -> Any:
    if is_dataclass(value):
        return {"class": type(value).__name__, **{f.name: flattened(getattr(value, f.name)) for f in fields(value)}}
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        names, codes = np.unique(value, return_inverse=True)
        return {"class": _STRINGS, "names": names.tolist(), "codes": codes.astype(np.int32)}
    return [flattened(item) for item in value] if isinstance(value, list) else value


def restored(value: Any) -> Any:
    if isinstance(value, dict) and "class" in value:
        return _MAKERS[value["class"]](**{name: restored(item) for name, item in value.items() if name != "class"})
    return [restored(item) for item in value] if isinstance(value, list) else value
