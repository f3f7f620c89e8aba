"""How the daemon grows with the bank and with cores, and a replay with its length and its workers.

python benchmarks/scaling.py size FACTORS.h5 COUNT...  cost and memory for shares of the bank
python benchmarks/scaling.py cores FACTORS.h5       one lane on one core, against two on two
python benchmarks/scaling.py refresh FACTORS.h5     CPU time of one refresh
python benchmarks/scaling.py remote FACTORS.h5      a daemon's start and memory, alone and with two remote lanes
python benchmarks/scaling.py replay FACTORS.h5      a replay, and one ten times as long
python benchmarks/scaling.py dask FACTORS.h5 SECONDS STRETCH  a replay on one Dask worker, and on two
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from testbed import drifting, harness
from throughput import LAST, time_chain

from rpstream.bank.templates import Bank
from rpstream.factors.fitting import Usage, fit_factors
from rpstream.factors.model import Factors, Group
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.whitening import WhiteningFilter

LANES_AT = "tcp://127.0.0.1:6000"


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


def cores(folder: Path, factors: Path) -> None:
    harness.write_frames(folder / "frames", harness.noise(LAST + 16), 0, LAST + 16)
    for _ in range(3):
        with harness.on_one_core():
            one = time_chain(folder, folder / "frames", factors)["wall"]
        two = time_chain(folder, folder / "frames", factors, "--lanes", "2")["wall"]
        print(f"{one * 1e3:.0f} ms a second on one core, {two * 1e3:.0f} on two: {one / two:.2f} times", flush=True)


def refresh(_: Path, path: Path) -> None:
    factors = read_factors(path)
    whitening = WhiteningFilter(Conditioning(16384, factors.f_low), drifting.raised_below_60_hz(factors.psd))
    began = time.process_time()
    fit = fit_factors(factors, whitening, Usage(1.0))
    print(f"{time.process_time() - began:.1f} s; {fit.refactorized} of {len(factors.groups)} groups factorized again")


def remote(folder: Path, factors: Path) -> None:
    """The lanes are processes on this machine. Memory is what is resident once the search is under way."""
    harness.write_frames(folder / "frames", harness.noise(LAST + 16), 0, LAST + 16)
    for count in 0, 2:
        settings = f'source.max_lag = inf\nrefresher.psd = "{harness.CURVE}"\nreconstructor.snr_threshold = 5.5\n'
        settings += f'lanes = 2\nremote = {{ lanes = 2, listen = "{LANES_AT}" }}' if count else ""
        (own := folder / str(count)).mkdir()
        with ExitStack() as stack:
            lanes = []
            for number in range(1, count + 1):
                command = [*harness.RPSTREAM, "lane", LANES_AT, "--number", str(number)]
                lanes.append(stack.enter_context(subprocess.Popen(command)))
                stack.callback(lanes[-1].terminate)
            began = time.monotonic()
            running = stack.enter_context(harness.daemon(own, folder / "frames", factors, settings=settings))
            searched = (one for one in harness.messages(*running) if one.get("searched") and not one["blind"])
            next(searched)
            started = time.monotonic() - began
            next(one for one in searched if one["stop_ns"] / 1e9 - harness.START > LAST)
            sizes = ", ".join(f"{harness.memory(one.pid, 'VmRSS'):.2f}" for one in (running[0], *lanes))
            print(f"{count} remote lanes: searching after {started:.0f} s; the daemon and its lanes have {sizes} GB")


def replay(folder: Path, factors: Path) -> None:
    for seconds in (1000, 10_000):
        harness.write_frames(frames := folder / str(seconds), harness.noise(seconds, 1024), 0, seconds)
        command = [*harness.RPSTREAM, "replay", frames, "--factors", factors, "-o", folder / "triggers.h5"]
        began = time.monotonic()
        process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        print(f"{seconds} s of frames: {time.monotonic() - began:.1f} s, {usage.ru_maxrss / 1e6:.3f} GB", flush=True)


def dask(folder: Path, factors: Path, seconds: str, stretch: str) -> None:
    """Of 4 kHz frames of 64 s. The scheduler runs in this process."""
    from distributed import Client, LocalCluster

    noise, walls = harness.noise(int(seconds), 4096), {}
    for start in range(harness.START, harness.START + int(seconds), 64):
        strain = Series(start * 10**9, 4096, noise.read(start * 4096, (start + 64) * 4096))
        write_frame_file(folder / f"H-H1_TEST-{start}-64.gwf", {harness.CHANNEL: strain})
    for count in 1, 2:
        with LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
            command = [*harness.RPSTREAM, "replay", folder / "*.gwf", "--factors", factors, "--stretch", stretch]
            command += ["--stride", 4, "--snr-threshold", 5, "-o", folder / "triggers.h5"]
            with Client(cluster) as client:
                # A worker's threads would otherwise spread over both cores.
                for core, worker in zip(sorted(os.sched_getaffinity(0)), client.nthreads(), strict=False):
                    client.run(_pin, core, workers=[worker])
                began, before, own = time.monotonic(), sum(client.run(time.process_time).values()), time.process_time()
                command += ["--scheduler", cluster.scheduler_address]
                process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
                _, status, usage = os.wait4(process.pid, 0)
                assert status == 0
                walls[count], work = time.monotonic() - began, sum(client.run(time.process_time).values()) - before
        head, scheduler = usage.ru_utime + usage.ru_stime, time.process_time() - own
        total = head + scheduler + work
        print(
            f"{count} workers: {walls[count]:.0f} s; {total / int(seconds) * 1e3:.1f} ms of CPU a second of data, "
            f"{head / total:.1%} in the command and {scheduler / total:.1%} in the scheduler",
            flush=True,
        )
    print(f"two are {walls[1] / walls[2]:.2f} times as fast as one")


def _pin(core: int) -> None:
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (size, cores, refresh, remote, replay, dask)}
    if len(sys.argv) < 3 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        modes[sys.argv[1]](Path(scratch), Path(sys.argv[2]), *sys.argv[3:])
