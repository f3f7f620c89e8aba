"""The papers' two other routes to the SVD of a bank."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rpstream.factors.blocks import Matrix, map_blocks
from rpstream.factors.projection import RandomProjection
from rpstream.factors.randomized import Svd, gaussian, orthonormal, require_sizes, svd_from_qb


def bilateral_svd(matrix: Matrix, rank: int, *, oversampling: int = 6, seed: int = 0) -> Svd:
    """The SVD from random projections of both the rows and the columns, taken in a single pass over H.

    With Q a basis of HΩ, B solves (ΨQ) B = ΨH by least squares, for a Ψ with twice as many rows as Q has columns.
    """
    require_sizes(matrix, rank, oversampling)
    rng, (rows, columns) = np.random.default_rng(seed), matrix.shape
    size = min(rank + oversampling, rows, columns)
    right, left = gaussian(rng, (columns, size), matrix), gaussian(rng, (rows, 2 * size + 1), matrix)
    images, mixtures = [], np.zeros((left.shape[1], columns), left.dtype)
    for image, mixture in map_blocks(partial(_both_sides, right), matrix, left):
        images.append(image)
        mixtures += mixture
    basis = orthonormal(np.concatenate(images))
    turn, values, directions = svd_from_qb(basis, linalg.pinv(left.T @ basis) @ mixtures)
    return turn[:, :rank], values[:rank], directions[:rank]


def projected_svd(matrix: Matrix, projection: RandomProjection) -> Svd:
    """The exact SVD of HΩ (thesis, 5.3). The rows of Vᴴ have k dimensions, and filter projected data."""
    require_sizes(matrix, projection.dimension)
    return linalg.svd(np.concatenate(list(map_blocks(projection.project, matrix))), full_matrices=False)


def _both_sides(right: NDArray, block: NDArray, left: NDArray) -> tuple[NDArray, NDArray]:
    return block @ right, left.T @ block
