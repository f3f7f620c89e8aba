"""The ranking statistic. Its square is twice the log of the odds of a signal, against noise or a glitch."""

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.spans import Span
from rpstream.ranking.triggers import Columns, flag_bits
from rpstream.times import NS_PER_SECOND

_CHISQ_WEIGHT = 0.6  # The share of what reweighting takes from SNR² that is taken here.
_SLOT_NS = NS_PER_SECOND // 32
_USUAL_SUPPORT, _MOST_SUPPORT = 2.0, 6.0

MOST_FROM_NEIGHBOURS = _MOST_SUPPORT - _USUAL_SUPPORT
"""The most that `summed_over_bank` adds to a rank squared."""


def own_rank(
    triggers: Columns, variance: NDArray, against_glitches: NDArray, log_weights: NDArray
) -> NDArray[np.float32]:
    """The rank of each trigger as if its template were the only one.

    The χ² and a fitted glitch both say that something else fits better, so only the worse of the two counts.
    """
    squared = triggers["snr"] ** 2
    consistent = squared - _CHISQ_WEIGHT * (squared - triggers["reweighted_snr"] ** 2)
    return _root(np.minimum(consistent, against_glitches) / variance + 2 * log_weights)


def summed_over_bank(triggers: Columns, others: Columns) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """New ranks for both. The best trigger of a cluster gets the odds of them all, and the rest rise with it.

    A cluster is the `triggers` of three slots of 1/32 s. What a signal's neighbours usually add is left out, which
    keeps the rank on the scale of SNR.
    """
    slots = [part["time_ns"] // _SLOT_NS for part in (triggers, others)]
    if not len(slots[0]):
        return triggers["ranking_snr"], others["ranking_snr"]
    first, count = slots[0].min() - 1, np.ptp(slots[0]) + 3
    places, logs = slots[0] - first, triggers["ranking_snr"].astype(float) ** 2 / 2
    tops = np.zeros(count)
    np.maximum.at(tops, places, logs)
    # Whole numbers sum to the same in any order, so the lanes cannot change the result.
    sums = np.bincount(places, np.rint(2**20 * np.exp(logs - tops[places])), count) / 2**20
    near = np.clip(np.arange(count) + np.array([[-1], [0], [1]]), 0, count - 1)
    total = np.sum(sums[near] * np.exp(tops[near] - tops[near].max(axis=0)), axis=0)
    support = np.minimum(2 * np.log(np.maximum(total, 1)), _MOST_SUPPORT) - _USUAL_SUPPORT
    ours, theirs = (
        _root(part["ranking_snr"] ** 2 + support[np.clip(slot - first, 0, count - 1)])
        for part, slot in zip((triggers, others), slots, strict=True)
    )
    return ours, theirs


def down_ranked(triggers: Columns, vetoes: list[Span]) -> Columns:
    """Near a glitch that iDQ has found, noise is taken to be twenty times as likely."""
    if not (glitches := [veto for veto in vetoes if veto.label == "idq"]):
        return triggers
    is_near, ranks = flag_bits(triggers["time_ns"], [], glitches) > 0, triggers["ranking_snr"]
    return triggers | {"ranking_snr": np.where(is_near, _root(ranks**2 - 2 * np.log(20)), ranks)}


def _root(squares: NDArray) -> NDArray[np.float32]:
    return np.sqrt(np.fmax(squares, 0)).astype(np.float32)
