"""What `rpstream search` costs: filtering, memory, disk, a rerun with a new veto file, and ranking many triggers.

    python benchmarks/archive_cost.py STRAIN --factors FACTORS.h5 [--against CHECKOUT]

STRAIN holds H1 and L1, with an unbroken first stretch of at least --seconds. One detector is searched beside
CHECKOUT's `replay --stride 4`; the CPU of a short span is taken off both, which removes start-up. Then both detectors
are searched, and again with a veto. That ratio includes start-up, so it falls as --seconds grows. Last, made-up
triggers are ranked for each number of --days, at the rate that the search found.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")

from testbed import harness, made_up

from rpstream.io.banks.factor_file import read_factors
from rpstream.io.results import job_file
from rpstream.io.strain import open_strain
from rpstream.pipeline.archive.search import archive_ranker
from rpstream.pipeline.loading import load_pipeline

SHORT, DAY = 128, 86_400  # seconds
VETOED = 60  # seconds
IFOS = ("H1", "L1")
GB_PER_KIB = 1024 / 1e9


class Cost(NamedTuple):
    cpu: float  # seconds
    memory: float  # GB, at the peak of the largest process


def cost_of(arguments: list, folder: Path, checkout: Path | None = None) -> Cost:
    """Of one command, which runs in `folder` so that no other checkout is found first."""
    environment = os.environ | ({"PYTHONPATH": str(checkout.resolve())} if checkout else {})
    with (folder / "log").open("w") as log:
        command = [*harness.RPSTREAM, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder, env=environment)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit((folder / "log").read_text())
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * GB_PER_KIB)


def span(options: argparse.Namespace, seconds: int) -> list:
    return [options.strain, "--factors", options.factors, "--start", options.start, "--end", options.start + seconds]


def compare_filtering(options: argparse.Namespace, folder: Path) -> None:
    commands = {"search": (lambda seconds: ["search", "-o", f"one-{seconds}", "--workers", 1], None)}
    if options.against:
        commands["replay --stride 4"] = (lambda seconds: ["replay", "--stride", 4], options.against)
    rates = []
    for name, (command, checkout) in commands.items():
        short, long = (
            cost_of([*command(seconds), *span(options, seconds), "--channel", IFOS[0]], folder, checkout).cpu
            for seconds in (SHORT, options.seconds)
        )
        rates.append((long - short) / (options.seconds - SHORT))
        print(f"{name}: {rates[-1] * 1e3:.2f} ms for a detector's second", flush=True)
    if options.against:
        print(f"  ratio {rates[0] / rates[1]:.2f}")


def rerun_with_a_veto(options: argparse.Namespace, folder: Path) -> float:
    """Returns one detector's triggers a second."""
    command = ["search", *span(options, options.seconds), "-o", "both", "--workers", 1]
    first = cost_of(command, folder)
    disk = sum(path.stat().st_size for path in (folder / "both").rglob("*") if path.is_file())
    print(f"two detectors for {options.seconds} s: {first.cpu:.1f} s of CPU in {first.memory:.2f} GB")
    print(f"  disk: {disk / 1e9 * DAY / options.seconds:.2f} GB a day at this rate")
    middle = options.start + options.seconds // 2
    (folder / "veto.txt").write_text(f"{middle} {middle + VETOED}\n")
    again = cost_of([*command, "--vetoes", f"{IFOS[0]}:veto.txt"], folder)
    print(f"  again with a veto: {again.cpu:.1f} s, {again.cpu / first.cpu:.2f} of the first run", flush=True)
    triggers = sum(job_file.read_status(path)["triggers"] for path in (folder / "both" / "jobs").glob("*.h5"))
    return triggers / len(IFOS) / options.seconds


def ranking_cost(factors: Path, rate: float, seconds: int) -> Cost:
    """For a new process, whose peak memory is then that of the ranking and its tables."""
    ranker = archive_ranker(load_pipeline(None, {}, live=False), read_factors(factors))
    statistic = ranker.statistic
    detectors = {
        ifo: made_up.Archived(statistic, made_up.table(statistic.factors, ifo, 0, seconds, rate=rate), 0, seconds)
        for ifo in IFOS
    }
    began = time.process_time()
    ranker.rank(detectors)
    return Cost(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * GB_PER_KIB)


def rank_made_up_days(options: argparse.Namespace, rate: float) -> None:
    for days in options.days:
        seconds = round(days * DAY)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            cost = process.submit(ranking_cost, options.factors, rate, seconds).result()
        count = f"{len(IFOS) * rate * seconds:,.0f} triggers"
        print(f"ranking {days:g} days, {count}: {cost.cpu:.1f} s of CPU in {cost.memory:.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("strain", type=lambda text: Path(text).resolve())
    parser.add_argument("--factors", type=lambda text: Path(text).resolve(), required=True)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="another release, with its loops built")
    parser.add_argument("--seconds", type=int, default=4096)
    parser.add_argument("--days", type=float, nargs="*", default=[1, 10])
    options = parser.parse_args()
    archive = open_strain([str(options.strain)])[0]
    options.start = -(-archive.segments[0][0] // archive.sample_rate)
    print(f"{harness.machine()}; {len(read_factors(options.factors).bank)} templates")
    with tempfile.TemporaryDirectory() as scratch:
        compare_filtering(options, Path(scratch))
        rate = rerun_with_a_veto(options, Path(scratch))
    rank_made_up_days(options, rate)


if __name__ == "__main__":
    main()
