"""Blocked randomized QB factorization (Martinsson and Voronin; Yu, Gu and Li's error indicator)."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rpstream.errors import InputError
from rpstream.factors.blocks import BlockMatrix, Matrix, map_blocks

WORST_ROW = 5
"""No row may lose more than this many times the tolerance."""

Svd = tuple[NDArray, NDArray, NDArray]
"""U, the singular values in falling order, and Vᴴ."""

Seed = int | np.random.Generator

_GRAM_COLUMNS = 4096


def randomized_qb(
    matrix: Matrix,
    *,
    rank: int | None = None,
    tolerance: float | None = None,
    oversampling: int = 6,
    power_iterations: int = 1,
    seed: Seed = 0,
) -> tuple[NDArray, NDArray]:
    """Return Q with orthonormal columns and B = Qᴴ H, whose rows are orthogonal and of falling norm.

    Give `rank`, or a `tolerance` for ‖H - QB‖² / ‖H‖², to which the rank then grows. The Letter's own
    algorithm has no oversampling and no power iterations.

    >>> rng = np.random.default_rng(0)
    >>> matrix = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 40))
    >>> [part.shape for part in randomized_qb(matrix, tolerance=1e-6)]
    [(50, 3), (3, 40)]
    """
    if (rank is None) == (tolerance is None) or (tolerance is not None and not 0 < tolerance < 1):
        raise InputError(f"rank {rank}, tolerance {tolerance}: give either a rank, or a tolerance in (0, 1)")
    require_sizes(matrix, 1 if rank is None else rank, oversampling, power_iterations)
    rng, full_rank = np.random.default_rng(seed), min(matrix.shape)
    if rank:
        basis = _next_block(matrix, None, min(rank + oversampling, full_rank), rng, power_iterations)
        projected = basis.conj().T @ matrix
        turn = _principal_axes(projected)[:, :rank]
        return basis @ turn, turn.conj().T @ projected
    assert tolerance
    energies = np.concatenate(list(map_blocks(_row_energies, matrix)))
    # A pass over a streamed matrix costs more in making its rows than in multiplying them.
    least_size = 128 if isinstance(matrix, BlockMatrix) else 16
    basis = np.empty((matrix.shape[0], 0), _float_type(matrix))
    projected = np.empty((0, matrix.shape[1]), basis.dtype)
    while True:
        size = min(max(least_size, len(projected) // 2), full_rank - len(projected))
        block = _next_block(matrix, (basis, projected), size, rng, power_iterations)
        basis, projected = np.hstack([basis, block]), np.vstack([projected, block.conj().T @ matrix])
        exhausted = len(projected) == full_rank
        if exhausted or loss_bound(projected, energies.sum()) <= tolerance:
            basis, values, directions = svd_from_qb(basis, projected)
            projected = values[:, None] * directions
            kept = _least_rank(matrix @ directions.conj().T, basis * values, energies, tolerance)
            if exhausted or kept + oversampling <= len(projected):
                return basis[:, :kept], projected[:kept]


def loss_bound(surrogates: NDArray, energy: float) -> float:
    """The Letter's Eq. 3 from B alone. `energy` is ‖H‖², which for templates is the number of rows of H."""
    return max(0.0, 1 - float(_row_energies(surrogates).sum() / energy)) if energy else 0.0


def svd_from_qb(coefficients: NDArray, surrogates: NDArray) -> Svd:
    """The SVD of QB, through the eigenvectors of the small matrix B Bᴴ. Vᴴ has a zero row where B has no rank."""
    turn = _principal_axes(surrogates)
    directions = turn.conj().T @ surrogates
    # Squaring drowns the smallest values, but the rows' own lengths still tell them.
    values = np.sqrt(_row_energies(directions)).astype(directions.real.dtype)
    directions /= np.where(values > 0, values, 1)[:, None]
    return coefficients @ turn, values, directions


def require_sizes(matrix: Matrix, rank: int, *counts: int) -> None:
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"shape {matrix.shape}: a matrix with rows and columns is needed")
    if rank < 1 or min(counts, default=0) < 0:
        raise InputError(f"rank {rank}: it must be positive, and oversampling and power iterations not negative")


def gaussian(rng: np.random.Generator, shape: tuple[int, int], like: Matrix) -> NDArray:
    dtype = _float_type(like)
    return rng.standard_normal(shape, np.finfo(dtype).dtype).astype(dtype, copy=False)


def orthonormal(columns: NDArray) -> NDArray:
    if not np.isfinite(columns).all():
        raise InputError("the matrix holds values that are not finite")
    return linalg.qr(columns, mode="economic", check_finite=False)[0]


def _float_type(matrix: Matrix) -> np.dtype:
    return np.result_type(matrix.dtype, np.float32)


def _next_block(
    matrix: Matrix, found: tuple[NDArray, NDArray] | None, size: int, rng: np.random.Generator, iterations: int
) -> NDArray:
    """Orthonormal columns that span most of what H, less the QB `found` so far, does to a random projection Ω."""

    def image(probe: NDArray) -> NDArray:
        return orthonormal(matrix @ probe - found[0] @ (found[1] @ probe) if found else matrix @ probe)

    block = image(gaussian(rng, (matrix.shape[1], size), matrix))
    for _ in range(iterations):
        adjoint = block.conj().T
        rows = adjoint @ matrix - adjoint @ found[0] @ found[1] if found else adjoint @ matrix
        # Rows that are orthogonal keep small directions through the next product. A QR of them would cost far more.
        block = image((_principal_axes(rows).conj().T @ rows).conj().T)
    if found:
        for _ in range(2):  # Once is not enough when the residual is at the level of rounding.
            block = orthonormal(block - found[0] @ (found[0].conj().T @ block))
    return block


def _principal_axes(rows: NDArray) -> NDArray:
    """The left singular vectors of a wide matrix, from its Gram matrix in double precision."""
    gram = np.zeros((len(rows), len(rows)), np.result_type(rows, float))
    for first in range(0, rows.shape[1], _GRAM_COLUMNS):
        part = rows[:, first : first + _GRAM_COLUMNS].astype(gram.dtype, copy=False)
        gram += part @ part.conj().T
    return linalg.eigh(gram, driver="evd", check_finite=False)[1][:, ::-1].astype(rows.dtype)


def _row_energies(rows: NDArray) -> NDArray[np.float64]:
    parts = [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
    return np.sum([np.einsum("ij,ij->i", part, part, dtype=float) for part in parts], axis=0)


def _least_rank(exact: NDArray, fitted: NDArray, energies: NDArray[np.float64], tolerance: float) -> int:
    """The first two arguments are (row, direction): the components of H and of QB along B's singular vectors."""
    losses = energies[:, None] - np.cumsum(np.abs(exact) ** 2 - np.abs(exact - fitted) ** 2, axis=1, dtype=float)
    allowed = tolerance * energies.mean()
    enough = (losses.mean(axis=0) <= allowed) & (losses.max(axis=0) <= WORST_ROW * allowed)
    return int(enough.argmax()) + 1 if enough.any() else losses.shape[1]
