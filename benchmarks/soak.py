"""A day of troubled data through the daemon, as fast as it goes: python benchmarks/soak.py FACTORS.h5 [HOURS]

The frames are 16 s long. The spectrum flips every ten minutes, and there are glitches, NaNs and missing frames.
"""

import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from testbed import drifting, harness

from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.noise.simulation import ColouredNoise

RATE, FRAME, FLIP, AHEAD = 1024, 16, 600, 640
SETTINGS = "source = { max_lag = inf, patience = 0, timeout = 600 }"


def troubled(seconds: int) -> drifting.Altered:
    steady = harness.noise(seconds, RATE)
    raised = ColouredNoise(drifting.raised_below_60_hz(steady.psd), steady.start, steady.stop, sample_rate=RATE)
    flipping = drifting.blended(steady, raised, lambda t: np.clip(0.5 - 100 * np.sin(np.pi * (t + 1) / FLIP), 0, 1))
    return drifting.Altered(
        flipping, lambda t, x: np.where(t % 997 > 994.5, np.nan, x + drifting.glitch(t % 311, 150.3, 1e-19))
    )


def write_frames(directory: Path, strain: drifting.Altered, first: int, last: int) -> None:
    pieces = strain.read((harness.START + first) * RATE, (harness.START + last) * RATE).reshape(-1, FRAME * RATE)
    for second, samples in zip(range(first, last, FRAME), pieces, strict=True):
        if second // FRAME % 101 != 50:
            series = Series((harness.START + second) * 10**9, RATE, samples)
            write_frame_file(directory / f"H-H1_soak-{harness.START + second}-{FRAME}.gwf", {harness.CHANNEL: series})


def main(factors: Path, hours: int, folder: Path) -> bool:
    seconds, frames = hours * 3600, folder / "frames"
    frames.mkdir()
    strain, written, reached = troubled(seconds + 2 * AHEAD), 0, harness.START * 10**9
    totals: Counter[str] = Counter()
    memory, unaccounted = [], 0
    with harness.daemon(folder, frames, factors, settings=SETTINGS) as running:
        for status in harness.messages(*running):
            if status["type"] != "status":
                continue
            for start, stop, *reason in sorted(status["searched"] + status["gaps"]):
                unaccounted += abs(start - reached)
                reached = stop
                totals[reason[0] if reason else "searched"] += (stop - start) / 1e9
            totals["gates (number)"] += len(status["gates"])
            now = reached / 1e9 - harness.START
            if now >= 600 * (len(memory) + 1):
                memory.append(harness.memory(running[0].pid, "VmRSS"))
                for old in sorted(frames.iterdir())[: -2 * AHEAD // FRAME]:
                    old.unlink()
                for day in sorted((folder / "records" / "triggers").iterdir())[:-1]:
                    shutil.rmtree(day)
            if now >= seconds:
                break
            # A batch is small enough that the subscriber's queue never overflows meanwhile.
            if written < now + 128:
                write_frames(frames, strain, written, written + 64)
                written += 64
    settled = np.array(memory[5:])
    print(f"{hours} h, {status['factor_epoch']} refreshes, {unaccounted / 1e9:g} s unaccounted for")
    print(", ".join(f"{name}: {value:g}" for name, value in totals.items()))
    print(f"memory after the first hour: {settled[0]:.3f} GB, then {settled.min():.3f} to {settled.max():.3f} GB")
    return not unaccounted and np.abs(settled / settled[0] - 1).max() <= 0.05


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 24, Path(scratch)))
