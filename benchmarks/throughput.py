"""Templates in real time per core: the whole daemon beside its peers, on the same banks, in one run.

    python benchmarks/throughput.py BANK... [--peers PYTHON] [--against CHECKOUT] [--simd SET...] [--plot FILE.png]

A BANK that ends in .h5 is a factor file. rpstream is timed from reading 16 kHz frames to publishing and saving
triggers, in steady state. Each peer is timed on its filter and peak finder alone, with whitened data and the 500
templates in the middle of the bank by chirp mass. Everything runs on one core, and the rounds are interleaved.
With --search, `rpstream search` is timed too: all that a worker does for one job of simulated noise.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from unittest import mock

os.environ.setdefault("OMP_NUM_THREADS", "1")

import kernels
import numpy as np
from testbed import accuracy, harness

from rpstream.factors.fitting import history_needed
from rpstream.io.banks import write_bank
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.strain import open_strain
from rpstream.kernels._loops import instruction_sets
from rpstream.kernels.dispatch import instruction_set
from rpstream.model import default_model
from rpstream.noise.conditioning import RATE
from rpstream.pipeline.archive.filtering import LEAD_IN, Job, filter_job
from rpstream.pipeline.archive.plan import JobShape
from rpstream.pipeline.settings import Settings
from rpstream.ranking.ranked_bank import RankedBank

PEERS = Path(__file__).parent / "peers"
FIRST, LAST = 56, 120  # The seconds timed. The PSD is ready at 34.


@contextmanager
def release(checkout: Path | None, instruction_set: str) -> Iterator[None]:
    """Commands started meanwhile run that checkout's code, with those loops."""
    other = {"PYTHONPATH": str(checkout.resolve()), "PYTHONSAFEPATH": "1"} if checkout else {}
    with mock.patch.dict(os.environ, other | {"RPSTREAM_SIMD": instruction_set}):
        yield


@contextmanager
def scratch_folder(parent: Path, fits: Path) -> Iterator[Path]:
    """A daemon in it keeps a large bank's fit in `fits`, where the next round finds it."""
    with tempfile.TemporaryDirectory(dir=parent) as scratch:
        fits.mkdir(exist_ok=True)
        Path(scratch, "records").mkdir()
        Path(scratch, "records", "fits").symlink_to(fits)
        yield Path(scratch)


def time_chain(folder: Path, frames: Path, factors: Path, *flags: str, fits: str = "fits") -> dict:
    """CPU seconds for each second of data, by thread; wall seconds likewise; and the peak memory."""
    topics = ("status", "triggers", "event")
    with (
        scratch_folder(folder, folder / fits) as scratch,
        harness.daemon(scratch, frames, factors, *flags, topics=topics, settings="source.max_lag = inf") as running,
    ):
        began = None
        for message in harness.messages(*running):
            now = message["stop_ns"] / 1e9 - harness.START if message["type"] == "status" else 0
            if not began and now > FIRST:
                began = now, harness.cpu_by_thread(running[0].pid), time.monotonic()
            elif began and now > LAST:
                used = harness.cpu_by_thread(running[0].pid) - began[1]
                costs = {name: seconds / (now - began[0]) for name, seconds in used.items()}
                wall = (time.monotonic() - began[2]) / (now - began[0])
                return {"costs": costs, "wall": wall, "memory": harness.memory(running[0].pid)}
    raise AssertionError


