"""How the daemon grows with the bank and with cores, and a large bank in real time.

python benchmarks/scaling.py join OUTPUT COUNT BANK...
python benchmarks/scaling.py size FACTORS.h5 COUNT...  cost and memory for shares of the bank
python benchmarks/scaling.py cores FACTORS.h5       one lane on one core, against two on two
python benchmarks/scaling.py live FACTORS.h5        ten minutes in real time, through a refresh
python benchmarks/scaling.py refresh FACTORS.h5     CPU time of one refresh
python benchmarks/scaling.py replay FACTORS.h5      a replay, and one ten times as long
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import drifting
import harness
import numpy as np
from latency import release_frames
from throughput import LAST, time_chain

from rpstream.bank.templates import Bank
from rpstream.factors.fitting import fit_factors
from rpstream.factors.model import Factors, Group
from rpstream.io.banks import read_bank, write_bank
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.simulation import ColouredNoise
from rpstream.noise.whitening import WhiteningFilter


def share_of(factors: Factors, count: int) -> tuple[Bank, list[Group]]:
    """Whole groups, evenly spread, so that the share is as dense as the bank."""
    picks = np.linspace(0, len(factors.groups) - 1, round(len(factors.groups) * count / len(factors.bank)))
    groups = [factors.groups[pick] for pick in picks.astype(int)]
    rows = np.sort(np.concatenate([group.template_ids for group in groups]))
    return factors.bank[rows], [replace(one, template_ids=np.searchsorted(rows, one.template_ids)) for one in groups]


def size(folder: Path, path: Path, *counts: str) -> None:
    factors = read_factors(path)
    harness.write_frames(folder / "frames", harness.noise(LAST + 16), 0, LAST + 16)
    for bank, groups in (share_of(factors, int(count)) for count in counts):
        write_factors(folder / "factors.h5", bank, factors.psd, factors.recipe, groups)
        count = len(bank)
        with harness.on_one_core():
            result = time_chain(folder, folder / "frames", folder / "factors.h5")
        cost, memory = result["costs"]["all"] / count * 1e6, result["memory"] / count * 1e6
        print(f"{count}: {cost:.2f} µs a second and {memory:.1f} kB for each template", flush=True)


def join(_: Path, output: Path, count: str, *paths: str) -> None:
    """A random `count` of the distinct templates in several banks."""
    banks = [read_bank(Path(path)) for path in paths]
    rows = np.vstack([np.c_[bank.mass1, bank.mass2, bank.spin1z, bank.spin2z, bank.f_lower] for bank in banks])
    chosen = np.random.default_rng(0).choice(np.unique(rows, axis=0), int(count), replace=False)
    write_bank(output, Bank.of(*chosen.T), {})


def cores(folder: Path, factors: Path) -> None:
    harness.write_frames(folder / "frames", harness.noise(LAST + 16), 0, LAST + 16)
    for _ in range(3):
        with harness.on_one_core():
            one = time_chain(folder, folder / "frames", factors)["wall"]
        two = time_chain(folder, folder / "frames", factors, "--lanes", "2")["wall"]
        print(f"{one * 1e3:.0f} ms a second on one core, {two * 1e3:.0f} on two: {one / two:.2f} times", flush=True)


def live(folder: Path, factors: Path, seconds: int = 600) -> None:
    lead_in = 4
    before = harness.noise(lead_in + seconds)
    after = ColouredNoise(drifting.raised_below_60_hz(before.psd), before.start, before.stop, sample_rate=16384)
    strain = drifting.blended(before, after, lambda t: np.clip(t - 60, 0, 1))
    harness.write_frames(folder / "frames", strain, 0, lead_in)
    harness.write_frames(folder / "staged", strain, lead_in, lead_in + seconds)
    flags, launched, origin, statuses = ("--lanes", "2", "--psd", harness.CURVE), time.time(), None, []
    topics, settings = ("status", "triggers", "event"), "source.timeout = 3600"
    with harness.daemon(folder, folder / "frames", factors, *flags, topics=topics, settings=settings) as running:
        for message in harness.messages(*running):
            now = message["stop_ns"] / 1e9 - harness.START if message["type"] == "status" else 0
            if origin and now and message["searched"]:
                statuses.append(message)
            elif not origin and now > lead_in - 1:
                print(f"searching after {time.time() - launched:.0f} s", flush=True)
                origin, cpu = time.time() - lead_in, harness.cpu_by_thread(running[0].pid)["all"]
                threading.Thread(target=release_frames, args=(folder / "staged", folder / "frames", origin)).start()
            if now > lead_in + seconds - 1:
                break
        cpu, memory = harness.cpu_by_thread(running[0].pid)["all"] - cpu, harness.memory(running[0].pid)
    lags = np.array([status["lag"] for status in statuses])
    refreshing = sum(status["refreshing"] for status in statuses)
    print(f"{len(statuses)} of {seconds} s searched on {cpu / seconds:.2f} cores, in {memory:.1f} GB at most")
    print(f"{statuses[-1]['factor_epoch']} refreshes, {refreshing} s spent refreshing")
    print(f"lag: median {np.median(lags):.2f} s, most {lags.max():.2f} s, last {lags[-1]:.2f} s")


def refresh(_: Path, path: Path) -> None:
    factors = read_factors(path)
    whitening = WhiteningFilter(Conditioning(16384, factors.f_low), drifting.raised_below_60_hz(factors.psd))
    began = time.process_time()
    fit = fit_factors(factors, whitening, 1.0)
    print(f"{time.process_time() - began:.1f} s; {fit.refactorized} of {len(factors.groups)} groups factorized again")


def replay(folder: Path, factors: Path) -> None:
    for seconds in (1000, 10_000):
        harness.write_frames(frames := folder / str(seconds), harness.noise(seconds, 1024), 0, seconds)
        command = [*harness.RPSTREAM, "replay", frames, "--factors", factors, "-o", folder / "triggers.h5"]
        began = time.monotonic()
        process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        print(f"{seconds} s of frames: {time.monotonic() - began:.1f} s, {usage.ru_maxrss / 1e6:.3f} GB", flush=True)


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (join, size, cores, live, refresh, replay)}
    if len(sys.argv) < 3 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        modes[sys.argv[1]](Path(scratch), Path(sys.argv[2]), *sys.argv[3:])
