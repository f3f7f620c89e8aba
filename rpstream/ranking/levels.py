"""Fast changes of the noise level, in the bands that templates take their SNR from."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from rpstream.model import Features
from rpstream.noise.conditioning import RATE
from rpstream.ranking.traits import BAND_TOPS, HERTZ, WINDOWS
from rpstream.ranking.triggers import Columns

STEP = RATE // 16
"""Samples between the times at which levels are given."""

PAST = round(-WINDOWS[1][0] * RATE)
"""Samples before a trigger that its levels depend on."""

_FUTURE = round(WINDOWS[2][1] * RATE)
_PRIOR_STEPS = 0.25  # A window counts this much more data at the expected level, in case it lies in a gap.
_LOUDEST_STEP = 5.0  # times those around it, so that a glitch does not pass for a change of level
_LOWEST_VARIANCE = 0.25  # whatever the model says
_FLAT_TOP = 480  # Hz, the top of the band in which all frequencies count alike
_LENGTHS = np.diff(WINDOWS[:3]).ravel().astype(np.float32)  # seconds


class LevelMeter:
    """For spectra of `count` samples."""

    def __init__(self, power: NDArray[np.float64], count: int) -> None:
        frequencies = fft.rfftfreq(count, 1 / RATE)[: count // 4 + 1]
        weights = np.interp(frequencies, HERTZ + 0.5, power)
        flat = (weights > 0) & (frequencies < _FLAT_TOP)
        bands = np.vstack([weights * (frequencies < BAND_TOPS[:, None]), flat]) + 1e-30
        self._filters = np.sqrt(bands / bands.mean(axis=1, keepdims=True) / 2).astype(np.float32)
        self.degrees_of_freedom = 2 * bands.sum(axis=1) ** 2 / np.sum(bands**2, axis=1) * frequencies[1]  # a second

    def levels(self, spectrum: NDArray[np.complex64]) -> NDArray[np.float32]:
        """The (band, step) mean squares of whitened strain under an inspiral's weights, where 1 is expected.

        One more band weights all frequencies alike, which measures a change of them all much sooner.
        """
        filtered = fft.irfft(spectrum[: self._filters.shape[1]] * self._filters)
        return np.mean(filtered.reshape(len(filtered), -1, STEP // 2) ** 2, axis=2)


def window_levels(levels: NDArray[np.float32], filled: NDArray[np.float32]) -> NDArray[np.float32]:
    """The (step, band, window) means over WINDOWS, for each time that the (band, step) `levels` have them for.

    `filled` is the share of each step that is not gated or in a gap.
    """
    within = _windows(levels.shape[1])
    if levels.max() > _LOUDEST_STEP:
        clipped = np.minimum(levels, _LOUDEST_STEP * np.maximum(ndimage.median_filter(levels, (1, 9)), 1))
    else:
        clipped = levels
    before, after = clipped @ within[:2], levels @ within[2:]
    means = (np.concatenate([before, after]) + _PRIOR_STEPS) / (filled @ within + _PRIOR_STEPS)[:, None]
    return means.transpose(2, 1, 0)


@cache
def _windows(steps: int) -> NDArray[np.float32]:
    """(window, step, time): whether a step lies in a time's window."""
    offsets = np.arange(steps)[:, None] - np.arange(PAST // STEP, steps - _FUTURE // STEP + 1)
    starts, stops = np.array(WINDOWS).T[:, :, None, None] * RATE / STEP
    return ((offsets >= starts) & (offsets < stops)).astype(np.float32)


def snr_variance(
    levels: NDArray, degrees_of_freedom: NDArray, steps: NDArray, squared_snr: NDArray, traits: Columns, model: Features
) -> NDArray:
    """Of triggers at these `steps` of the (step, band, window) `levels`.

    A measured level is mostly scatter, so only part of its departure from 1 is believed, and not the part that the
    trigger would cause if it were a signal. Just after a merger there is nothing, so a clear excess there counts for
    more than itself: it is too brief to measure well. So does a rise of all frequencies on both sides of the merger.
    """
    usual = np.array([1, 1, model.usual_after_merger], np.float32)
    weights = np.array([*model.level_weights, model.after_merger_weight], np.float32)
    furthest_falls = np.array([model.furthest_fall, model.furthest_fall, 0], np.float32)

    own = 2 * traits["own"] * squared_snr[:, None] / _LENGTHS
    excess = levels[steps, traits["band"], :3] - usual
    unexplained = excess - own / degrees_of_freedom[traits["band"], None]
    # Not a matrix product, whose rounding depends on the number of rows.
    in_band = np.sum(np.maximum(unexplained, np.clip(excess, -furthest_falls, 0)) * weights, axis=-1)

    after, before = levels[steps, -1, 2] - own[:, 2] / degrees_of_freedom[-1], levels[steps, -1, 3]
    broadband = np.minimum(after, before) / model.usual_broadband
    rise = np.where(broadband > 1, np.maximum(in_band, broadband - 1), in_band)
    return np.maximum(1 + traits["recent"] * rise, _LOWEST_VARIANCE).astype(np.float32)
