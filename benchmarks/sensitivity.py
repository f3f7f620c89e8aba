"""Sensitive distance at fixed SNR thresholds, against PyCBC's matched filter on the same bank, data and PSD.

python benchmarks/sensitivity.py [INJECTIONS]
"""

import sys

import numpy as np
from testbed.sensitivity import THRESHOLDS, recovered
from testbed.simulated_network import small_factors

from rpstream.injections.found_missed import sensitive_distance

if __name__ == "__main__":
    distances, ours, theirs = recovered(small_factors(40, 20, 40), int((sys.argv[1:] or [600])[0]), (22, 38))
    for name, threshold in THRESHOLDS.items():
        found = [snrs[name] >= threshold for snrs in (ours, theirs)]
        own, other = (sensitive_distance(distances, each) for each in found)
        ratio = np.mean(ours[name][found[1]] / theirs[name][found[1]])
        print(
            f"{name}, SNR {threshold:g}: found {found[0].sum()} against {found[1].sum()} of {len(distances)}; "
            f"{own:.0f} against {other:.0f} Mpc, {own / other:.2%}; mean ratio of SNRs {ratio:.4f}"
        )
