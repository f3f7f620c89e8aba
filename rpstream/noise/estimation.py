"""Estimate a PSD from short segments: a median against glitches, then smoothing between the lines."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal, sparse

from rpstream.noise.conditioning import RATE

SEGMENT = 4 * RATE
HOP = SEGMENT // 2
FREQUENCIES = fft.rfftfreq(SEGMENT, 1 / RATE)

_WINDOW = signal.get_window("hann", SEGMENT)


def periodogram(segment: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.abs(fft.rfft(segment * _WINDOW)) ** 2 * (2 / RATE / np.sum(_WINDOW**2))


def median_psd(periodograms: NDArray[np.float64]) -> NDArray[np.float64]:
    """The median over (segment, frequency), scaled so that it is unbiased in Gaussian noise."""
    count = len(periodograms)
    middle = count // 2
    expected = np.sum(1 / np.arange(count - middle, count + 1))  # of that order statistic of exponentials
    return np.partition(periodograms.T, middle, axis=1)[:, middle] / expected


def scatter(count: int) -> float:
    """The relative standard deviation of one bin of `median_psd`."""
    return 1.45 / np.sqrt(count)


def smooth_psd(periodograms: NDArray[np.float64]) -> NDArray[np.float64]:
    """The median PSD, with its scatter smoothed away wherever there is no line.

    Scatter would make the whitening filter ring, and that part of a template is lost when it is cut.
    """
    raw = np.maximum(median_psd(periodograms), np.finfo(float).tiny)
    floor = ndimage.median_filter(raw, 25, mode="nearest")
    error = scatter(len(periodograms))
    summits = raw > floor * (1 + 5 * error + 2 * error**2)
    lines = ndimage.binary_propagation(summits, mask=raw > floor * (1 + error))
    kernel = _smoothing_kernel()
    between = np.where(lines, floor, raw)
    trend = np.exp(kernel @ np.log(between))
    # A mean of logarithms follows steep slopes but is biased. The second pass removes the bias.
    smooth = trend * (kernel @ np.minimum(between / trend, 10))
    return np.where(lines, np.maximum(raw, smooth), smooth)


@cache
def _smoothing_kernel() -> sparse.csr_array:
    """Gaussians that widen with frequency, as the spectrum's features do."""
    widths = np.clip(FREQUENCIES / 40, 0.5, 4) / FREQUENCIES[1]
    offsets = np.arange(-48, 49)
    columns = np.arange(len(FREQUENCIES))[:, None] + offsets
    scaled = offsets / widths[:, None]
    inside = (np.abs(scaled) <= 3) & (columns >= 0) & (columns < len(FREQUENCIES))
    weights = np.exp(-(scaled**2) / 2) * inside
    weights /= weights.sum(axis=1, keepdims=True)
    return sparse.csr_array((weights[inside], (np.nonzero(inside)[0], columns[inside])))
