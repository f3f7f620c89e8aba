"""How often noise gives each template of one detector a trigger of each strength.

With x = strength² / 2, the density is a template's rate times  slope · exp(-slope · (x - x₀)) + tail(strength).
Gaussian noise has a slope of 1 and no tail. The tail falls exponentially in the strength itself. All four numbers are
measured as the search runs, smoothed over chirp mass, and begin at the values of good data.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.coincidence.snr_variance import LEVEL
from rpstream.ranking.triggers import Columns

_MEMORY = 3600.0  # seconds
_REGION_WIDTH, _SMOOTHING = 0.15, 1.5  # in ln(chirp mass), and in regions
_TAIL_FROM = 7.0
_FLOOD = 3  # A region's triggers count for at most this many times the usual number, as one glitch makes thousands.

# The number of triggers that each starting value is worth.
_TEMPLATE_TRUST, _REGION_TRUST, _SLOPE_TRUST, _TAIL_TRUST, _TAIL_SCALE_TRUST = 20.0, 100.0, 300.0, 2e4, 3.0
_TAIL_SHARE, _TAIL_SCALE = 2e-5, 0.4


class NoiseModel:
    def __init__(self, chirp_masses: NDArray[np.float64], gaussian_rates: NDArray[np.float64]) -> None:
        """`gaussian_rates` are each template's triggers a second above LEVEL."""
        self._regions = (np.log(chirp_masses / chirp_masses.min()) / _REGION_WIDTH).astype(np.int16)
        self._shape = (gaussian_rates / gaussian_rates.mean()).astype(np.float32)
        self._usual = np.bincount(self._regions, gaussian_rates)
        self._counts = np.zeros(len(chirp_masses), np.float32)
        # For each region: triggers, those in the core with their summed excess, and the same for the tail.
        self._sums = np.zeros((5, len(self._usual)))
        self._threshold = math.inf  # the lowest SNR seen
        self._fit()

    def rarity(self, rows: NDArray, strength: NDArray) -> NDArray[np.float32]:
        """-ln of the density in noise. For an average template in Gaussian noise it is strength² / 2."""
        factor, expected, slope, share, scale = self._fitted[:, self._regions[rows]]
        shape, excess = self._shape[rows], (strength**2 - LEVEL**2) / 2
        rate = shape * factor * (self._counts[rows] + _TEMPLATE_TRUST) / (shape * expected + _TEMPLATE_TRUST)
        beyond = np.maximum(strength, _TAIL_FROM)
        tail = np.log(share / (scale * beyond)) - (beyond - _TAIL_FROM) / scale
        core = np.log(slope) - np.minimum(slope * excess, excess)
        return (LEVEL**2 / 2 - np.log(rate) - np.logaddexp(core, tail)).astype(np.float32)

    def learn(self, triggers: Columns, seconds: float) -> None:
        self._threshold = min(self._threshold, float(triggers["snr"].min(initial=math.inf)))
        least, decay = max(self._threshold, LEVEL), math.exp(-seconds / _MEMORY)
        counted = triggers["strength"] >= least
        rows, strength = triggers["template_id"][counted], triggers["strength"][counted]
        regions, in_tail = self._regions[rows], strength >= _TAIL_FROM
        parts = [
            np.ones(len(rows)),
            ~in_tail,
            ~in_tail * (strength**2 - least**2) / 2,
            in_tail,
            in_tail * (strength - _TAIL_FROM),
        ]
        sums = np.array([np.bincount(regions, part, len(self._usual)) for part in parts], float)
        weights = np.minimum(1, (_FLOOD * self._usual * seconds + 20) / np.maximum(sums[0], 1))
        sums[:3] *= weights
        sums[3:] /= np.maximum(sums[3], 1)
        self._sums = decay * self._sums + sums
        self._counts *= decay
        np.add.at(self._counts, rows, weights[regions].astype(np.float32))
        self._fit()

    def state(self) -> dict[str, NDArray]:
        return {"counts": self._counts, "sums": self._sums}

    def restore(self, state: Mapping[str, NDArray]) -> None:
        """A state without `sums` has only the templates' counts."""
        self._counts[:] = state["counts"]
        self._sums[:] = state.get("sums", 0)
        self._sums[0] = np.bincount(self._regions, self._counts)
        if not (np.all(self._counts >= 0) and np.all(self._sums >= 0) and np.isfinite(self._sums).all()):
            raise ValueError("a count is negative or not finite")
        self._fit()

    def _fit(self) -> None:
        total = self._sums[0].sum()
        sums = np.vstack([total * self._usual / self._usual.sum(), self._sums])
        smooth = ndimage.gaussian_filter1d(sums, _SMOOTHING, mode="constant") * math.sqrt(2 * math.pi) * _SMOOTHING
        expected, count, core, core_excess, tail, tail_excess = smooth
        factor = (count + _REGION_TRUST) / (expected + _REGION_TRUST)
        slope = np.clip((core + _SLOPE_TRUST) / (core_excess + _SLOPE_TRUST), 0.4, 1)
        share = (tail + _TAIL_SHARE * _TAIL_TRUST) / (core + _TAIL_TRUST)
        scale = np.clip((tail_excess + _TAIL_SCALE * _TAIL_SCALE_TRUST) / (tail + _TAIL_SCALE_TRUST), 0.15, 4)
        self._fitted = np.array([factor, factor * total / len(self._counts), slope, share, scale], np.float32)
