"""Kill the daemon, or one of its elements, at random moments: python benchmarks/crashes.py FACTORS.h5 [KILLS]

The bank must hold a 35 + 35 solar-mass binary.
"""

import sys
import tempfile
from pathlib import Path

from testbed.crashes import run

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        outcome = run(Path(scratch), Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 20)
    print(f"{outcome.events} events, {len(outcome.problems)} problems", *outcome.problems, sep="\n")
    sys.exit(bool(outcome.problems))
