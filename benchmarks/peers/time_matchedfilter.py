"""Time the `matchedfilter` package: one full-length transform a template and second, on random spectra.

time_matchedfilter.py SECONDS, the templates' duration
"""

import json
import sys
import time

import offline  # noqa: F401

# isort: split
import numpy as np
from matchedfilter import MatchedFilter

TEMPLATES = 32

if __name__ == "__main__":
    length = max(4096, 2 ** int(np.ceil(np.log2((float(sys.argv[1]) + 1) * 2048))))
    spectra = np.random.default_rng(0).normal(size=(TEMPLATES + 1, 2 * length)).astype(np.float32).view(np.complex64)
    search = MatchedFilter(length, 1, TEMPLATES)
    search.set_data(spectra[:1])
    search.set_templates(spectra[1:])
    search.run(binsize=length)
    began, runs = time.process_time(), 0
    while time.process_time() - began < 1:
        search.run(binsize=length)
        runs += 1
    print(json.dumps({"rate": TEMPLATES * runs / (time.process_time() - began), "note": f"{length} points"}))
