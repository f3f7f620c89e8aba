"""Time the gated inner loop of the `matchedfilter` package, in Gaussian noise.

time_matchedfilter.py THRESHOLD PSD.txt

Its search filters the data with a few reference templates, and derives the SNRs of their neighbours with short FIR
filters. Only that last step is timed, in long runs of data that stay in the cache, so its whole search is slower.
It may miss 1% of the peaks at the threshold. The package tunes its own gates; the best length and batch are reported.
"""

import json
import sys
import time
from itertools import product

import offline  # noqa: F401

# isort: split
import numpy as np
from matchedfilter import HierarchicalFilter

RATE, FIR_TAPS, MISSES = 2048, 401, 0.01
LENGTHS, BATCHES = (1024, 2048, 4096, 8192), ((128, 512), (32, 2048))  # The latter are blocks of data, and templates.
TUNING_RUNS, TIMED_RUNS = 30, 10


def snr_shares(length: int, noise: np.ndarray) -> np.ndarray:
    """Of an inspiral, in each frequency bin. `noise` has a column of frequencies and one of PSD values."""
    frequencies = np.arange(length) * RATE / length
    power = np.maximum(frequencies, 1) ** (-7 / 3) / np.interp(frequencies, *noise.T)
    power *= (frequencies > 15) & (frequencies < 960)
    return power / power.sum()


def measure(threshold: float, noise: np.ndarray, length: int, blocks: int, templates: int) -> dict:
    rng, shares, seconds = np.random.default_rng(0), snr_shares(length, noise), []
    search = HierarchicalFilter(length, blocks, templates, threshold, MISSES)
    search.set_reference(shares)
    search.set_templates((shares**0.5 * np.exp(2j * np.pi * rng.random((templates, length)))).astype(np.complex64))
    for _ in range(TUNING_RUNS + TIMED_RUNS):
        search.set_data(rng.standard_normal((blocks, 2 * length), np.float32).view(np.complex64))
        began = time.process_time()
        search.run(binsize=length, threshold=threshold)
        seconds.append(time.process_time() - began)
    rate = templates * blocks * (length - FIR_TAPS) / RATE / np.median(seconds[TUNING_RUNS:])
    return {"rate": rate, "note": f"{length} points, {blocks} blocks by {templates} templates, gates {search.config}"}


if __name__ == "__main__":
    given = float(sys.argv[1]), np.loadtxt(sys.argv[2])
    results = [measure(*given, length, *batch) for length, batch in product(LENGTHS, BATCHES)]
    print(json.dumps(max(results, key=lambda one: one["rate"])))
