"""Screen leaders, and their followers at the leaders' hits, for suspects: times at which a template may have a peak."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels import _loops
from rpstream.kernels.correlation import STRIDE_UNIT
from rpstream.kernels.dispatch import instruction_set
from rpstream.kernels.reconstruction import interpolator

SCOUT_RATE = 512
"""Complex samples a second of a scout's rows. Each is a column, and leaders are screened at every other one."""

# These repeat constants of the C loops, which explain them.
FOLLOWERS, COEFFICIENT_LENGTH, BYTE_OFFSET = 8, 89, 128
SUSPECT = np.dtype([("follower", "i4"), ("column", "i4"), ("height", "f4")])

_CREST_INTERPOLATOR = interpolator(
    np.arange(-2, 3) / SCOUT_RATE, np.arange(-2, 4) / 4 / SCOUT_RATE, np.geomspace(20, 450, 200)
).astype(np.complex64, order="C")


@dataclass(frozen=True)
class Screen:
    """The families of some scouts. Each array is the scouts' arrays joined end to end."""

    ranks: NDArray[np.int32]  # (scout,) even
    family_counts: NDArray[np.int32]  # (scout,)
    levels: NDArray[np.float32]  # (scout, 3) for leaders, for followers, and a peak's share half a column from it
    block_counts: NDArray[np.int32]  # (family,) blocks of FOLLOWERS
    leaders: NDArray[np.int32]  # as `leader_bytes` gives them
    followers: NDArray[np.int8]  # as `follower_bytes` gives them


def leader_bytes(coefficients: NDArray) -> NDArray[np.int32]:
    """From (family, row), where no row is longer than 1. The SNR of each is  coefficients @ series."""
    products, starts = _products(coefficients)
    pairs = products.reshape(len(products), -1, 2, 2).transpose(0, 2, 1, 3)  # (family, re or im, row, byte)
    twice = np.concatenate([pairs, pairs], axis=3).reshape(len(products), -1)
    return np.hstack([twice.view(np.int32), starts.astype(np.int32)]).ravel()


def follower_bytes(coefficients: NDArray) -> NDArray[np.int8]:
    """The same for (follower, row), in whole blocks. A follower that is all zeros fills a place."""
    products, starts = _products(coefficients)
    last_line = np.hstack([starts, 0 * starts]).view(np.int64)
    lines = np.hstack([products.reshape(len(products), -1).view(np.int64), last_line])
    return lines.reshape(-1, FOLLOWERS, lines.shape[1]).transpose(0, 2, 1).ravel().view(np.int8)


def _products(coefficients: NDArray) -> tuple[NDArray[np.int8], NDArray[np.int16]]:
    """(filter, row, 4): re, -im, im, re. And (filter, 2): what cancels BYTE_OFFSET in both sums, modulo 2^16."""
    re, im = (np.rint(COEFFICIENT_LENGTH * part).astype(np.int8) for part in (coefficients.real, coefficients.imag))
    re_sum, im_sum = re.sum(axis=1), im.sum(axis=1)
    starts = -BYTE_OFFSET * np.stack([re_sum - im_sum, re_sum + im_sum], axis=1)
    return np.stack([re, -im, im, re], axis=2), starts.astype(np.int16)


def find_suspects(screen: Screen, series: NDArray[np.complex64], gains: NDArray[np.float32], most: int) -> NDArray:
    """The `most` highest, as SUSPECT records in no order. `series` is (row, column); `gains` has one for each scout."""
    columns, suspects = series.shape[1], np.empty(most, SUSPECT)
    if columns % STRIDE_UNIT:
        series = np.pad(series, [(0, 0), (0, -columns % STRIDE_UNIT)])
    arrays = *vars(screen).values(), gains, series, _CREST_INTERPOLATOR, suspects
    return suspects[: _loops.screen_families(instruction_set(), series.shape[1], columns, *arrays)]
