"""Count the candidates in Gaussian noise below each false-alarm rate, against the Poisson expectation.

python benchmarks/false_alarms.py [HOURS [SEED [IFO...]]]
"""

import sys
from collections.abc import Sequence

import numpy as np
from scipy import stats
from simulated_network import detectors, replayed, small_factors

from rpstream.factors.model import Factors
from rpstream.pipeline.settings import Reconstructor, Settings

RATES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)

# At the usual threshold, a small bank has fewer coincidences in all than the higher rates ask for.
_SETTINGS = Settings(stride=8, reconstructor=Reconstructor(snr_threshold=3.8))


def false_alarm_rates(factors: Factors, seconds: int, seed: int, ifos: Sequence[str], most: float) -> np.ndarray:
    messages = replayed(factors, detectors(ifos, [], seed, seconds), _SETTINGS, max_far=most)
    return np.array([message["far"] for message in messages if message["type"] == "candidate"])


def chance(count: int, expected: float) -> float:
    """Of a count at least this far out, on either side."""
    return min(1, 2 * min(stats.poisson.cdf(count, expected), stats.poisson.sf(count - 1, expected)))


if __name__ == "__main__":
    hours, seed = float((sys.argv[1:] or [2])[0]), int((sys.argv[2:] or [0])[0])
    seconds = round(3600 * hours)
    rates = false_alarm_rates(small_factors(300, 8, 40), seconds, seed, sys.argv[3:] or ["H1", "L1"], RATES[0])
    for rate in RATES:
        count, expected = int(np.sum(rates <= rate)), rate * seconds
        print(f"below {rate:.0e} Hz: {count} candidates, {expected:.1f} expected, p = {chance(count, expected):.2f}")
