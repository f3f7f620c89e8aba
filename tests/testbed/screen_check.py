"""A search through scouts, against one that rebuilds every template's SNR from all rows of B."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import numpy as np

from rpstream.factors import scouting
from rpstream.ranking.triggers import Columns

SAME_PEAK_NS = 10**9 // 32  # A template has one peak in so long. Of two summits that are alike, either may be it.


@contextmanager
def without_scouts() -> Iterator[None]:
    with mock.patch.object(scouting, "LEAST_THRESHOLD", np.inf):
        yield


def twins(direct: Columns, scouted: Columns) -> np.ndarray:
    """For each direct trigger, the row of the scouted one in the same template and at the same time, or -1."""
    first = min(direct["time_ns"].min(), scouted["time_ns"].min())
    wanted, keys = ((one["template_id"].astype(np.int64) << 42) + one["time_ns"] - first for one in (direct, scouted))
    order = np.argsort(keys)
    nearest = order[np.minimum(np.searchsorted(keys[order], wanted - SAME_PEAK_NS), len(keys) - 1)]
    return np.where(np.abs(keys[nearest] - wanted) <= SAME_PEAK_NS, nearest, -1)
