"""The chain against the direct filter: python benchmarks/accuracy.py FACTORS.h5 [TEMPLATES [INJECTIONS]]"""

import sys
from pathlib import Path

from testbed.accuracy import check

from rpstream.io.banks.factor_file import read_factors


def main(path: str, templates: str = "100", injections: str = "16") -> None:
    print(check(read_factors(Path(path)), int(templates), injections=int(injections)))


if __name__ == "__main__":
    main(*sys.argv[1:])
