"""Blocked randomized QB factorization (Martinsson and Voronin; Yu, Gu and Li's error indicator)."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

WORST_ROW = 5
"""No row may lose more than this many times the tolerance."""


def randomized_qb(
    matrix: NDArray,
    rng: np.random.Generator,
    *,
    tolerance: float | None = None,
    rank: int | None = None,
    oversampling: int = 6,
    power_iterations: int = 1,
) -> tuple[NDArray, NDArray]:
    """Return Q with orthonormal columns and B = Qᴴ H, for a matrix H whose rows have unit norm.

    The rank is `rank`, or else the least at which ‖H - QB‖² / ‖H‖² is within `tolerance`.

    >>> rng = np.random.default_rng(0)
    >>> matrix = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 40))
    >>> matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    >>> [part.shape for part in randomized_qb(matrix, rng, tolerance=1e-6)]
    [(50, 3), (3, 40)]
    """
    rows, columns = matrix.shape
    full_rank = min(rows, columns)
    basis, projected = np.empty((rows, 0), matrix.dtype), np.empty((0, columns), matrix.dtype)
    while True:
        size = rank + oversampling if rank else max(16, len(projected) // 2)
        block = _next_block(matrix, basis, projected, min(size, full_rank - len(projected)), rng, power_iterations)
        basis, projected = np.hstack([basis, block]), np.vstack([projected, block.conj().T @ matrix])
        exhausted = len(projected) == full_rank
        if rank or exhausted or 1 - np.linalg.norm(projected) ** 2 / rows <= (tolerance or 0):
            turn, values, directions = linalg.svd(projected, full_matrices=False)
            basis, projected = basis @ turn, values[:, None] * directions
            kept = rank or _least_rank(matrix @ directions.conj().T, basis * values, tolerance or 0)
            if rank or exhausted or kept + oversampling <= len(projected):
                return basis[:, :kept], projected[:kept]


def _next_block(
    matrix: NDArray, basis: NDArray, projected: NDArray, size: int, rng: np.random.Generator, iterations: int
) -> NDArray:
    """Orthonormal columns that span most of what H - QB does to a random projection Ω."""
    probe = rng.standard_normal((matrix.shape[1], size)).astype(matrix.dtype)
    block = _orthonormal(matrix @ probe - basis @ (projected @ probe))
    for _ in range(iterations):
        adjoint = block.conj().T
        probe = _orthonormal((adjoint @ matrix - adjoint @ basis @ projected).conj().T)
        block = _orthonormal(matrix @ probe - basis @ (projected @ probe))
    for _ in range(2):  # Once is not enough when the residual is at the level of rounding.
        block = _orthonormal(block - basis @ (basis.conj().T @ block))
    return block


def _orthonormal(columns: NDArray) -> NDArray:
    return linalg.qr(columns, mode="economic", check_finite=False)[0]


def _least_rank(exact: NDArray, fitted: NDArray, tolerance: float) -> int:
    """Both arguments are (row, direction): the components of H and of QB along B's singular vectors."""
    losses = 1 - np.cumsum(np.abs(exact) ** 2 - np.abs(exact - fitted) ** 2, axis=1)
    enough = (losses.mean(axis=0) <= tolerance) & (losses.max(axis=0) <= WORST_ROW * tolerance)
    return int(enough.argmax()) + 1 if enough.any() else losses.shape[1]
