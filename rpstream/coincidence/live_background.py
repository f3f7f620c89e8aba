"""What a live network learns of its noise, a batch at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any

import numpy as np
from igwn_segments import segmentlist

from rpstream.coincidence.background import Histogram, Histograms, RollingBackground, summed, volume_name
from rpstream.coincidence.noise_model import NO_GLITCHES, NoiseCounts, NoiseModel
from rpstream.coincidence.pairing import LoudPairs
from rpstream.coincidence.seeds import Seed, SeedRule, as_glitches
from rpstream.coincidence.significance import Significance
from rpstream.coincidence.slides import Stretch, clustered, seed_histograms, slide_seconds
from rpstream.coincidence.statistic import Statistic
from rpstream.ranking.triggers import NO_TRIGGERS, Columns, joined, length, strongest
from rpstream.times import NS_PER_SECOND

RECENT_NS = 128 * NS_PER_SECOND
"""New triggers are slid against all those of this time before them."""

DISTANT_NS = 6 * 3600 * NS_PER_SECOND
"""And against the loudest of this time. Two detectors' slides then reach 100 years after about six hours."""

_MOST_DISTANT = 20_000  # triggers of a detector
_MOST_GLITCHES = 20_000
_BUDGET = 60_000  # pairs, in each run of slides of a batch


@dataclass
class DetectorNoise:
    counts: NoiseCounts
    glitches: Columns
    seconds: float  # in which the glitches were seen
    recent: Stretch
    distant: Stretch
    distant_from: float = -math.inf  # the loudness above which none of the distant past has been dropped


