"""Rebuild each template's SNR from the correlations of the rows of B, and find its peaks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels import _loops
from rpstream.kernels.dispatch import instruction_set

SNR_RATE = 1024
"""Complex samples a second. Positive frequencies up to this are represented."""

# These repeat constants of the C loops, which explain them.
TAPS, PHASES, PEAK_WINDOW = 32, 32, 32
SCREEN_LOSS, LEAST_SHARE, PEAK_COST = 0.05, 0.75, 80
CHISQ_LAGS = 2 * np.arange(1, 24)
CHISQ_DOF = 4 * len(CHISQ_LAGS)
MARGIN = int(CHISQ_LAGS[-1]) + TAPS // 2 + 2
PEAK = np.dtype([("template", "i4"), ("position", "i4"), ("snr", "c8"), ("chisq", "f4")])


@dataclass(frozen=True)
class Mixing:
    """Q for some groups. Each array is the groups' arrays joined end to end."""

    ranks: NDArray[np.int32]  # (group,)
    sizes: NDArray[np.int32]  # (group,) templates
    coherence: NDArray[np.float32]  # (group,) the least |autocorrelation| at a lag of one sample
    screen_ranks: NDArray[np.int32]  # (template,) as `screen_ranks` gives them
    coefficients: NDArray[np.complex64]  # each group's (template, row), flattened; no row is longer than 1
    autocorrelation: NDArray[np.complex64]  # (template, CHISQ_LAGS)

    def of_template(self, index: int) -> tuple[int, slice, NDArray[np.complex64]]:
        """A template's group, that group's rows, and the template's coefficients for them."""
        group = int(np.searchsorted(np.cumsum(self.sizes), index, side="right"))
        rank, first_row = int(self.ranks[group]), int(self.ranks[:group].sum())
        first = int(self.ranks[:group] @ self.sizes[:group] + (index - self.sizes[:group].sum()) * rank)
        return group, slice(first_row, first_row + rank), self.coefficients[first : first + rank]


def interpolator(taps: NDArray, phases: NDArray, frequencies: NDArray) -> NDArray[np.complex128]:
    """The (phase, tap) filters with the least squared error for a spectrum like a template's. Times are in seconds."""
    weights = 1 / np.hypot(1, frequencies / 150)[:, None]
    waves = [np.exp(2j * np.pi * np.outer(frequencies, delays)) * weights for delays in (taps, phases)]
    return np.linalg.lstsq(waves[0], waves[1])[0].T


