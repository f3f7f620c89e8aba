"""Confirm suspects: filter the data with each one's own template, around its time, and find the peak there."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels import _loops
from rpstream.kernels.correlation import roots_of_unity
from rpstream.kernels.dispatch import instruction_set
from rpstream.kernels.reconstruction import PEAK, SNR_RATE, SPLIT_INTERPOLATOR

# These repeat constants of the C loops, which explain them.
SUSPECT_REACH, NODE_BLOCK = 8, 16
LARGEST_WORD, NODE_UNIT, FRACTION_UNIT = 2**15 - 1, 2**16, 2**14


@dataclass(frozen=True)
class PiecewiseGroups:
    """QB for some groups, and where it is needed in each piece of the band. Their arrays are joined end to end."""

    ranks: NDArray[np.int32]  # (group,)
    sizes: NDArray[np.int32]  # (group,) templates
    node_counts: NDArray[np.int32]  # (group,) a multiple of NODE_BLOCK
    coefficients: NDArray[np.int16]  # (template, row, re or im)
    surrogates: NDArray[np.int16]  # (node // NODE_BLOCK, row, NODE_BLOCK, re or im)
    pieces: NDArray[np.int32]  # (group, piece, 2) the first bin, and their number: a multiple of NODE_BLOCK
    carrier: NDArray[np.int16]  # (piece's bin, 2) its weight in 1/65535, and the carrier's cycles in 1/65536
    places: NDArray[np.int32]  # (piece's bin,) NODE_UNIT × the first of four nodes + FRACTION_UNIT × the way from it


@dataclass(frozen=True)
class PieceSpectra:
    """The data in each piece of the band. Piece p of n lasts 2^(n - 1 - p) seconds, and has the bins from 0 up."""

    bin_counts: NDArray[np.int32]  # (piece,)
    ends: NDArray[np.int32]  # (piece,) the time at which its data end
    values: NDArray[np.float32]  # (3, bin) re and im of the filtered data, and the power of that filter


def confirm(
    groups: PiecewiseGroups,
    spectra: PieceSpectra,
    suspects: tuple[NDArray[np.int32], NDArray[np.int32]],
    gains: NDArray[np.float32],
    thresholds: NDArray[np.float32],
    stride: int,
) -> tuple[NDArray, NDArray[np.float32]]:
    """PEAK records as `find_peaks` gives them, and the squared norm of each one's template.

    `suspects` are templates and times, sorted by the one and then the other. Times count samples at SNR_RATE, and those
    from MARGIN to MARGIN + `stride` are searched. `gains` and `thresholds` have one for each group.
    """
    peaks, norms = np.empty(len(suspects[0]), PEAK), np.empty(len(suspects[0]), np.float32)
    arrays = *vars(groups).values(), gains, thresholds, *vars(spectra).values(), *suspects
    tables = roots_of_unity(SNR_RATE), SPLIT_INTERPOLATOR
    count = _loops.confirm(instruction_set(), stride, *arrays, *tables, peaks, norms)
    return peaks[:count], norms[:count]
