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
    louder = tally.louder
    if louder[0] < _ANCHOR_COUNT:
        return far
    top, below = (LEVELS[max(0, int(np.sum(louder >= count)) - 1)] for count in (_ANCHOR_COUNT, 20 * _ANCHOR_COUNT))
    slope = float(np.clip(np.log(tally.count(below) / tally.count(top)) / (top - below), 0.6, 1)) if top > below else 1
    expected = max(float(tally.count(top)) * np.exp(-slope * max(statistic - top, 0)), float(tally.count(statistic)))
    return slope * (far if statistic <= top else min(far, expected / max(tally.seconds, 1)))


def single_density(rank: float, far: float, rates: SingleRates, tally: Tally) -> float:
    """The same for one detector, with rank² / 2 as the statistic."""
    lower, higher = (rates.far(rank + step, tally)[0] for step in (-0.25, 0.25))
    return far * max(np.log(lower / higher) / (0.5 * rank), 3 / rank**2)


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
