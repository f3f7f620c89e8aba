"""A matrix that is made a few rows at a time, so that it need not fit in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Mapper = Callable[[Callable, Iterable], Iterator]
"""`map`, or an ordered equivalent that uses other processes."""

BLOCK_BYTES = 2**27


@dataclass(frozen=True)
class BlockMatrix:
    """Row i is made from `items[i]`: `make` turns a slice of `items` into those rows.

    It can be multiplied by an array from either side with `@`, each product being one pass over the rows.
    `numpy.asarray` gives it whole. Each block is one job for `mapper`.
    """

    make: Callable[[Any], NDArray]
    items: Any
    columns: int
    dtype: DTypeLike
    mapper: Mapper = map

    __array_ufunc__ = None  # so that `array @ self` comes to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.items), self.columns

    def __matmul__(self, right: NDArray) -> NDArray:
        return np.concatenate(list(map_blocks(partial(_times, right), self)))

    def __rmatmul__(self, left: NDArray) -> NDArray:
        products = map_blocks(_times_from_left, self, left.T)
        total = next(products).copy()
        for product in products:
            total += product
        return total

    def __array__(self, dtype: DTypeLike = None, copy: bool | None = None) -> NDArray:
        whole = np.empty(self.shape, dtype or self.dtype)
        for rows, block in zip(_row_blocks(self), map_blocks(np.asarray, self), strict=True):
            whole[rows] = block
        return whole


Matrix = NDArray | BlockMatrix


def map_blocks(function: Callable[..., Any], matrix: Matrix, *alongside: NDArray) -> Iterator[Any]:
    """Call `function` with each block of rows, and the same rows of the arrays `alongside`."""
    if not isinstance(matrix, BlockMatrix):
        return iter([function(matrix, *alongside)])
    jobs = ((matrix.items[rows], *(array[rows] for array in alongside)) for rows in _row_blocks(matrix))
    return matrix.mapper(partial(_on_block, function, matrix.make), jobs)


def transformed(function: Callable[[NDArray], NDArray], matrix: Matrix) -> Matrix:
    """`function` acts on each row by itself, and keeps its length and type."""
    if not isinstance(matrix, BlockMatrix):
        return function(matrix)
    return replace(matrix, make=partial(_composed, function, matrix.make))


def _composed(function: Callable[[NDArray], NDArray], make: Callable[[Any], NDArray], items: Any) -> NDArray:
    return function(make(items))


def _row_blocks(matrix: BlockMatrix) -> list[slice]:
    step = 2 * max(1, BLOCK_BYTES // (2 * matrix.columns * np.dtype(matrix.dtype).itemsize))  # Quadratures stay paired.
    return [slice(first, first + step) for first in range(0, len(matrix.items), step)]


def _on_block(function: Callable[..., Any], make: Callable[[Any], NDArray], job: Sequence[Any]) -> Any:
    return function(make(job[0]), *job[1:])


def _times(right: NDArray, block: NDArray) -> NDArray:
    return block @ right


def _times_from_left(block: NDArray, left_transposed: NDArray) -> NDArray:
    return left_transposed.T @ block
