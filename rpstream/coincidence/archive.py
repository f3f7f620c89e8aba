"""Rank an archive: all its triggers are in, so every candidate is judged by the same background.

Signals would spoil both the noise model and the slides. So the candidates are judged, the confident ones are taken out
from the loudest down, and the rest are judged again, until no more become confident.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Protocol

import numpy as np
from igwn_segments import segmentlist

from rpstream.coincidence.background import Histograms, summed
from rpstream.coincidence.coherence import Evidence
from rpstream.coincidence.noise_model import NoiseCounts, NoiseModel
from rpstream.coincidence.seeds import Seed, SeedRule, as_glitches
from rpstream.coincidence.significance import Significance
from rpstream.coincidence.slides import Stretch, all_slides, seed_histograms
from rpstream.coincidence.statistic import Statistic
from rpstream.coincidence.verdict import THIRD_DETECTOR_GAIN, DetectorData, Verdict, Verdicts
from rpstream.coincidence.zero_lag import best_coincidences
from rpstream.ranking.triggers import Trigger, trigger_at
from rpstream.times import NS_PER_SECOND, SECONDS_PER_YEAR

_FOLDS = 8
_MOST_ROUNDS = 4
_BUDGET, _DRAFT_BUDGET = 3_000_000, 400_000  # pairs in each run of slides
_LONG_ENOUGH = SECONDS_PER_YEAR  # Slides that are shorter than this are extrapolated.
_SCREENED_FAR = 1e-3  # Hz. Signals are sought down to this rate, whatever is to be reported.


class ArchivedDetector(DetectorData, Protocol):
    @property
    def stretch(self) -> Stretch:
        """All its triggers, which are `Statistic.tested`."""

    def partners(self, trigger: Trigger) -> Mapping[str, Evidence]:
        """What the other detectors say of one of its seeds."""


@dataclass(frozen=True)
class Ranking:
    """`significance` is without the `signals`, and `inclusive` with them."""

    verdicts: list[Verdict]  # in order of time
    signals: segmentlist
    noise: Mapping[str, NoiseModel]
    significance: Significance
    inclusive: Significance
    seeds: list[tuple[Seed, float]]  # with what each counts for in the background

    def is_signal(self, verdict: Verdict) -> bool:
        return verdict.coincidence.clustered_ns in self.signals


@dataclass(frozen=True)
class ArchiveRanker:
    statistic: Statistic
    rule: SeedRule
    verdicts: Verdicts

    def rank(self, detectors: Mapping[str, ArchivedDetector]) -> Ranking:
        seconds = abs(segmentlist(span for one in detectors.values() for span in one.stretch.searched).coalesce())
        screening = replace(self.verdicts, max_far=max(self.verdicts.max_far, _SCREENED_FAR))
        signals, judged = segmentlist(), list[Verdict]()
        noise = self._noise(detectors, signals, [])
        for _ in range(_MOST_ROUNDS):
            tables, seeds = self._scored(detectors, noise, judged, signals)
            significance = self._significance(noise, tables, seeds, signals, _DRAFT_BUDGET)
            judged = self._judged(screening, detectors, tables, seeds, significance)
            before, signals = signals, signals | self._confident(judged, seconds / NS_PER_SECOND)
            noise = self._noise(detectors, signals, self._weighted([seed for seed, _ in seeds], judged, signals))
            if signals == before:
                break
        tables, seeds = self._scored(detectors, noise, judged, signals)
        significance = inclusive = self._significance(noise, tables, seeds, signals, _BUDGET)
        if signals:
            inclusive = self._significance(noise, tables, [(seed, 1.0) for seed, _ in seeds], segmentlist(), _BUDGET)
        judged = self._judged(self.verdicts, detectors, tables, seeds, significance)
        return Ranking(judged, signals, noise, significance, inclusive, seeds)

    def judge(self, detectors: Mapping[str, ArchivedDetector], clean: Ranking) -> list[Verdict]:
        """Strain with injections, by the noise model and the background of the same strain without them."""
        tables, seeds = self._scored(detectors, clean.noise, [], segmentlist())
        return self._judged(self.verdicts, detectors, tables, seeds, clean.significance)

    def _noise(
        self, detectors: Mapping[str, ArchivedDetector], signals: segmentlist, seeds: Sequence[tuple[Seed, float]]
    ) -> dict[str, NoiseModel]:
        regions, models = self.statistic.regions, {}
        for ifo, detector in detectors.items():
            quiet = detector.stretch.without(signals)
            counts = NoiseCounts.none(regions).added(regions, quiet.triggers, quiet.seconds)
            # Until the seeds have been judged, the search's time says nothing of its glitches.
            models[ifo] = NoiseModel(regions, counts, as_glitches(ifo, seeds), quiet.seconds * bool(seeds), _FOLDS)
        return models

    def _scored(
        self,
        detectors: Mapping[str, ArchivedDetector],
        noise: Mapping[str, NoiseModel],
        judged: Sequence[Verdict],
        signals: segmentlist,
    ) -> tuple[dict[str, Stretch], list[tuple[Seed, float]]]:
        tables, seeds = {}, []
        for ifo, detector in detectors.items():
            triggers = self.statistic.scored(detector.stretch.triggers, noise[ifo])
            tables[ifo] = Stretch(triggers, detector.stretch.searched)
            for trigger in (trigger_at(triggers, row) for row in self.rule.rows(triggers)):
                seeds.append(Seed.of(self.statistic, ifo, trigger, detector.partners(trigger)))
        return tables, self._weighted(seeds, judged, signals)

    def _weighted(
        self, seeds: Sequence[Seed], judged: Sequence[Verdict], signals: segmentlist
    ) -> list[tuple[Seed, float]]:
        """A seed counts as the candidate of its moment does, and in full if there is none."""
        times_ns = np.array([seed.trigger["time_ns"] for seed in seeds], np.int64)
        order, weights = np.argsort(times_ns), np.ones(len(seeds))
        for verdict in judged:
            time_ns = verdict.coincidence.clustered_ns
            own = order[slice(*np.searchsorted(times_ns, self.rule.around(time_ns), sorter=order))]
            weights[own] = np.minimum(weights[own], verdict.noise_share(time_ns in signals))
        return list(zip(seeds, weights.tolist(), strict=True))

    def _significance(
        self,
        noise: Mapping[str, NoiseModel],
        tables: Mapping[str, Stretch],
        seeds: Sequence[tuple[Seed, float]],
        signals: segmentlist,
        budget: int,
    ) -> Significance:
        quiet = {ifo: stretch.slimmed().without(signals) for ifo, stretch in tables.items()}
        slides: Histograms = {
            first + second: all_slides(
                self.statistic, (first, second), quiet[first], quiet[second], self.rule.window_ns, budget
            )
            for first, second in combinations(sorted(quiet), 2)
        }
        of_seeds = [seed_histograms(self.statistic, ifo, quiet[ifo].seconds, seeds, quiet) for ifo in quiet]
        longest = max((one.exposure[-1] for one in slides.values()), default=0)
        return Significance(self.statistic, self.rule, noise, summed([slides, *of_seeds]), longest < _LONG_ENOUGH)

    def _judged(
        self,
        verdicts: Verdicts,
        detectors: Mapping[str, ArchivedDetector],
        tables: Mapping[str, Stretch],
        seeds: Sequence[tuple[Seed, float]],
        significance: Significance,
    ) -> list[Verdict]:
        gain = THIRD_DETECTOR_GAIN if len(detectors) > 2 else 1
        least = min(significance.curve([ifo]).least_statistic(gain * verdicts.max_far) for ifo in detectors)
        for pair in combinations(detectors, 2):
            least = min(least, significance.curve(pair).least_statistic(gain * verdicts.max_far))
        triggers = {ifo: stretch.triggers for ifo, stretch in tables.items()}
        best = best_coincidences(
            self.statistic, triggers, [seed for seed, _ in seeds], self.rule.window_ns, least, verdicts.loud_snr
        )
        return [verdict for one in best if (verdict := verdicts(one, detectors, significance))]

    def _confident(self, judged: Sequence[Verdict], seconds: float) -> segmentlist:
        """Those of a high p_astro, and the rarest for as long as noise would give only a small share of them.

        The second is the rule of Benjamini and Hochberg (1995), which needs no rate of mergers. Only candidates of
        several detectors take part in it.
        """
        model = self.statistic.model.significance
        several = sorted((one for one in judged if len(one.ifos) > 1), key=lambda one: one.rate.far)
        false_counts = np.array([one.rate.far for one in several]) * seconds
        passing = np.flatnonzero(false_counts <= model.false_discoveries * np.arange(1, len(several) + 1))
        confident = several[: passing.max(initial=-1) + 1]
        confident += [one for one in judged if 1 - one.p_astro["Terrestrial"] >= model.confident_p_astro]
        return segmentlist(self.rule.around(one.coincidence.clustered_ns) for one in confident).coalesce()
