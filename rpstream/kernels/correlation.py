"""Correlate the data's spectra with the tiles of the rows of B."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels import _loops
from rpstream.kernels.dispatch import instruction_set

BLOCK = 8
"""Adjacent frequency bins that are kept or dropped together."""

STRIDE_UNIT = 256
"""The loops take series and spectra that are a whole number of these, before any `step` of 2."""


@dataclass(frozen=True)
class Tiles:
    """The rows of B of some groups, as the blocks of their short-time spectra that hold energy.

    Each array is the groups' arrays joined end to end.
    """

    ranks: NDArray[np.int32]  # (group,)
    block_counts: NDArray[np.int32]  # (group,)
    scales: NDArray[np.float32]  # (block,) the value of one unit of `values`
    block_lags: NDArray[np.int32]  # (block,) the window, counted back from the template's end
    block_bins: NDArray[np.int32]  # (block,) the first frequency bin, over BLOCK
    values: NDArray[np.int8]  # each group's (row, block, real or imaginary, BLOCK), flattened


def correlate(
    tiles: Tiles, spectra: NDArray[np.complex64], slots: NDArray[np.int32], stride: int, step: int = 1
) -> NDArray[np.complex64]:
    """Return every `step`th of the first `stride` samples of each row's correlation, as (row, sample).

    `spectra[slots[lag]]` is the spectrum of the data under window `lag`. The tiles must lie in its first 1 / `step`.
    """
    pitch = spectra.shape[1]
    count = int(tiles.ranks.sum()) * stride // step
    room = np.empty(count + 8, np.complex64)  # The loops are faster if rows begin on a cache line.
    series = room[-room.ctypes.data % 64 // 8 :][:count].reshape(-1, stride // step)
    layout = (tiles.ranks, tiles.block_counts, tiles.scales, tiles.block_lags, tiles.block_bins)
    roots = roots_of_unity(pitch // step)
    _loops.correlate(instruction_set(), stride // step, pitch, *layout, tiles.values, spectra, slots, roots, series)
    return series


def correlate_twin(
    tiles: Tiles, spectra: NDArray[np.complex64], slots: NDArray[np.int32], stride: int
) -> NDArray[np.complex128]:
    """What `correlate` computes, in plain NumPy."""
    blocks = np.split(np.arange(len(tiles.block_lags)), np.cumsum(tiles.block_counts)[:-1])
    values = np.split(tiles.values, np.cumsum(tiles.ranks * tiles.block_counts * 2 * BLOCK)[:-1])
    series = []
    for rank, kept, integers in zip(tiles.ranks, blocks, values, strict=True):
        parts = integers.reshape(rank, len(kept), 2, BLOCK) * tiles.scales[kept, None, None].astype(float)
        bins = tiles.block_bins[kept, None] * BLOCK + np.arange(BLOCK)
        data = spectra[slots[tiles.block_lags[kept], None], bins]
        sums = np.zeros((rank, spectra.shape[1]), complex)
        np.add.at(sums, (np.arange(rank)[:, None, None], bins), (parts[:, :, 0] - 1j * parts[:, :, 1]) * data)
        series.append(np.fft.ifft(sums, norm="forward")[:, :stride])
    return np.concatenate(series)


@cache
def roots_of_unity(length: int) -> NDArray[np.complex64]:
    return np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
