"""Arithmetic on the weights of importance sampling."""

import numpy as np
from numpy.typing import NDArray

_NEGLIGIBLE = -60.0  # Further down, float32 turns to denormal numbers, which are slow.


def relative(log_weights: NDArray, axis: int | None = None) -> tuple[NDArray, NDArray]:
    """The weights over the largest along an axis, and the logarithm of that one."""
    largest = log_weights.max(axis, keepdims=True)
    return np.exp(np.maximum(log_weights - largest, _NEGLIGIBLE)), largest.squeeze(axis)


def log_sum(log_weights: NDArray, axis: int) -> NDArray:
    """As SciPy's `logsumexp`, for finite values, in a fifth of the time."""
    weights, largest = relative(log_weights, axis)
    return np.log(weights.sum(axis), dtype=float) + largest


def effective_count(log_weights: NDArray) -> float:
    """(Σw)² / Σw².

    >>> round(effective_count(np.array([0.0, 0.0, -99.0])), 6)
    2.0
    """
    weights, _ = relative(log_weights)
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(log_weights: NDArray, count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Indices in proportion to the weights, by systematic resampling, in rising order."""
    cumulative = np.cumsum(relative(log_weights)[0], dtype=float)
    return np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])


def draw_columns(weights: NDArray, fractions: NDArray) -> NDArray[np.intp]:
    """For each row of weights, the column at which its running sum passes that row's fraction of the whole."""
    cumulative = np.cumsum(weights, axis=1)
    return np.sum(cumulative[:, :-1] < fractions[:, None] * cumulative[:, -1:], axis=1)
