"""How often noise gives each template of one detector a trigger of each clean SNR ρ.

    n(ρ) = rate × slope × ρ × exp(-slope × (ρ² - LEVEL²) / 2) + tail(ρ)        Hz for each unit of ρ

Gaussian noise has Rice's rate, a slope of 1 and no tail. The core's rate and slope are fitted to the search's own
triggers, for each region of chirp mass, as PyCBC does (Nitz et al. 2017, Astrophys. J. 849, 118). The tail is that of
glitches. It is the model's at first, and becomes the search's own as that outgrows the model's `tail_seconds`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.ranking.ranked_bank import RankedBank
from rpstream.ranking.triggers import Columns, selected
from rpstream.times import NS_PER_SECOND

LEVEL = 4.5

BATCH_NS = 8 * NS_PER_SECOND
"""Noise is counted this much at a time, between multiples of it in GPS time."""

TAIL_SNRS = np.geomspace(2, 200, 232)
"""Where the tail is tabulated."""

LEAST_GLITCH_SNR = 6.0

NO_GLITCHES: Columns = {
    "time_ns": np.empty(0, np.int64),
    "template_id": np.empty(0, np.int32),
    "clean_snr": np.empty(0, np.float32),
    "weight": np.empty(0, np.float32),  # the probability that it is not a signal
}

_ABOVE_THRESHOLD = 0.25  # The core is counted from so far above it, as the signal tests move triggers a little.
_FEW_TRIGGERS = 20  # in a region and a batch, which are never a flood
_FURTHEST_GLITCH = 3  # in units of `tail_smoothing`
_BESIDE_NS = NS_PER_SECOND // 4
_FOLD_NS = 64 * NS_PER_SECOND


@dataclass(frozen=True)
class NoiseCounts:
    """One detector's sums, from which its model is fitted. Those of two times add up."""

    templates: NDArray[np.float32]  # (template,) triggers in the core
    regions: NDArray[np.float64]  # (3, region) their number, that in Gaussian noise, and their excess of ρ² / 2
    volume: NDArray[np.float64]  # (2,) the triggers' prior × reach³, and their prior
    lowest: NDArray[np.float32]  # (group,) the lowest SNR seen, which stands for the threshold

    @classmethod
    def none(cls, regions: "Regions") -> Self:
        factors = regions.bank.factors
        lowest = np.full(len(factors.groups), np.inf, np.float32)
        return cls(np.zeros(len(factors.bank), np.float32), np.zeros((3, regions.count)), np.zeros(2), lowest)

    def added(self, regions: "Regions", triggers: Columns, seconds: float, memory: float = math.inf) -> Self:
        """With the triggers of more `seconds`, which need `clean_snr` and `reach`. The old sums fade over `memory`."""
        bank, model = regions.bank, regions.bank.model.noise
        groups, lowest = bank.factors.group_numbers[triggers["template_id"]], self.lowest.copy()
        np.minimum.at(lowest, groups, triggers["snr"])
        least = np.maximum(lowest, LEVEL) + _ABOVE_THRESHOLD
        usual = regions.gaussian_rates(least)
        prior = bank.prior[triggers["template_id"]]
        volume = [prior @ triggers["reach"].astype(float) ** 3, prior.sum()]

        snr = triggers["clean_snr"]
        # The weak triggers around a loud one are its own. They would flatten the core, and a signal would hide itself.
        in_tail = snr >= np.maximum(least[groups] + 1, model.tail_from)
        in_core = (snr >= least[groups]) & ~_lie_beside(triggers["time_ns"], triggers["time_ns"][in_tail])
        core, least = selected(triggers, in_core), least[groups[in_core]]
        own = regions.numbers[core["template_id"]]
        # Even a weaker glitch or signal makes many triggers.
        _, cells, sizes = np.unique(core["time_ns"] // BATCH_NS * regions.count + own, False, True, True)
        allowed = model.flood_factor * usual[own] * BATCH_NS / NS_PER_SECOND + _FEW_TRIGGERS
        weights = np.minimum(1, allowed / sizes[cells])
        excess = weights * (core["clean_snr"] ** 2 - least**2) / 2
        sums = [np.bincount(own, weights, regions.count), usual * seconds, np.bincount(own, excess, regions.count)]

        kept = math.exp(-seconds / memory)
        templates = self.templates * np.float32(kept)
        np.add.at(templates, core["template_id"], weights.astype(np.float32))
        return type(self)(templates, kept * self.regions + np.array(sums, float), kept * self.volume + volume, lowest)

    def restored(self, state: Mapping[str, Any]) -> Self:
        """From `vars` of counts. The regions are passed over if another model has cut the bank differently."""
        arrays = {name: np.array(state[name], like.dtype) for name, like in vars(self).items()}
        if arrays["regions"].shape != self.regions.shape:
            arrays["regions"] = self.regions
        if arrays["lowest"].shape != self.lowest.shape:  # The bank has been factorized again.
            arrays["lowest"] = self.lowest
        for name, array in arrays.items():
            if array.shape != vars(self)[name].shape or not np.all(array >= 0):
                raise ValueError(f"the noise's {name} are negative or of the wrong size")
        return replace(self, **arrays)


class Regions:
    """The bank, cut by chirp mass."""

    def __init__(self, bank: RankedBank) -> None:
        self.bank, width, log_masses = bank, bank.model.noise.region_width, np.log(bank.factors.bank.chirp_mass)
        self.numbers = ((log_masses - log_masses.min()) / width).astype(np.int32)
        self.count = int(self.numbers.max()) + 1
        self.log_masses = log_masses.min() + width * (np.arange(self.count) + 0.5)
        self.rates = bank.gaussian_rates(LEVEL).astype(np.float32)
        cells = bank.factors.group_numbers.astype(np.int64) * self.count + self.numbers
        self._rates_by_group = np.bincount(cells, self.rates, len(bank.factors.groups) * self.count)

    def gaussian_rates(self, least: NDArray) -> NDArray[np.float64]:
        """Each region's triggers a second above each group's `least` SNR."""
        least = np.minimum(least, 100 * LEVEL).astype(float)
        return (least / LEVEL * np.exp((LEVEL**2 - least**2) / 2)) @ self._rates_by_group.reshape(-1, self.count)

    @cached_property
    def tail_kernel(self) -> NDArray[np.float64]:
        """(region, region): what a glitch in the second adds to the density in ln(chirp mass) at the first."""
        spread = self.bank.model.noise.tail_smoothing
        offsets = np.subtract.outer(self.log_masses, self.log_masses) / spread
        return (np.abs(offsets) < _FURTHEST_GLITCH) * np.exp(-(offsets**2) / 2) / (math.sqrt(2 * math.pi) * spread)

    @cached_property
    def templates_per_log_mass(self) -> NDArray[np.float64]:
        return np.maximum(self.tail_kernel @ np.bincount(self.numbers, minlength=self.count), 1)


class NoiseModel:
    """`glitches` are the best triggers of their moments, in `seconds` of data.

    With several `folds`, time is dealt into so many, and each is modelled by the glitches of the others. No trigger
    then counts against itself.
    """

    def __init__(
        self, regions: Regions, counts: NoiseCounts, glitches: Columns = NO_GLITCHES, seconds: float = 0, folds: int = 1
    ) -> None:
        self.regions, self._counts, self._model = regions, counts, regions.bank.model.noise
        smoothing = self._model.smoothing
        smooth = ndimage.gaussian_filter1d(counts.regions, smoothing, mode="constant")
        seen, expected, excess = smooth * max(math.sqrt(2 * math.pi) * smoothing, 1)
        self._factors = (seen + self._model.region_trust) / (expected + self._model.region_trust)
        slopes = (seen + self._model.slope_trust) / (excess + self._model.slope_trust)
        self._slopes = np.clip(slopes, self._model.least_slope, 1)
        self._counted_from = np.where(np.isfinite(counts.lowest), np.maximum(counts.lowest, LEVEL), LEVEL)
        self._counted_from += _ABOVE_THRESHOLD
        # The seconds that the counts are of, times how much faster than Gaussian noise they came.
        self._exposures = counts.regions[0] / np.maximum(regions.gaussian_rates(self._counted_from), 1e-30)

        own_folds = glitches["time_ns"] // _FOLD_NS % folds
        others = [selected(glitches, own_folds != fold) for fold in range(folds)] if folds > 1 else [glitches]
        self._log_tails = np.array([self._log_tail(one, seconds * max(folds - 1, 1) / folds) for one in others])

    @property
    def volume(self) -> float | None:
        """The mean of reach³, once any trigger has been counted."""
        weighted, weights = self._counts.volume
        return float(weighted / weights) if weights else None

    def log_density(self, rows: NDArray, snr: NDArray, times_ns: NDArray | None = None) -> NDArray[np.float32]:
        """ln n(ρ), for these templates and clean SNRs."""
        return np.logaddexp(*self.log_core_and_tail(rows, snr, times_ns))

    def log_core_and_tail(
        self, rows: NDArray, snr: NDArray, times_ns: NDArray | None = None
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        region, least = self.regions.numbers[rows], self._counted_from[self.regions.bank.factors.group_numbers[rows]]
        gaussian = self.regions.rates[rows] * (least / LEVEL) * np.exp((LEVEL**2 - least**2) / 2)
        # A template that triggers more often than its region, as one that rings at a line does, is noisier throughout.
        trust = self._model.template_trust
        own = np.log((self._counts.templates[rows] + trust) / (gaussian * self._exposures[region] + trust))

        slope, excess = self._slopes[region], (snr**2 - least**2) / 2
        # Rice's formula has one more power of the SNR than the exponential.
        scale = gaussian * self._factors[region] * slope * snr**2 / least
        core = np.log(np.maximum(scale, 1e-30)) - np.minimum(slope * excess, excess)
        return (own + core).astype(np.float32), (own + self._log_tail_at(region, snr, times_ns)).astype(np.float32)

    def _log_tail_at(self, region: NDArray, snr: NDArray, times_ns: NDArray | None) -> NDArray[np.float64]:
        fold = 0 if times_ns is None or len(self._log_tails) == 1 else times_ns // _FOLD_NS % len(self._log_tails)
        below = _tail_bins(snr)
        low, high = self._log_tails[fold, region, below], self._log_tails[fold, region, below + 1]
        return low + (high - low) * (snr - TAIL_SNRS[below]) / np.diff(TAIL_SNRS)[below]

    def _log_tail(self, glitches: Columns, seconds: float) -> NDArray[np.float64]:
        """(region, TAIL_SNRS): ln of one template's share of the tail."""
        model, regions = self._model, self.regions
        knots = np.log(model.tail_chirp_masses)
        rates = np.exp(np.interp(regions.log_masses, knots, np.log(model.tail_rates)))[:, None]
        slopes = np.interp(regions.log_masses, knots, model.tail_slopes)[:, None]
        log_counts = np.log(rates * slopes * model.tail_seconds) - slopes * np.maximum(TAIL_SNRS - model.tail_from, 0)

        counts = np.zeros((regions.count, len(TAIL_SNRS)))
        np.add.at(
            counts, (regions.numbers[glitches["template_id"]], _tail_bins(glitches["clean_snr"])), glitches["weight"]
        )
        counts = regions.tail_kernel @ (counts * self._beyond_gaussian(counts, seconds))
        if counts.any():
            # A glitch stands for as many of any lower SNR, and for the model's fall above its own.
            with np.errstate(divide="ignore"):
                own = np.log(counts * np.minimum(slopes, 1))
            louder = np.logaddexp.accumulate(own[:, ::-1], axis=1)[:, ::-1]
            quieter = np.logaddexp.accumulate(own + slopes * TAIL_SNRS, axis=1) - slopes * TAIL_SNRS
            log_counts = np.logaddexp(log_counts, np.maximum(louder, quieter))
        return log_counts - np.log((model.tail_seconds + seconds) * regions.templates_per_log_mass[:, None])

    def _beyond_gaussian(self, counts: NDArray[np.float64], seconds: float) -> NDArray[np.float64]:
        """(region, TAIL_SNRS): the share of the glitches that the core does not account for."""
        rates = np.bincount(self.regions.numbers, self.regions.rates, self.regions.count) * self._factors
        expected = np.outer(rates * seconds, TAIL_SNRS / LEVEL * np.exp((LEVEL**2 - TAIL_SNRS**2) / 2))
        seen = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
        kernel = self.regions.tail_kernel / self.regions.tail_kernel.max()
        seen, expected = kernel @ seen, kernel @ expected
        return np.divide(seen - expected, seen, out=np.zeros_like(seen), where=seen > expected)


def _tail_bins(snr: NDArray) -> NDArray[np.intp]:
    steps = np.log(np.maximum(snr, TAIL_SNRS[0]) / TAIL_SNRS[0]) / np.log(TAIL_SNRS[1] / TAIL_SNRS[0])
    return np.minimum(steps.astype(np.intp), len(TAIL_SNRS) - 2)


def _lie_beside(times_ns: NDArray[np.int64], loud_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether each is near a loud time of its own batch. The counts then do not depend on how batches are joined."""
    reached_ns = loud_ns + np.array([[-_BESIDE_NS], [0], [_BESIDE_NS]])
    return np.isin(times_ns // _BESIDE_NS, reached_ns[reached_ns // BATCH_NS == loud_ns // BATCH_NS] // _BESIDE_NS)
