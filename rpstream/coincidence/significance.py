"""False-alarm rates: how often noise gives a pair or a seed of a higher statistic, with some detectors observing.

Pairs are counted in the slides. A seed's statistic is its lone one plus what its partners add, and the two are counted
apart and convolved. Where the counts run out the noise model goes on, and such a rate is marked as extrapolated.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.background import (
    BINS,
    LEVELS,
    LOWEST,
    STEP,
    Histogram,
    Histograms,
    bins_of,
    pair_names,
    partners_name,
    volume_name,
)
from rpstream.coincidence.noise_model import NoiseModel
from rpstream.coincidence.seeds import SeedRule
from rpstream.coincidence.statistic import LOG_SIGNALS, Statistic

_SNRS = np.concatenate([np.arange(3, 10, 0.025), np.geomspace(10, 200, 200)])
_SEEDS_OF_TRUST = 10  # The model's own count of seeds is worth so many.
_MOST_TRIGGERS_A_SEED = 10
_USUAL_VOLUME_RATIO = 1.5  # by which a template's volume may exceed the bank's mean in steady noise


@dataclass(frozen=True)
class FalseAlarmRate:
    far: float  # Hz
    is_limit: bool  # No background ranks as high.
    is_extrapolated: bool  # Most of it is the model's.


@dataclass(frozen=True)
class FalseAlarmCurve:
    """Hz at each of LEVELS."""

    measured: NDArray[np.float64]
    unresolved: NDArray[np.float64]  # one more coincidence in the slides, for the candidate itself
    modelled: NDArray[np.float64]

    @property
    def far(self) -> NDArray[np.float64]:
        return np.minimum.accumulate(self.measured + self.unresolved + self.modelled)

    def at(self, statistic: float) -> FalseAlarmRate:
        place = int(bins_of(statistic))
        is_extrapolated = self.modelled[place] > self.measured[place] + self.unresolved[place]
        return FalseAlarmRate(float(self.far[place]), not self.measured[place] > 0, bool(is_extrapolated))

    def least_statistic(self, far: float) -> float:
        """Anything lower is more common than this rate."""
        return float(LOWEST + STEP * np.sum(self.far > far))


class Significance:
    """Without `extrapolate_pairs`, no rate of several detectors goes below one over the length of their slides.

    Seeds are known to be followed up in the detectors `with_strain`, even before there has been one.
    """

    def __init__(
        self,
        statistic: Statistic,
        rule: SeedRule,
        noise: Mapping[str, NoiseModel],
        histograms: Histograms,
        extrapolate_pairs: bool,
        with_strain: Collection[str] = (),
    ) -> None:
        self._statistic, self._rule, self._noise, self._histograms = statistic, rule, noise, histograms
        self._extrapolate_pairs, self._with_strain = extrapolate_pairs, frozenset(with_strain)
        self._curves: dict[tuple[tuple[str, float], ...], FalseAlarmCurve] = {}

    @property
    def slide_seconds(self) -> float:
        """Of the pair of detectors that has most."""
        return max((float(one.exposure[-1]) for one in self._slides), default=0.0)

    @property
    def loudest_noise(self) -> float:
        """The highest statistic in the slides of pairs."""
        return max((float(LEVELS[one.counts > 0].max(initial=LOWEST)) for one in self._slides), default=LOWEST)

    @property
    def _slides(self) -> list[Histogram]:
        return [self._histograms[name] for name in pair_names(self._noise) if name in self._histograms]

    def surplus(self, reaches: Mapping[str, float]) -> float:
        """How much higher noise ranks in these detectors than it did in a live background, as they now see further.

        The statistic grows as ln reach³, and a pair's is set by the detector that has gained less.
        """
        ratios = []
        for ifo, reach in reaches.items():
            past = self._histograms.get(volume_name(ifo))
            ratios.append(reach**3 * past.exposure[-1] / past.counts.sum() if past and past.counts.any() else 1)
        return math.log(max(min(ratios) / _USUAL_VOLUME_RATIO, 1))

    def curve(self, observing: Sequence[str], reach: float = 1.0) -> FalseAlarmCurve:
        """`reach` stands for that of a detector whose noise has not been counted yet."""
        volumes = tuple((ifo, self._noise[ifo].volume or reach**3) for ifo in sorted(observing))
        if volumes not in self._curves:
            self._curves[volumes] = self._curve(dict(volumes))
        return self._curves[volumes]

    def _curve(self, volumes: Mapping[str, float]) -> FalseAlarmCurve:
        model = self._statistic.model.significance
        measured, unresolved, modelled = np.zeros((3, BINS))
        for ifo, volume in volumes.items():
            gains = self._gains(ifo, volumes.keys() - {ifo})
            seen, unseen = (_with_gains(rates, gains) for rates in self._seed_rates(ifo, volume))
            measured, modelled = measured + seen, modelled + unseen

        pairs = {pair: self._histograms.get("".join(pair), Histogram()) for pair in combinations(volumes, 2)}
        longest = max(pairs, key=lambda pair: pairs[pair].exposure[-1], default=None)
        for pair, slides in pairs.items():
            measured += slides.rates
            one_more = np.divide(1, slides.exposure, out=np.full(BINS, np.inf), where=slides.exposure > 0)
            # The statistic is the log of a ratio of densities, so noise is that much rarer than signals are.
            expected = model.pair_rate * sum(volumes[ifo] for ifo in pair) * np.exp(-LEVELS)
            is_modelled = expected < one_more if self._extrapolate_pairs or pair != longest else np.isinf(one_more)
            unresolved += np.where(is_modelled, 0, one_more)
            modelled += np.where(is_modelled, expected, 0)
        return FalseAlarmCurve(measured, unresolved, np.maximum(modelled, model.lowest_far))

    def _gains(self, ifo: str, partners: set[str]) -> Histogram:
        """What the partners add to a seed. Until that is measured it is ln seed_weight, as Bayes factors average 1.

        That errs high, since the largest factors belong to pairs.
        """
        measured = self._histograms.get(partners_name(ifo, partners), Histogram())
        if measured.counts.any() or not partners & self._with_strain:
            return measured
        return Histogram.of(1, [self._statistic.log_seed_weight])

    def _seed_rates(self, ifo: str, volume: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Hz of seeds above each lone statistic: those that were seen, and what the model adds to that.

        With n seeds in T seconds and the model's rate m, the rate is the higher of n / T and (n + 1) / (T + 1 / m).
        """
        seeds = self._histograms.get(ifo, Histogram())
        seconds, (core, tail) = (
            seeds.exposure[-1],
            _modelled_seeds(self._statistic, self._rule, self._noise[ifo], volume),
        )
        # The core counts each template's peaks apart, though neighbours peak together.
        per_trigger = (seeds.louder[0] + _SEEDS_OF_TRUST) / (core[0] * seconds + _SEEDS_OF_TRUST)
        expected = core * np.clip(per_trigger, 1 / _MOST_TRIGGERS_A_SEED, 1) + tail
        blended = (seeds.louder + 1) * expected / (1 + expected * seconds)
        return seeds.rates, np.maximum(blended - seeds.rates, 0)


