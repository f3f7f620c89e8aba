"""Fill short holes in strain, so that the filters can run through them.

The power below the band is so great that a hole's edges would splash over all of it. The filling is the one that
makes the whitened strain quietest (Zackay et al. 2021, Phys. Rev. D 104, 063034).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, signal

LONGEST_HOLE, REACH = 1.0, 2
"""Seconds. The filling depends on the strain within twice that reach."""

_SEGMENT = 2  # seconds
_FEWEST_SEGMENTS, _SWEEPS = 4, 8
_DYNAMIC_RANGE = 1e10
_LOUDEST = 30.0  # standard deviations that may be left around a hole


def filled(strain: NDArray[np.float64], holes: Sequence[slice], wanted: slice, rate: int) -> NDArray[np.float64] | None:
    """`strain` is NaN in the holes and nowhere else. None if the `wanted` one cannot be filled well."""
    if (taps := _whitening_taps(strain, rate)) is None:
        return None
    result, fade = np.nan_to_num(strain), signal.windows.hann(rate)[: rate // 2] ** 3
    result[: len(fade)] *= fade
    result[-len(fade) :] *= fade[::-1]
    inverse_covariance = signal.fftconvolve(taps, taps)
    for _ in range(_SWEEPS if len(holes) > 1 else 2):
        for hole in holes:
            weighted = signal.fftconvolve(result, inverse_covariance, "same")[hole]
            result[hole] -= linalg.solve_toeplitz(inverse_covariance[len(taps) - 1 :][: len(weighted)], weighted)
    whitened = signal.fftconvolve(result, taps, "same")
    return result if np.abs(whitened[wanted.start - rate // 4 : wanted.stop + rate // 4]).max() < _LOUDEST else None


def _whitening_taps(strain: NDArray[np.float64], rate: int) -> NDArray[np.float64] | None:
    """A symmetric filter that gives unit variance."""
    length = _SEGMENT * rate
    segments = np.lib.stride_tricks.sliding_window_view(strain, length)[:: length // 4]
    if len(segments := segments[np.isfinite(segments).all(axis=1)]) < _FEWEST_SEGMENTS:
        return None
    window = signal.get_window(("kaiser", 14), length)
    psd = np.median(np.abs(fft.rfft(segments * window)) ** 2, axis=0) / np.sum(window**2) / np.log(2)
    # Where an archive's filters have left nothing, the filling need not be as empty.
    if not (floor := np.median(psd[50 * _SEGMENT : 400 * _SEGMENT])) > 0:
        return None
    taps = fft.fftshift(fft.irfft(np.clip(psd, floor / 4, _DYNAMIC_RANGE * floor) ** -0.5))[1:]
    return taps * signal.windows.hann(len(taps))
