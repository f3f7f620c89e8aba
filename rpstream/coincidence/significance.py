"""How often noise gives something as good as a contender, with all that the other detectors saw."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import add

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.background import LEVELS, Tally
from rpstream.coincidence.coherence import Evidence
from rpstream.coincidence.singles import SingleRates

_ANCHOR_COUNT = 20
_LEAST_STATISTIC = 26.0  # About that of two triggers at the threshold, which is where empty slides would begin.


@dataclass(frozen=True)
class Significance:
    far: float  # Hz
    is_limit: bool  # No background ranks as high.
    is_extrapolated: bool = False


def of_pair(
    statistic: float, own: str, tallies: Mapping[str, Tally], others: Mapping[str, Evidence], ceiling: float
) -> Significance:
    """`tallies` are the slides of all pairs that are observing. The contender counts as one more of its `own`."""

    def far(luck: NDArray) -> NDArray:
        counts = {name: tally.count(statistic - luck) for name, tally in tallies.items()}
        return np.sum(
            [(counts[name] + (name == own)) / max(tally.seconds, 1) for name, tally in tallies.items()], axis=0
        )

    return Significance(
        _with_others(far, others, ceiling), not any(tally.count(statistic) for tally in tallies.values())
    )


def of_single(
    rank: float, rates: SingleRates, tallies: Mapping[str, Tally], others: Mapping[str, Evidence], ceiling: float
) -> Significance:
    """`tallies` are the lone events of all detectors that are observing."""
    fars, limits = zip(*(rates.far(rank, tally) for tally in tallies.values()), strict=True)
    return Significance(_with_others(lambda luck: sum(fars) * np.exp(luck), others, ceiling), all(limits), all(limits))


def pair_density(statistic: float, far: float, tally: Tally) -> float:
    """Hz of noise for each unit of the statistic, at a contender with this `far`. `tally` has all pairs' slides.

    Where the slides run out, their tail goes on at its own slope, which is 1 if the statistic is the log of the odds.
    """
    if not tally.seconds:
        return far
    louder, slope = tally.louder, 1.0
    top, below = (
        LEVELS[int(np.sum(louder >= min(count, louder[0]))) - 1] if louder[0] else _LEAST_STATISTIC
        for count in (_ANCHOR_COUNT, 20 * _ANCHOR_COUNT)
    )
    if louder[0] >= 20 * _ANCHOR_COUNT and top > below:
        slope = float(np.clip(np.log(tally.count(below) / tally.count(top)) / (top - below), 0.6, 1))
    expected = max((tally.count(top) + 1) * np.exp(-slope * max(statistic - top, 0)), tally.count(statistic))
    return slope * (far if statistic <= top else min(far, float(expected) / tally.seconds))


def pair_names(ifos: list[str]) -> list[str]:
    return ["".join(pair) for pair in combinations(ifos, 2)]


def _with_others(far: Callable[[NDArray], NDArray], others: Mapping[str, Evidence], ceiling: float) -> float:
    """Average the rate at which noise does as well, over the luck that noise could have in the other detectors.

    `far` is the rate for a given luck, which is ln B less the contender's own. Only contenders with a rate up to
    `ceiling` are followed up, so no luck lets in more noise than that.
    """
    alone = float(far(np.zeros(1))[0])
    if not others or alone > ceiling:
        return alone
    seen = reduce(add, others.values())
    return float(np.mean(np.minimum(far(np.append(seen.in_noise - seen.log_factor, 0)), ceiling)))
