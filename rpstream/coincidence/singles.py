"""The false-alarm rate of a trigger in one detector. No time slide can give it, so its tail is extrapolated."""

import math

import numpy as np

from rpstream.coincidence.background import LEVELS, Tally
from rpstream.coincidence.snr_variance import LEVEL
from rpstream.coincidence.statistic import Ranking

# The built-in tail. docs/ranking.md gives the open data that it was set from.
_TAIL_RATE, _TAIL_RANK = 2e-4, 7.0
_POWER = 3  # The rate is taken to fall only as this power of the rank.
_HEAD_START = 300.0  # Seconds without a loud event that a run is credited with, so that its first is not damning.


class SingleRates:
    def __init__(self, ranking: Ranking) -> None:
        # Every template's peaks are counted apart, though neighbours peak together, so this errs on the high side.
        self._gaussian = float(ranking.gaussian_rates @ np.exp(ranking.log_weights)) * math.exp(LEVEL**2 / 2)
        self._tail_from = self.rank_at(_TAIL_RATE)

    def rank_at(self, rate: float) -> float:
        """The rank that Gaussian noise passes this often."""
        return math.sqrt(2 * math.log(max(self._gaussian / rate, 1)))

    def far(self, rank: float, earlier: Tally) -> tuple[float, bool]:
        """Hz at which one detector's noise ranks as high, and whether none of its `earlier` events did.

        It is the higher of the built-in model and what those events show, each extrapolated as a power law.
        """
        rank = max(rank, 1)
        model = self._gaussian * math.exp(-(rank**2) / 2) + _TAIL_RATE * (_TAIL_RANK / rank) ** _POWER
        louder = earlier.louder
        ranks = LEVELS[min(rank, max(self._tail_from, _TAIL_RANK)) <= LEVELS]
        extrapolated = louder[len(louder) - len(ranks) :] * np.minimum(ranks / rank, 1) ** _POWER
        return max(model, extrapolated.max(initial=0) / (earlier.seconds + _HEAD_START)), not earlier.count(rank)

    def density(self, rank: float, earlier: Tally) -> float:
        """Hz for each unit of rank² / 2."""
        lower, far, higher = (self.far(rank + step, earlier)[0] for step in (-0.25, 0, 0.25))
        return far * max(math.log(lower / higher) / (0.5 * rank), _POWER / rank**2)