INTERPOLATOR = interpolator(
    np.arange(1 - TAPS // 2, 1 + TAPS // 2) / SNR_RATE, np.arange(PHASES) / PHASES / SNR_RATE, np.arange(12, 964, 4)
)
SPLIT_INTERPOLATOR = np.stack([INTERPOLATOR.real, INTERPOLATOR.imag], axis=1).astype(np.float32, order="C")


def screen_ranks(coefficients: NDArray) -> NDArray[np.int32]:
    """How many leading rows hold all but SCREEN_LOSS of each (template, row) of `coefficients`."""
    left = np.cumsum(np.abs(coefficients[:, ::-1]) ** 2, axis=1)
    return np.sum(left > SCREEN_LOSS * left[:, -1:], axis=1, dtype=np.int32)


def screen_levels(coherence: NDArray[np.float32], thresholds: NDArray[np.float32]) -> NDArray[np.float32]:
    """For each group, what a sample near a peak at its threshold exceeds, on the half-rate grid and on the full one.

    Off the peak the SNR falls to |R| times the peak, and noise of variance 1 - |R|² joins it. The rows
    that the screen leaves out take their share of both the peak and the variance.
    """
    kept = np.array([1 - SCREEN_LOSS, 1])
    near = np.stack([coherence, coherence**0.25], axis=1) * kept
    return np.maximum(near * thresholds[:, None] - 1.2 * np.sqrt(kept - near**2), 0).astype(np.float32)


@lru_cache(4096)
def _remembered_levels(coherence: bytes, thresholds: bytes) -> NDArray[np.float32]:
    return screen_levels(np.frombuffer(coherence, np.float32), np.frombuffer(thresholds, np.float32))


def new_budget(spare: float) -> NDArray:
    """For one stride. `spare` is a template's work beyond what noise needs, in blocks of eight samples.

    Afterwards `templates` is the number whose threshold had to be raised, and `threshold` the highest.
    """
    return np.array([(spare, 0, 0)], [(name, "f8") for name in ("spare", "templates", "threshold")])


def find_peaks(
    mixing: Mixing,
    tail: NDArray[np.complex64],
    series: NDArray[np.complex64],
    gains: NDArray[np.float32],
    threshold: float | NDArray[np.float32],
    budget: NDArray | None = None,
) -> NDArray:
    """Return the peaks of every template's SNR, as PEAK records. `budget` is from `new_budget`.

    `tail` is the 2 MARGIN samples before `series`; both are (row, sample) and are multiplied by their
    group's gain. The two are joined, and all but MARGIN samples at each end are searched. `threshold` is
    one number, or one for each group.
    """
    stride = series.shape[1]
    peaks = np.empty(len(mixing.autocorrelation) * (stride // PEAK_WINDOW), PEAK)
    budget = new_budget(np.inf) if budget is None else budget
    thresholds = np.full(len(mixing.coherence), threshold, np.float32)
    levels = _remembered_levels(mixing.coherence.tobytes(), thresholds.tobytes())
    bank = (mixing.ranks, mixing.sizes, gains, levels, mixing.screen_ranks, mixing.coefficients, mixing.autocorrelation)
    count = _loops.reconstruct(
        instruction_set(), stride, thresholds, *bank, tail, series, SPLIT_INTERPOLATOR, budget, peaks
    )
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
        for position in _peak_positions(snr, threshold):
            lags = np.concatenate([[0], CHISQ_LAGS, -CHISQ_LAGS])
            peak, *around = _interpolate(snr, position + PHASES * lags)
            residual = np.sum(np.abs(around - peak * np.concatenate([shape, shape.conj()])) ** 2)
            peaks.append((template, position, peak, residual / np.sum(4 - 4 * np.abs(shape) ** 2)))
    return np.array(peaks, PEAK)


def _peak_positions(snr: NDArray[np.complex128], threshold: float) -> Iterator[int]:
    power = np.abs(snr) ** 2
    near = np.arange(MARGIN - PEAK_WINDOW, len(snr) - MARGIN + PEAK_WINDOW)
    is_crest = (power[near] > power[near - 1]) & (power[near] >= power[near + 1])
    is_ripple = power[near] < LEAST_SHARE * power[near[:, None] + np.arange(-TAPS // 2, TAPS // 2 + 1)].max(axis=1)
    crests = near[is_crest & ~is_ripple & (power[near] > 0.4 * threshold**2)]
    summits = np.array([_climb(snr, _climb(snr, one * PHASES, PHASES // 2, 7), PHASES // 8, 1) for one in crests], int)
    heights = np.abs(_interpolate(snr, summits)) ** 2
    for number, (crest, height) in enumerate(zip(crests, heights, strict=True)):
        rivals = (np.abs(crests - crest) <= PEAK_WINDOW) & (power[crests] >= LEAST_SHARE * power[crest])
        if (
            MARGIN <= crest < len(snr) - MARGIN
            and height >= threshold**2
            and power[crest - PEAK_WINDOW : crest + PEAK_WINDOW + 1].max() <= 1.01 * height
            and np.argmax(heights * rivals) == number
        ):
            yield summits[number]


def _climb(snr: NDArray[np.complex128], centre: int, step: int, count: int) -> int:
    positions = centre + step * np.arange(-(count // 2) - 1, count // 2 + 2)
    power = np.abs(_interpolate(snr, positions)) ** 2
    top = 1 + power[1:-1].argmax()
    before, middle, after = power[top - 1 : top + 2]
    offset = (after - before) / (2 * (2 * middle - before - after))
    vertex = positions[top] + (round(offset * step) if abs(offset) <= 0.5 else 0)
    return vertex if abs(_interpolate(snr, np.array([vertex]))[0]) ** 2 > middle else positions[top]


def _interpolate(snr: NDArray[np.complex128], positions: NDArray[np.int64]) -> NDArray[np.complex128]:
    samples = positions[:, None] // PHASES + np.arange(1 - TAPS // 2, 1 + TAPS // 2)
    return np.sum(snr[samples] * INTERPOLATOR[positions % PHASES], axis=1)
