"""The chain against the direct filter, for a factor file: python benchmarks/accuracy.py FACTORS.h5 [TEMPLATES]"""

import sys
from pathlib import Path

from testbed.accuracy import check

from rpstream.io.banks.factor_file import read_factors

if __name__ == "__main__":
    print(check(read_factors(Path(sys.argv[1])), int(sys.argv[2]) if len(sys.argv) > 2 else 100))
