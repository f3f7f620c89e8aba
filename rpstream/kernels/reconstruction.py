"""Rebuild each template's SNR from the correlations of the rows of B, and find its peaks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels import _loops
from rpstream.kernels.dispatch import instruction_set

SNR_RATE = 1024
"""Complex samples a second. Positive frequencies up to this are represented."""

# These repeat c/kernels.h, which explains them. The C side refuses arrays made with other values.
TAPS, PHASES, PEAK_WINDOW = 32, 32, 32
CHISQ_LAGS = 2 * np.arange(1, 25)
CHISQ_DOF = 4 * len(CHISQ_LAGS)
MARGIN = int(CHISQ_LAGS[-1]) + TAPS // 2
PEAK = np.dtype([("template", "i4"), ("position", "i4"), ("snr", "c8"), ("chisq", "f4")])


@dataclass(frozen=True)
class Mixing:
    """Q for some groups. Each array is the groups' arrays joined end to end."""

    ranks: NDArray[np.int32]  # (group,)
    sizes: NDArray[np.int32]  # (group,) templates
    coherence: NDArray[np.float32]  # (group,) the least |autocorrelation| at a lag of one sample
    coefficients: NDArray[np.complex64]  # each group's (template, row), flattened; no row is longer than 1
    autocorrelation: NDArray[np.complex64]  # (template, CHISQ_LAGS)

    def of_template(self, index: int) -> tuple[int, slice, NDArray[np.complex64]]:
        """A template's group, that group's rows, and the template's coefficients for them."""
        group = int(np.searchsorted(np.cumsum(self.sizes), index, side="right"))
        rank, first_row = int(self.ranks[group]), int(self.ranks[:group].sum())
        first = int(self.ranks[:group] @ self.sizes[:group] + (index - self.sizes[:group].sum()) * rank)
        return group, slice(first_row, first_row + rank), self.coefficients[first : first + rank]


def _interpolator() -> NDArray[np.complex128]:
    """Windowed sincs, (PHASES, TAPS), with the blind spot in the empty band just below SNR_RATE."""
    centre = 470 / SNR_RATE
    distance = np.arange(PHASES)[:, None] / PHASES - np.arange(1 - TAPS // 2, 1 + TAPS // 2)
    window = np.i0(7 * np.sqrt(1 - (distance / (TAPS // 2)) ** 2)) / np.i0(7)
    return np.sinc(distance) * window * np.exp(2j * np.pi * centre * distance)


INTERPOLATOR = _interpolator()
_SPLIT_INTERPOLATOR = np.stack([INTERPOLATOR.real, INTERPOLATOR.imag], axis=1).astype(np.float32)


def screen_levels(coherence: NDArray[np.float32], threshold: float) -> NDArray[np.float32]:
    """What a sample near a peak at `threshold` exceeds, on the half-rate grid and on the full one.

    Off the peak the SNR falls to |R| times the peak, and noise of variance 1 - |R|² joins it.
    """
    near = np.stack([coherence, coherence**0.25], axis=1)
    return np.maximum(near * threshold - 1.3 * np.sqrt(1 - near**2), 0).astype(np.float32)


def find_peaks(
    mixing: Mixing,
    tail: NDArray[np.complex64],
    series: NDArray[np.complex64],
    gains: NDArray[np.float32],
    threshold: float,
) -> NDArray:
    """Return the peaks of every template's SNR, as PEAK records.

    `tail` is the 2 MARGIN samples before `series`; both are (row, sample) and are multiplied by their
    group's gain. The two are joined, and all but MARGIN samples at each end are searched.
    """
    stride = series.shape[1]
    peaks = np.empty(len(mixing.autocorrelation) * (stride // PEAK_WINDOW), PEAK)
    levels = screen_levels(mixing.coherence, threshold)
    bank = (mixing.ranks, mixing.sizes, gains, levels, mixing.coefficients, mixing.autocorrelation)
    count = _loops.reconstruct(instruction_set(), stride, threshold, *bank, tail, series, _SPLIT_INTERPOLATOR, peaks)
    return peaks[:count].copy()


def find_peaks_twin(
    mixing: Mixing,
    tail: NDArray[np.complex64],
    series: NDArray[np.complex64],
    gains: NDArray[np.float32],
    threshold: float,
) -> NDArray:
    """What `find_peaks` computes, in plain NumPy and with no screen."""
    joined = np.concatenate([tail, series], axis=1).astype(complex)
    peaks = []
    for template, shape in enumerate(mixing.autocorrelation):
        group, rows, coefficients = mixing.of_template(template)
        snr = gains[group] * coefficients @ joined[rows]
        windows = np.lib.stride_tricks.sliding_window_view(np.abs(snr), 2 * PEAK_WINDOW + 1)
        maxima = np.flatnonzero(windows.argmax(axis=1) == PEAK_WINDOW) + PEAK_WINDOW
        for sample in maxima[(maxima >= MARGIN) & (maxima < len(snr) - MARGIN)]:
            halves = sample * PHASES + PHASES // 2 * np.arange(-2, 3)
            power = np.abs(_interpolate(snr, halves)) ** 2
            top = 1 + power[1:4].argmax()
            before, middle, after = power[top - 1 : top + 2]
            position = halves[top] + round((after - before) / (2 * middle - before - after) * PHASES / 4)
            lags = np.concatenate([[0], CHISQ_LAGS, -CHISQ_LAGS])
            peak, *around = _interpolate(snr, position + PHASES * lags)
            residual = np.sum(np.abs(around - peak * np.concatenate([shape, shape.conj()])) ** 2)
            if abs(peak) >= threshold:
                peaks.append((template, position, peak, residual / np.sum(4 - 4 * np.abs(shape) ** 2)))
    return np.array(peaks, PEAK)


def _interpolate(snr: NDArray[np.complex128], positions: NDArray[np.int64]) -> NDArray[np.complex128]:
    samples = positions[:, None] // PHASES + np.arange(1 - TAPS // 2, 1 + TAPS // 2)
    return np.sum(snr[samples] * INTERPOLATOR[positions % PHASES], axis=1)
