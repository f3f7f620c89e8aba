"""Candidates in Gaussian noise, and the Poisson chance of their number."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from rpstream.factors.model import Factors
from rpstream.pipeline.settings import Reconstructor, Settings
from testbed.simulated_network import detectors, replayed

# At the usual threshold, a small bank has fewer coincidences in all than the higher rates ask for.
_SETTINGS = Settings(stride=8, reconstructor=Reconstructor(snr_threshold=3.8))


def false_alarm_rates(factors: Factors, seconds: int, seed: int, ifos: Sequence[str], most: float) -> np.ndarray:
    messages = replayed(factors, detectors(ifos, [], seed, seconds), _SETTINGS, max_far=most)
    return np.array([message["far"] for message in messages if message["type"] == "candidate"])


def chance(count: int, expected: float) -> float:
    """Of a count at least this far out, on either side."""
    return min(1, 2 * min(stats.poisson.cdf(count, expected), stats.poisson.sf(count - 1, expected)))
