"""Templates in real time per core: the whole daemon beside its peers, on the same banks, in one run.

    python benchmarks/throughput.py BANK... [--peers PYTHON] [--plot FILE.png]

A BANK that ends in .h5 is a factor file. rpstream is timed from reading 16 kHz frames to publishing and saving
triggers, in steady state. Each peer is timed on its filter and peak finder alone, with whitened data and the 500
templates in the middle of the bank by chirp mass. Everything runs on one core, and the rounds are interleaved.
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
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import kernels
import numpy as np
from testbed import accuracy, harness

from rpstream.bank.waveforms import chirp_times
from rpstream.io.banks import write_bank
from rpstream.io.banks.factor_file import read_factors

PEERS = Path(__file__).parent / "peers"
FIRST, LAST = 56, 184  # The seconds timed. The PSD is ready at 34.


def time_chain(folder: Path, frames: Path, factors: Path, *flags: str) -> dict:
    """CPU seconds for each second of data, by thread; wall seconds likewise; and the peak memory."""
    topics = ("status", "triggers", "event")
    with (
        tempfile.TemporaryDirectory(dir=folder) as scratch,
        harness.daemon(
            Path(scratch), frames, factors, *flags, topics=topics, settings="source.max_lag = inf"
        ) as running,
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


def peer_commands(factors: Path, folder: Path, python: str | None, cache: Path) -> dict[str, list]:
    bank = read_factors(factors).bank
    # PyCBC Live takes two orientations of one binary for one template, and refuses the bank.
    _, distinct = np.unique(np.c_[bank.mass1, bank.mass2, bank.spin1z, bank.spin2z], axis=0, return_index=True)
    order = distinct[np.argsort(bank.chirp_mass[distinct])]

    def middle(count: int) -> np.ndarray:
        return order[max(0, (len(order) - count) // 2) :][:count]

    def saved(rows: np.ndarray) -> Path:
        write_bank(path := folder / f"{factors.stem}-{len(rows)}.hdf", bank[rows], {})
        return path

    # PyCBC's cost for a template does not depend on how many there are, and making long ones is slow.
    few, duration = saved(middle(500)[::8]), chirp_times(bank)[middle(500)].max()
    commands = {f"PyCBC Live, {chunk} s": [sys.executable, PEERS / "time_pycbc.py", few, chunk] for chunk in (1, 8)}
    if python:
        commands["SGNL"] = [python, PEERS / "time_sgnl.py", saved(middle(500)), cache]
        commands["matchedfilter"] = [python, PEERS / "time_matchedfilter.py", duration]
    return commands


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
    peers = {} if options.no_peers else peer_commands(factors, folder, options.peers, options.cache)
    rates, threshold = defaultdict(list), ("--snr-threshold", str(options.snr_threshold))
    with harness.on_one_core():
        for _ in range(options.rounds):
            result = time_chain(folder, folder / "frames", factors, "--stride", str(options.stride), *threshold)
            total = result["costs"].pop("all")
            rates["rpstream"].append(templates / total)
            shares = ", ".join(
                f"{name} {cost / total:.0%}" for name, cost in result["costs"].items() if cost > total / 200
            )
            print(f"  rpstream: {templates / total:,.0f} in {result['memory']:.2f} GB ({shares})", flush=True)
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
        print(
            bank
            + "".join(f"\n  {name:16}{rate:12,.0f}{rates['rpstream'] / rate:8.1f}x" for name, rate in rates.items())
        )
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
