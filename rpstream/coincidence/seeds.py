"""Seeds: the best triggers of one detector, each of which is scored with the other detectors' SNR series.

So a signal needs a trigger in only one detector.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from igwn_segments import segment
from numpy.typing import NDArray

from rpstream.coincidence.coherence import Evidence, evidence
from rpstream.coincidence.noise_model import LEAST_GLITCH_SNR, LEVEL, NO_GLITCHES
from rpstream.coincidence.statistic import Statistic
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.clustering import cluster
from rpstream.ranking.triggers import Columns, Trigger, selected

_FAR_MARGIN = 4  # Seeds must come this much more often than the rate that is asked for, as many triggers make one.


@dataclass(frozen=True)
class SeedRule:
    """A seed is the best trigger within `window_ns`, by `ranking_snr`. It reaches `least_rank`, or is loud."""

    least_rank: float
    loud_snr: float
    window_ns: int

    @classmethod
    def of(cls, statistic: Statistic, max_far: float, loud_snr: float, window_ns: int) -> "SeedRule":
        rate = max(statistic.model.coincidence.seed_rate, _FAR_MARGIN * max_far)
        return cls(math.sqrt(2 * math.log(max(_gaussian_scale(statistic) / rate, 1))), loud_snr, window_ns)

    def around(self, time_ns: int) -> segment:
        return segment(time_ns - self.window_ns, time_ns + self.window_ns)

    def rows(self, triggers: Columns) -> NDArray[np.intp]:
        """In order of time."""
        ranks = triggers["ranking_snr"]
        loud = np.flatnonzero((ranks >= self.least_rank) | (triggers["clean_snr"] >= self.loud_snr))
        return loud[cluster(triggers["time_ns"][loud], ranks[loud], self.window_ns)]


@dataclass(frozen=True)
class Seed:
    ifo: str
    trigger: Trigger
    lone_statistic: float
    partners: Mapping[str, Evidence]  # the other detectors that had data, by name
    log_weight: float  # of a statistic that rests on their untested series

    @classmethod
    def of(cls, statistic: Statistic, ifo: str, trigger: Trigger, partners: Mapping[str, Evidence]) -> "Seed":
        """`trigger` is a row of `Statistic.scored`."""
        return cls(ifo, trigger, float(statistic.lone(trigger)), partners, statistic.log_seed_weight if partners else 0)

    @property
    def log_bayes(self) -> float:
        return sum(one.log_bayes for one in self.partners.values())

    @property
    def statistic(self) -> float:
        return self.lone_statistic + self.log_bayes + self.log_weight


def follow_up(
    statistic: Statistic, ifo: str, trigger: Trigger, partner: str, record: WhitenedRecord
) -> Evidence | None:
    return evidence(statistic, {ifo: trigger}, partner, record, float(statistic.untested_snrs[trigger["template_id"]]))


def as_glitches(ifo: str, seeds: Sequence[tuple[Seed, float]]) -> Columns:
    """One detector's, as a `NoiseModel` takes them. Each seed comes with the probability that it is noise."""
    rows = [seed.trigger | {"weight": weight} for seed, weight in seeds if seed.ifo == ifo]
    glitches = {name: np.array([row[name] for row in rows], like.dtype) for name, like in NO_GLITCHES.items()}
    return selected(glitches, (glitches["clean_snr"] >= LEAST_GLITCH_SNR) & (glitches["weight"] > 0))


@lru_cache(4)
def _gaussian_scale(statistic: Statistic) -> float:
    """The bank's triggers in Gaussian noise pass a rank r about this × exp(-r² / 2) times a second."""
    return float(statistic.regions.rates @ np.exp(statistic.bank.log_weights.astype(float))) * math.exp(LEVEL**2 / 2)
