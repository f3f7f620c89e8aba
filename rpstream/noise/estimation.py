"""Estimate a PSD from short segments: robust to glitches and signals, and smooth between its lines."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal, sparse

from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd

SEGMENT = 4 * RATE
HOP = SEGMENT // 2
FREQUENCIES = fft.rfftfreq(SEGMENT, 1 / RATE)

_OUTLIER = 8
_PATCH = 64  # Bins over which a chirp or a glitch raises a segment enough to be seen.
_WINDOW = signal.get_window("hann", SEGMENT)
_TO_DENSITY = 2 / RATE / np.sum(_WINDOW**2)


def periodogram(segment: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.abs(fft.rfft(segment * _WINDOW, overwrite_x=True)) ** 2 * _TO_DENSITY


def as_estimated(psd: Psd) -> Psd:
    """A known PSD with its lines as wide as periodograms see them, so that the two can be compared."""
    fine, reach = 8, 32
    kernel = np.abs(fft.fft(_WINDOW, fine * SEGMENT)[np.arange(-reach, reach + 1)]) ** 2
    values = ndimage.convolve1d(psd.at(fft.rfftfreq(fine * SEGMENT, 1 / RATE)), kernel / kernel.sum(), mode="nearest")
    return Psd(FREQUENCIES[1:], values[fine::fine], psd.origin)


def estimate_psd(periodograms: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean over (segment, frequency), without what stands out from the median, and smoothed.

    The median is robust, but has twice the variance of the mean. It serves to find glitches and signals.
    """
    count = len(periodograms)
    robust = _smoothed(_median(periodograms), 1.45 / np.sqrt(count))
    ratios = np.minimum(periodograms, _OUTLIER * robust) / robust
    usual = (ratios < _OUTLIER) & (ndimage.uniform_filter1d(ratios, _PATCH, axis=1) < 1.6)
    kept = usual.sum(axis=0)
    mean = np.sum(ratios, axis=0, where=usual) / np.maximum(kept, 1) / _mean_below(_OUTLIER)
    return _smoothed(robust * np.where(2 * kept > count, mean, 1), 1.05 / np.sqrt(count))


def _mean_below(limit: float) -> float:
    """Of the exponential variates that are below a limit."""
    return 1 - limit / np.expm1(limit)


def _median(periodograms: NDArray[np.float64]) -> NDArray[np.float64]:
    count = len(periodograms)
    expected = np.sum(1 / np.arange(count - count // 2, count + 1))  # of that order statistic of exponentials
    return np.sort(periodograms.T, axis=1)[:, count // 2] / expected


def _smoothed(raw: NDArray[np.float64], error: float) -> NDArray[np.float64]:
    """Smooth away a relative `error` wherever there is no line.

    Scatter would make the whitening filter ring, and that part of a template is lost when it is cut.
    """
    raw = np.maximum(raw, 1e-200)
    floor = ndimage.median_filter(raw, 25, mode="nearest")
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
    widths = np.clip(FREQUENCIES / 25, 0.5, 4) / FREQUENCIES[1]
    offsets = np.arange(-48, 49)
    columns = np.arange(len(FREQUENCIES))[:, None] + offsets
    scaled = offsets / widths[:, None]
    inside = (np.abs(scaled) <= 3) & (columns >= 0) & (columns < len(FREQUENCIES))
    weights = np.exp(-(scaled**2) / 2) * inside
    weights /= weights.sum(axis=1, keepdims=True)
    return sparse.csr_array((weights[inside], (np.nonzero(inside)[0], columns[inside])))
