"""All that the signal tests prepare for one whitening filter."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.factors.model import Factors
from rpstream.noise.conditioning import RATE
from rpstream.noise.whitening import WhiteningFilter
from rpstream.ranking.glitch_shapes import GlitchShapes
from rpstream.ranking.levels import STEP, LevelMeter
from rpstream.ranking.merger_test import MergerTest
from rpstream.ranking.traits import BAND_TOPS, inspiral_power, template_traits

CONTEXT = 3 * RATE // 4
"""Samples before a stride that are looked at with it."""

_PADDING = 0.25  # The fewest seconds of zeros after them.


class SignalTests:
    """With `folded` noise a trigger has only part of its SNR, and any glitch shape would outdo it."""

    def __init__(self, factors: Factors, whitening: WhiteningFilter, stride: float, folded: bool) -> None:
        band = whitening.conditioning
        self.duration = math.ceil(stride + CONTEXT / RATE + _PADDING)
        self.is_merger = MergerTest(whitening, factors.bank)
        self.shapes = None if folded else GlitchShapes(whitening, self.duration)
        self.power = inspiral_power(whitening.whitened_psd, band.f_low, min(band.f_high, factors.recipe.f_high))
        self.traits = template_traits(factors, self.power)
        self.meter = LevelMeter(self.power, self.duration * RATE)
        members = [
            np.bincount(self.traits["band"][group.template_ids], minlength=len(BAND_TOPS)) for group in factors.groups
        ]
        shares = np.vstack([np.transpose(members), np.sum(members, axis=1)]) + 1e-6
        self._shares = (shares / shares.sum(axis=1, keepdims=True)).astype(np.float32)

    def band_gains(self, gains: NDArray[np.float32]) -> NDArray[np.float32]:
        """For each band, the mean of its templates' groups' gains."""
        return self._shares @ gains

    def levels_of(self, samples: NDArray[np.float32]) -> NDArray[np.float32]:
        """What `meter` gives, for any whole number of steps."""
        count = (len(samples) // RATE + 2) * RATE
        return LevelMeter(self.power, count).levels(fft.rfft(samples, count))[:, : len(samples) // STEP]
