"""Trigger thresholds that follow the prior: low for the few likely templates, and high for the many unlikely ones."""

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.model import Factors

_REFERENCE_PRIOR = 1e-3  # That of a template in a bank of heavy black holes, which gets the lowest threshold.


def group_thresholds(factors: Factors, prior: NDArray, lowest: float, highest: float | None) -> NDArray[np.float32]:
    """One for each group: all `lowest`, unless there is a `highest`.

    A signal needs a network SNR² higher by 2 ln(1/p) to be found by a template with the prior p. Its louder detector
    has at least half of that, and one trigger is enough, so  threshold² = lowest² + ln(reference / p)  loses as few
    signals everywhere. For a group, p is the mean over the signals that it would find.
    """
    own = (prior[group.template_ids] for group in factors.groups)
    typical = np.array([np.average(weights, weights=weights) for weights in own])
    raised = np.sqrt(lowest**2 + np.maximum(np.log(_REFERENCE_PRIOR / np.maximum(typical, 1e-300)), 0))
    return np.minimum(raised, highest or lowest).astype(np.float32)