def time_search(path: Path, threshold: float, seconds: int) -> float:
    """Templates in real time, with reading, the PSD, the fit and the signal tests counted."""
    bank = RankedBank(read_factors(path), default_model())
    settings = Settings.model_validate({"reconstructor": {"snr_threshold": threshold}})
    shape = JobShape(seconds * RATE, JobShape.of(bank, settings).stride)
    lead_in = history_needed(bank.factors, shape.stride) + 2 * LEAD_IN
    noise = harness.noise((lead_in + shape.length) // RATE + 8, RATE)
    with tempfile.TemporaryDirectory() as scratch:
        samples = Series(harness.START * 10**9, RATE, noise.read(*noise.segments[0]))
        write_frame_file(Path(scratch, "strain.gwf"), {harness.CHANNEL: samples})
        began, start = time.process_time(), harness.START * RATE + lead_in
        (archive,) = open_strain([f"{scratch}/strain.gwf"])
        filter_job(bank, settings, Job(archive, start, start + shape.length, stride=shape.stride))
    return len(bank.factors.bank) * shape.length / RATE / (time.process_time() - began)


def peer_commands(path: Path, folder: Path, options: argparse.Namespace) -> dict[str, list]:
    factors, python = read_factors(path), options.peers
    bank = factors.bank
    # PyCBC Live takes two orientations of one binary for one template, and refuses the bank.
    _, distinct = np.unique(np.c_[bank.mass1, bank.mass2, bank.spin1z, bank.spin2z], axis=0, return_index=True)
    order = distinct[np.argsort(bank.chirp_mass[distinct])]

    def middle(count: int) -> np.ndarray:
        return order[max(0, (len(order) - count) // 2) :][:count]

    def saved(rows: np.ndarray) -> Path:
        write_bank(part := folder / f"{path.stem}-{len(rows)}.hdf", bank[rows], {})
        return part

    # PyCBC's cost for a template does not depend on how many there are, and making long ones is slow.
    few = saved(middle(500)[::8])
    commands = {f"PyCBC Live, {chunk} s": [sys.executable, PEERS / "time_pycbc.py", few, chunk] for chunk in (1, 8)}
    if python:
        np.savetxt(folder / "psd.txt", np.c_[factors.psd.frequencies, factors.psd.values])
        commands["SGNL"] = [python, PEERS / "time_sgnl.py", saved(middle(500)), options.cache]
        commands["matchedfilter"] = [python, PEERS / "time_matchedfilter.py", options.snr_threshold, folder / "psd.txt"]
    return {name: command for name, command in commands.items() if name.startswith(tuple(options.only))}


def time_peer(name: str, command: list) -> float | None:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if result.returncode:
        print(f"  {name} did not run: {result.stderr.strip().splitlines()[-1]}")
        return None
    measured = json.loads(result.stdout.splitlines()[-1])
    print(f"  {name}: {measured['rate']:,.0f} ({measured['note']})", flush=True)
    return measured["rate"]


def measure(bank: Path, folder: Path, options: argparse.Namespace) -> dict[str, float]:
    factors = bank.resolve() if bank.suffix == ".h5" else folder / f"{bank.name.partition('.')[0]}.h5"
    made = None if bank.suffix == ".h5" else harness.factorize(bank, factors, "--f-low", str(options.f_low))
    templates = len(read_factors(factors).bank)
    print(f"\n{bank.name}: {templates} templates")
    if made:
        cores = made["cpu"] / made["wall"]
        print(f"  factorize: {made['cpu'] / templates * 1e3:.2f} ms a template, on {cores:.1f} cores")
    peers = {} if options.no_peers else peer_commands(factors, folder, options)
    rates, flags = defaultdict(list), ("--stride", str(options.stride), "--snr-threshold", str(options.snr_threshold))
    checkouts = {"rpstream": None} | ({"other release": options.against} if options.against else {})
    with harness.on_one_core():
        for _ in range(options.rounds):
            for loops, (label, checkout) in product(options.simd, checkouts.items()):
                with release(checkout, loops):
                    result = time_chain(folder, folder / "frames", factors, *flags, fits=label)
                name, total = f"{label}, {loops}", result["costs"].pop("all")
                rates[name].append(templates / total)
                shares = [f"{part} {cost / total:.0%}" for part, cost in result["costs"].items() if cost > total / 200]
                costs = f"{total * 1e3:.1f} ms a second in {result['memory']:.2f} GB ({', '.join(shares)})"
                print(f"  {name}: {templates / total:,.0f}; {costs}", flush=True)
            if options.search:
                rates["rpstream search"].append(time_search(factors, options.snr_threshold, options.search))
            for name, command in peers.items():
                rates[name] += filter(None, [time_peer(name, command)])
    if options.check:
        print(f"  {kernels.describe(read_factors(factors))}")
        print(f"  {accuracy.check(read_factors(factors), options.check, options.stride)}", flush=True)
    return {name: statistics.median(values) for name, values in rates.items() if values}


def plot(results: dict[str, dict[str, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(8, 3.6), layout="constrained").subplots()
    searches = list(dict.fromkeys(name for rates in results.values() for name in rates))
    for place, search in enumerate(searches):
        offsets = np.arange(len(results)) + (place - len(searches) / 2 + 0.5) * 0.85 / len(searches)
        axes.bar(offsets, [rates.get(search, 0) for rates in results.values()], 0.8 / len(searches), label=search)
    axes.set_xticks(range(len(results)), [name[:16] for name in results])
    axes.set(yscale="log", ylabel="templates in real time per core", title=harness.machine())
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("banks", nargs="+", type=Path)
    parser.add_argument("--f-low", type=float, default=25, help="for templates with no higher f_lower")
    parser.add_argument("--stride", type=float, default=1)
    parser.add_argument("--snr-threshold", type=float, default=4.5)
    parser.add_argument("--rounds", type=int, default=3, help="the median is reported")
    parser.add_argument("--check", type=int, default=40, metavar="N", help="templates whose accuracy is checked")
    parser.add_argument("--peers", metavar="PYTHON", help="an interpreter that has SGNL and matchedfilter")
    parser.add_argument("--only", nargs="+", default=[""], metavar="PEER", help="only the peers whose names begin so")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="another release, with its loops built")
    parser.add_argument("--simd", nargs="+", default=[instruction_set()], choices=instruction_sets())
    parser.add_argument("--search", type=int, metavar="SECONDS", help="time an archive search's job of this length too")
    parser.add_argument("--no-peers", action="store_true", help="not even PyCBC Live")
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "rpstream-sgnl-banks"))
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    print(harness.machine())
    with tempfile.TemporaryDirectory() as scratch:
        harness.write_frames(Path(scratch, "frames"), harness.noise(LAST + 16), 0, LAST + 16)
        results = {bank.name.partition(".")[0]: measure(bank, Path(scratch), options) for bank in options.banks}
    print()
    for bank, rates in results.items():
        ours = next(iter(rates.values()))
        print(bank + "".join(f"\n  {name:24}{rate:12,.0f}{ours / rate:8.1f}x" for name, rate in rates.items()))
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