class LiveBackground:
    def __init__(self, statistic: Statistic, rule: SeedRule, ifos: Sequence[str]) -> None:
        self._statistic, self._rule = statistic, rule
        self.pages = RollingBackground()
        self._with_strain: set[str] = set()
        counts = NoiseCounts.none(statistic.regions)
        no_triggers = statistic.scored(statistic.tested(NO_TRIGGERS), NoiseModel(statistic.regions, counts))
        nothing = Stretch(no_triggers, segmentlist()).slimmed()
        self.detectors = {ifo: DetectorNoise(counts, NO_GLITCHES, 0.0, nothing, nothing) for ifo in ifos}
        self.refit()

    def refit(self) -> None:
        """After any change to what has been learnt."""
        regions = self._statistic.regions
        self.models = {
            ifo: NoiseModel(regions, one.counts, one.glitches, one.seconds) for ifo, one in self.detectors.items()
        }
        self.significance = Significance(
            self._statistic, self._rule, self.models, self.pages.histograms, True, self._with_strain
        )

    def note_strain(self, ifo: str) -> None:
        """The detector sends its whitened strain, so the others' seeds will be followed up in it."""
        if ifo not in self._with_strain:
            self._with_strain.add(ifo)
            self.refit()

    def state(self) -> dict[str, Any]:
        """All but the triggers of the past."""
        noise = {
            ifo: {"counts": vars(one.counts), "glitches": one.glitches, "seconds": one.seconds}
            for ifo, one in self.detectors.items()
        }
        return {"background": self.pages.state(), "noise": noise}

    def restore(self, state: Mapping[str, Any], keep_date: bool) -> None:
        self.pages.restore(state["background"], keep_date)
        for ifo in self.detectors.keys() & state["noise"].keys():
            one, kept = self.detectors[ifo], state["noise"][ifo]
            one.counts, one.seconds = one.counts.restored(kept["counts"]), float(kept["seconds"])
            one.glitches = {name: np.array(kept["glitches"][name], like.dtype) for name, like in NO_GLITCHES.items()}
        self.refit()

    def leave_out(self, signals: segmentlist) -> None:
        """A signal may prove to be one only after a detector's triggers of it have been taken in."""
        for one in self.detectors.values():
            one.recent = one.recent.without(signals)

    def add(self, new: Mapping[str, Stretch], seeds: Sequence[tuple[Seed, float]], now_ns: int) -> None:
        """`new` are scored and free of signals. Each seed comes with the probability that it is noise."""
        slim = {ifo: stretch.slimmed() for ifo, stretch in new.items()}
        parts = [self._recent_slides(pair, slim) for pair in combinations(slim, 2)]
        parts += [self._distant_slides(old, fresh, slim[fresh]) for old, fresh in permutations(slim, 2)]
        for ifo, one in self.detectors.items():
            self._remember(one, slim[ifo], now_ns)

        recent, model = {ifo: one.recent for ifo, one in self.detectors.items()}, self._statistic.model.noise
        for ifo, one in self.detectors.items():
            seconds = new[ifo].seconds
            parts.append(seed_histograms(self._statistic, ifo, seconds, seeds, recent))
            prior = self._statistic.bank.prior[new[ifo].triggers["template_id"]]
            parts.append({volume_name(ifo): Histogram.of(prior.sum(), [0], [prior @ new[ifo].triggers["reach"] ** 3])})
            one.counts = one.counts.added(self._statistic.regions, new[ifo].triggers, seconds, model.memory)

            kept = math.exp(-seconds / model.tail_memory)
            faded = one.glitches | {"weight": one.glitches["weight"] * np.float32(kept)}
            one.glitches = strongest(joined([faded, as_glitches(ifo, seeds)]), _MOST_GLITCHES, "weight")
            one.seconds = kept * one.seconds + seconds
        self.pages.add(summed(parts))
        self.refit()

    def _recent_slides(self, ifos: tuple[str, str], new: Mapping[str, Stretch]) -> Histograms:
        first, second = (new[ifo] for ifo in ifos)
        before_first, before_second = (self.detectors[ifo].recent for ifo in ifos)
        # Each half has its own budget, so the first's new triggers go with all the second's.
        halves = (first, before_second + second), (before_first, second)
        zero_lag = sum(abs(left.searched & right.searched) for left, right in halves) / NS_PER_SECOND
        exposure = sum(slide_seconds(ifos, left.seconds, right.seconds) for left, right in halves) - zero_lag
        runs = [LoudPairs(self._statistic, ifos, left.triggers, right.triggers) for left, right in halves]
        least = max(run.least_for(_BUDGET) for run in runs)
        valid_from, values = self._valid_from(ifos, least), []
        for run, (left, _) in zip(runs, halves, strict=True):
            pairs = run.above(least)
            values.append(pairs.statistic[clustered(pairs, left.triggers, valid_from, self._rule.window_ns)])
        return {"".join(ifos): Histogram.of(exposure, np.concatenate(values), valid=(valid_from, math.inf))}

    def _distant_slides(self, old_ifo: str, new_ifo: str, new: Stretch) -> Histograms:
        """Only the loud triggers of the distant past are kept, so only pairs whose older trigger is the louder count.

        Those are half of all pairs, taking the two detectors' pasts together.
        """
        old, ifos = self.detectors[old_ifo].distant, (min(old_ifo, new_ifo), max(old_ifo, new_ifo))
        if not (old.searched and new.searched):
            return {}
        first, second = (old, new) if old_ifo == ifos[0] else (new, old)
        run = LoudPairs(self._statistic, ifos, first.triggers, second.triggers)
        least = max(run.least_for(_BUDGET), 2 * self.detectors[old_ifo].distant_from)
        pairs, valid_from = run.above(least), self._valid_from(ifos, least)
        winners = clustered(pairs, first.triggers, valid_from, self._rule.window_ns)
        is_first_louder = first.triggers["loudness"][pairs.first] > second.triggers["loudness"][pairs.second]
        counted = winners[is_first_louder[winners] == (first is old)]
        exposure = slide_seconds(ifos, old.seconds, new.seconds) / 2
        return {"".join(ifos): Histogram.of(exposure, pairs.statistic[counted], valid=(valid_from, math.inf))}

    def _valid_from(self, ifos: tuple[str, str], least: float) -> float:
        return least + self._statistic.headroom(ifos) if least > -math.inf else least

    def _remember(self, one: DetectorNoise, new: Stretch, now_ns: int) -> None:
        """The past expires by the time of the data, whether or not its detector is still there."""
        leaving, one.recent = one.recent.within(0, now_ns - RECENT_NS), one.recent.within(now_ns - RECENT_NS) + new
        distant = (one.distant + leaving).within(now_ns - DISTANT_NS)
        one.distant = Stretch(strongest(distant.triggers, _MOST_DISTANT, "loudness"), distant.searched)
        if length(distant.triggers) > _MOST_DISTANT:
            one.distant_from = max(one.distant_from, float(one.distant.triggers["loudness"].min()))
        if (
            one.distant_from > -math.inf
            and np.sum(distant.triggers["loudness"] >= one.distant_from) < _MOST_DISTANT // 8
        ):
            # The noise has become so much quieter that it is better to begin again.
            one.distant, one.distant_from = one.distant.within(now_ns), -math.inf
