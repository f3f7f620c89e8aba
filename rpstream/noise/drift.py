"""Compare the present noise with the PSD that the filter in use was made for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rpstream.noise.estimation import FREQUENCIES
from rpstream.noise.psd import Psd
from rpstream.noise.tracking import Halves
from rpstream.noise.whitening import WhiteningFilter, levelled, power_gain

BAND_EDGES = np.array([0, 20, 25, 32, 40, 50, 64, 80, 100, 128, 160, 200, 256, 360, 512, 960.0])

RECENT_SEGMENTS = 15
FEWEST_SEGMENTS = 5

_FADED = 0.5  # Whitened data with less variance than this are fading out, or need a new filter.
_SIGNIFICANCE = 3.0
_CHIRP = 9.0  # times its usual power, which noise gives one bin in 8,000
_BINS_PER_DEGREE_OF_FREEDOM = 2.1  # Hann windows correlate neighbouring bins, and overlapping segments.


class DriftMeter:
    """`band_power` is (group, band): the share of each group's SNR² between each two BAND_EDGES.

    `halves` are those of the estimate that the filter was made for, if they are known.
    """

    def __init__(self, whitening: WhiteningFilter, band_power: NDArray[np.float32], halves: Halves | None) -> None:
        self._conditioning = conditioning = whitening.conditioning
        self._expected = levelled(conditioning, whitening.psd)
        bins = np.flatnonzero((conditioning.f_low <= FREQUENCIES) & (conditioning.f_high > FREQUENCIES))
        bands = np.digitize(FREQUENCIES[bins], BAND_EDGES) - 1
        inspiral = FREQUENCIES[bins] ** (-7 / 3) * power_gain(conditioning)[bins] / self._expected[bins]
        inspiral /= np.bincount(bands, inspiral)[bands]
        self._band_means = sparse.csr_array((inspiral, (bands, bins)), (len(BAND_EDGES) - 1, len(FREQUENCIES)))
        self._band_variance = _BINS_PER_DEGREE_OF_FREEDOM * self._band_means.power(2).sum(axis=1)
        shares = band_power * (self._band_variance > 0)
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        self._bins = [bins[bands == band] for band in range(len(BAND_EDGES) - 1)]
        self._band_of = np.full(len(FREQUENCIES), -1)
        self._band_of[bins] = bands
        self.usual_shares = self._shares.mean(axis=0)
        self.band_scatter = np.sqrt(self._band_variance)  # of one segment's level
        # This estimate is kept for good, and may have been unlucky, so twice its expected scatter is allowed for.
        self._own_scatter = 2 * self._scatter(halves) if halves else 0.0

    def snr_loss(self, psd: Psd, halves: Halves) -> float:
        """The largest share of its SNR that a group loses if the noise has this PSD, less the estimates' scatter."""
        ratio = levelled(self._conditioning, psd) / self._expected
        loss = self._loss(ratio) - self._scatter(halves) - self._own_scatter
        # The gains make up for a change of level, except for a fall to near the level that they take for a fade.
        variance = self._shares @ (self._band_means @ ratio)
        return max(0.0, float(np.max(np.maximum(loss, 1 - np.sqrt(variance / (1.2 * _FADED))))))

    def band_levels(self, periodogram: NDArray[np.float64]) -> NDArray[np.float64]:
        """The whitened power of one segment in each band, where one is expected."""
        return self._band_means @ (periodogram / self._expected)

    def steady_levels(self, periodograms: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
        """The `band_levels` of the last of these, without a chirp: a few loud bins that were not loud before."""
        ratios = periodograms[-1] / self._expected
        for band in np.unique(self._band_of[(ratios > _CHIRP) & (self._band_of >= 0)]):
            bins, earlier = self._bins[band], periodograms[-RECENT_SEGMENTS - 1 : -1]
            usual = np.full(len(bins), max(1.0, quick_median(ratios[bins]) / np.log(2)))
            if len(earlier) >= FEWEST_SEGMENTS:
                raised = np.flatnonzero(ratios[bins] > 2 * usual)
                columns = bins[raised]
                before = quick_median(np.array([one[columns] for one in earlier])) / self._expected[columns]
                usual[raised] = np.maximum(usual[raised], before)
            if (is_loud := ratios[bins] > _CHIRP * usual).any():
                is_raised = ratios[bins] > 2 * usual
                runs = np.cumsum(~is_raised)  # Neighbours that are both raised have the same number.
                is_chirp = is_raised & (np.bincount(runs, is_loud) > 0)[runs]
                ratios[bins[is_chirp]] = usual[is_chirp]
        return self._band_means @ ratios

    def levels_without_chirps(self, periodograms: NDArray[np.float64]) -> NDArray[np.float64]:
        """The (segment, band) `band_levels` of many at once. No bin counts for more than noise would often give it."""
        ratios = periodograms / self._expected
        usual = np.maximum(quick_median(ratios[:, np.flatnonzero(self._band_of >= 0)[::8]].T)[:, None] / np.log(2), 1)
        return (self._band_means @ np.minimum(ratios, _CHIRP * usual).T).T

    def median_levels(self, periodogram: NDArray[np.float64]) -> NDArray[np.float64]:
        """The same from the middle bin of each band, which a line or a slow chirp does not move."""
        ratios = periodogram / self._expected
        return np.array([quick_median(ratios[bins]) / np.log(2) if len(bins) else 1 for bins in self._bins])

    def psd_levels(self, psd: Psd) -> NDArray[np.float64]:
        return self.band_levels(levelled(self._conditioning, psd))

    def gains(self, levels: NDArray[np.float64]) -> NDArray[np.float32]:
        """What restores each group's SNR to unit variance, from the (segment, band) `band_levels`.

        A gain leaves 1 only on significant evidence, so steady noise gets no jitter from the estimate.
        """
        variance = np.ones(len(self._shares))
        levels = levels.reshape(-1, len(BAND_EDGES) - 1)
        levels = levels[levels @ self.usual_shares > _FADED]
        spans = [levels, levels[-RECENT_SEGMENTS:]] if len(levels) > RECENT_SEGMENTS else [levels]
        for span in spans if len(levels) >= FEWEST_SEGMENTS else []:
            measured = self._shares @ self._robust_mean(span)
            error = variance * np.sqrt(self._shares**2 @ self._band_variance / len(span))
            change = measured - variance
            variance += change * np.maximum(0, 1 - (_SIGNIFICANCE * error) ** 4 / (change**4 + 1e-300))
        # Amplifying noise that then comes back floods the search, so that takes more evidence.
        return (np.maximum(variance, _FADED if len(levels) >= RECENT_SEGMENTS else 1) ** -0.5).astype(np.float32)

    def _scatter(self, halves: Halves) -> NDArray[np.float64]:
        """Two halves differ only by scatter, and with four times the variance that their whole has."""
        return self._loss(levelled(self._conditioning, halves[0]) / levelled(self._conditioning, halves[1])) / 4

    def _loss(self, ratio: NDArray[np.float64]) -> NDArray[np.float64]:
        noise, best = (self._shares @ (self._band_means @ values) for values in (ratio, 1 / ratio))
        return 1 - (noise * best) ** -0.5

    def _robust_mean(self, levels: NDArray[np.float64]) -> NDArray[np.float64]:
        """A signal or a glitch changes a band in few segments, which are left out."""
        middle = np.sort(levels, axis=0)[len(levels) // 2]
        usual = np.abs(levels - middle) <= 4 * middle * np.sqrt(self._band_variance)
        return np.sum(levels, axis=0, where=usual) / usual.sum(axis=0)


def quick_median(values: NDArray[np.floating]) -> Any:
    """Along the first axis. On few values `np.median` takes ten times as long."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
