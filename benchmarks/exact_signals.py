"""What the signal tests and the gate do to signals that are in the bank, in design noise and in real noise.

python benchmarks/exact_signals.py [STRAIN...]
"""

import os
import sys
from collections.abc import Iterator, Sequence

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from testbed import harness
from testbed.exact_signals import SOURCES, recovered

from rpstream.io.strain import open_strain
from rpstream.io.strain.archive import Archive


def _noises(paths: Sequence[str]) -> Iterator[tuple[str, list[Archive]]]:
    yield "design", [harness.noise(120, 2048, seed) for seed in range(3)]
    if paths:
        yield "real", [open_strain([path])[0] for path in paths]


if __name__ == "__main__":
    for name, noises in _noises(sys.argv[1:]):
        for source in SOURCES:
            events = [event for noise in noises for event in recovered(noise, source, [8, 12, 20, 35, 60, 100])[0]]
            gated = sum(recovered(noise, source, [150, 250, 400, 600, 800, 1000])[1] for noise in noises)
            kept, ranked = (
                np.median([one[key] / one["snr"] for one in events]) for key in ("reweighted_snr", "ranking_snr")
            )
            chisq = np.mean([one["chisq"] for one in events])
            print(
                f"{name} {source[0]:g} + {source[1]:g}: {len(events)} of {6 * len(noises)} found; mean χ² {chisq:.2f}; "
                f"median reweighted {kept:.3f} and ranking {ranked:.2f} of the SNR; {gated} gated",
                flush=True,
            )
