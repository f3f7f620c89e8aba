"""Replay each real event's detectors together, and compare its candidate with the catalogue.

    python benchmarks/real_events.py FACTORS.h5 FOLDER

FOLDER holds strain files with their event's name in theirs, and events.tsv, with the columns event, gps, network_snr
and glitches (such as "H1 1241852049.113:283.2; L1 1241852049.224:8.9;1241852049.726:9.5").
"""

import csv
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from testbed.real_events import replay


def p_astro(candidate: dict) -> float:
    return 1 - candidate["p_astro"]["Terrestrial"]


def report(row: dict[str, str], folder: Path, factors: Path) -> str:
    files = sorted(folder.glob(f"*_{row['event']}-*"))
    messages = replay(files, factors, "--event-threshold", "4")
    found = [one for one in messages if one["type"] == "candidate"]
    own = [one for one in found if abs(one["time"] - float(row["gps"])) < 0.1]
    text = f"{row['event']:16} SNR {row['network_snr'] or '?':>4}: "
    if best := min(own, key=lambda one: one["far"], default=None):
        snrs = ", ".join(
            f"{ifo} {one['snr']:.1f}{'' if one['triggered'] else '*'}" for ifo, one in best["detectors"].items()
        )
        sign = "~" if best.get("far_is_extrapolated") else "<" * best["far_is_limit"]
        offset = 1e3 * (best["time"] - float(row["gps"]))
        text += f"{sign}{best['far']:.1e} Hz in {','.join(best['ifos'])} ({snrs}), {offset:+.0f} ms"
        text += f", p_astro {p_astro(best):.3f}"
    else:
        text += "no candidate"
    text += f"; {len(found) - len(own)} others"
    for ifo, times in re.findall(r"([A-Z]\d) ([\d.:;]+)", row["glitches"]):
        for time in map(float, re.findall(r"([\d.]+):", times)):
            ranks = [one["ranking_snr"] for one in messages if one.get("ifo") == ifo and abs(one["time"] - time) < 1]
            text += f"; {ifo} glitch ranks {max(ranks):.1f}" if ranks else f"; {ifo} glitch ranks under 4"
            near = [one for one in found if one not in own and abs(one["time"] - time) < 1]
            text += f" with p_astro {max(map(p_astro, near)):.3f}" if near else " and is no candidate"
    return text


if __name__ == "__main__":
    factor_file, data = map(Path, sys.argv[1:])
    with (data / "events.tsv").open() as table, ThreadPoolExecutor(2) as pool:
        print(*pool.map(lambda row: report(row, data, factor_file), csv.DictReader(table, delimiter="\t")), sep="\n")
    print("* below the trigger threshold; ~ extrapolated; < no background ranks as high")
