"""Replay each real event's detectors together, and compare the top candidate with the catalogue.

python benchmarks/real_events.py DATA FACTORS.h5 [EVENT...]
"""

import json
import subprocess
import sys
from pathlib import Path

from harness import RPSTREAM

from rpstream.messages import merger_ns

# The files, and the time in the 4-OGC catalogue.
EVENTS = {
    "GW150914": ("strain/*_V2-1126259446-32.hdf5", 1126259462.426),
    "GW151226": ("strain/*-1135136334-32.hdf5", 1135136350.649),
    "GW170814": ("strain/*-1186741846-32.txt.gz", 1186741861.534),
    "GW170823": ("long/*GW170823*", 1187529256.516),
    "GW190521_074359": ("long/*GW190521_074359*", 1242459857.466),
    "GW191204_171526": ("long/*GW191204*", 1259514944.090),
    "GW190514_065416": ("long/*GW190514*", 1241852074.847),
    "GW190720_000836": ("long/*GW190720*", 1247616534.705),
}


def candidates(data: Path, name: str, factors: Path) -> list[dict]:
    """Best first, each with its `offset` in seconds from the event."""
    pattern, time = EVENTS[name]
    command = [*RPSTREAM, "replay", *data.glob(pattern), "--factors", factors, "--json"]
    lines = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()
    found = [one | {"offset": merger_ns(one) / 1e9 - time} for one in map(json.loads, lines) if "far_is_limit" in one]
    return sorted(found, key=lambda one: -one["statistic"])


if __name__ == "__main__":
    for name in sys.argv[3:] or EVENTS:
        print(name)
        for one in candidates(Path(sys.argv[1]), name, Path(sys.argv[2])):
            snrs = ", ".join(
                f"{ifo} {own['snr']:.1f}{'' if own['triggered'] else ' (no trigger)'}"
                for ifo, own in one["detectors"].items()
            )
            far = f"{'<' * one['far_is_limit']}{one['far']:.1e} Hz"
            print(f"  {1000 * one['offset']:+9.1f} ms  statistic {one['statistic']:.1f}  {far}  {snrs}", flush=True)