def _modelled_seeds(
    statistic: Statistic, rule: SeedRule, noise: NoiseModel, volume: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Hz above each lone statistic, of the noise model's core and of its tail."""
    templates, multiples = statistic.representatives
    rows, snrs = np.repeat(templates, len(_SNRS)), np.tile(_SNRS, len(templates))

    core, tail = noise.log_core_and_tail(rows, snrs)
    lone = LOG_SIGNALS + statistic.log_priors[rows] + np.log(volume / snrs**4) - np.logaddexp(core, tail)
    is_seed = (snrs**2 + 2 * statistic.bank.log_weights[rows] >= rule.least_rank**2) | (snrs >= rule.loud_snr)
    weights = is_seed * np.outer(multiples, np.gradient(_SNRS)).ravel()
    first, second = (Histogram.of(1, lone, weights * np.exp(part.astype(float))).louder for part in (core, tail))
    return first, second


def _with_gains(rates: NDArray[np.float64], gains: Histogram) -> NDArray[np.float64]:
    """rate(x) = Σ_gain share(gain) × rates(x - gain). Without gains, the rates are as they were."""
    if not gains.exposure[-1] or not len(filled := np.flatnonzero(gains.counts)):
        return rates
    shifts = np.rint((LEVELS[filled] + STEP / 2) / STEP + 1e-6).astype(int)
    shifted = rates[np.clip(np.arange(BINS) - shifts[:, None], 0, BINS - 1)]
    return np.maximum(gains.counts[filled] @ shifted / gains.exposure[-1], 0)
