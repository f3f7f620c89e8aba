"""Screen leaders, and their followers at the leaders' hits, for suspects: times at which a template may have a peak."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels import _loops
from rpstream.kernels.correlation import STRIDE_UNIT
from rpstream.kernels.dispatch import instruction_set
from rpstream.kernels.reconstruction import SNR_RATE, interpolator

SCOUT_RATE = 512
"""Complex samples a second of a scout's rows. Each is a column, and leaders are screened at every other one."""

COLUMN_STEP = SNR_RATE // SCOUT_RATE
"""Samples at SNR_RATE between two columns."""

# These repeat constants of the C loops, which explain them.
FOLLOWERS, ROWS_IN_LINE, COEFFICIENT_LENGTH, BYTE_OFFSET = 8, 4, 89, 128
SUSPECT = np.dtype([("follower", "i4"), ("column", "i4"), ("height", "f4")])

_CREST_INTERPOLATOR = interpolator(
    np.arange(-2, 3) / SCOUT_RATE, np.array([-0.25, 0.25, 0.5]) / SCOUT_RATE, np.geomspace(20, 450, 200)
).astype(np.complex64, order="C")


@dataclass(frozen=True)
class Screen:
    """The families of some scouts. Each array is the scouts' arrays joined end to end."""

    ranks: NDArray[np.int32]  # (scout,) multiples of ROWS_IN_LINE
    family_counts: NDArray[np.int32]  # (scout,)
    levels: NDArray[np.float32]  # (scout, 3) for leaders, for followers, and a peak's share half a column from it
    block_counts: NDArray[np.int32]  # (family,) blocks of FOLLOWERS
    leaders: NDArray[np.int32]  # as `leader_bytes` gives them
    followers: NDArray[np.int8]  # as `follower_bytes` gives them


def leader_bytes(coefficients: NDArray) -> NDArray[np.int32]:
    """From (family, row), where no row is longer than 1. The SNR of each is  coefficients @ series."""
    re, im = np.moveaxis(_rounded(coefficients), 2, 0)
    pairs = np.stack([np.stack([re, -im, re, -im], axis=2), np.stack([im, re, im, re], axis=2)], axis=1)
    starts = -BYTE_OFFSET * pairs[..., :2].sum(axis=(2, 3), dtype=np.int32)
    return np.hstack([pairs.reshape(len(pairs), -1).view(np.int32), starts]).ravel()


def follower_bytes(coefficients: NDArray) -> NDArray[np.int8]:
    """The same for (follower, row), in whole blocks. A follower that is all zeros fills a place."""
    parts = _rounded(coefficients).reshape(len(coefficients), -1)
    starts = -BYTE_OFFSET * parts.sum(axis=1, keepdims=True, dtype=np.int64) % 2**16
    lines = np.hstack([parts.view(np.int64), starts])
    return lines.reshape(-1, FOLLOWERS, lines.shape[1]).transpose(0, 2, 1).ravel().view(np.int8)


def _rounded(coefficients: NDArray) -> NDArray[np.int8]:
    """(filter, row, re or im)."""
    parts = np.ascontiguousarray(coefficients, np.complex64).view(np.float32)
    return np.rint(COEFFICIENT_LENGTH * parts).astype(np.int8).reshape(len(parts), -1, 2)


def find_suspects(
    screen: Screen, series: NDArray[np.complex64], gains: NDArray[np.float32], room: int, flood_room: int
) -> tuple[NDArray, float]:
    """SUSPECT records in no order, and 0. `series` is (row, column), and `gains` has one for each scout.

    If there are more than `room`, it gives only the highest `flood_room`, and the least of their heights.
    """
    columns, suspects, raised = series.shape[1], np.empty(room, SUSPECT), np.empty(1, np.float32)
    if columns % STRIDE_UNIT:
        series = np.pad(series, [(0, 0), (0, -columns % STRIDE_UNIT)])
    arrays = *vars(screen).values(), gains, series, _CREST_INTERPOLATOR, suspects, raised
    count = _loops.screen_families(instruction_set(), series.shape[1], columns, flood_room, *arrays)
    return suspects[:count], float(raised[0])
