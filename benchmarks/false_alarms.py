"""Count the candidates in Gaussian noise below each false-alarm rate, against the Poisson expectation.

python benchmarks/false_alarms.py [HOURS [SEED [IFO...]]]
"""

import sys

import numpy as np
from testbed.false_alarms import chance, false_alarm_rates
from testbed.simulated_network import small_factors

RATES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)


if __name__ == "__main__":
    hours, seed = float((sys.argv[1:] or [2])[0]), int((sys.argv[2:] or [0])[0])
    seconds = round(3600 * hours)
    rates = false_alarm_rates(small_factors(300, 8, 40), seconds, seed, sys.argv[3:] or ["H1", "L1"], RATES[0])
    for rate in RATES:
        count, expected = int(np.sum(rates <= rate)), rate * seconds
        print(f"below {rate:.0e} Hz: {count} candidates, {expected:.1f} expected, p = {chance(count, expected):.2f}")
