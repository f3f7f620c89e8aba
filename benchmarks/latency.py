"""Delay from a merger's sample time to its event at a subscriber, paced in real time.

    python benchmarks/latency.py FACTORS.h5 [--stride S] [--seconds N] [--lanes N] [--snr-threshold SNR] [--hazards]

At a 1 s stride, frames appear in a directory as their last sample is taken. Frame files cannot be shorter than their
names can say, so at shorter strides a paced replay releases the data a stride at a time. `--hazards` reports each
stride's lag through a loud glitch, a signal at SNR 100 and a refresh instead.
"""

import argparse
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from testbed import drifting, harness
from testbed.reference import chirp_like

from rpstream import Subscriber
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.strain.archive import Archive
from rpstream.io.strain.injected import Injected
from rpstream.noise.simulation import ColouredNoise

LEAD_IN = 40  # Seconds that are already there at the start.
PINNED = 'refresher = { psd = "aLIGOZeroDetHighPower", normalize = false, drift_threshold = 1.0 }\n'


def release_frames(staged: Path, frames: Path, origin: float) -> None:
    """`origin` is the Unix time of START."""
    for path in sorted(staged.iterdir(), key=lambda path: path.name.split("-")[2]):
        time.sleep(max(0, origin + int(path.name.split("-")[2]) + 1 - harness.START - time.time()))
        path.rename(frames / path.name)


def live_messages(folder: Path, factors: Path, strain: Archive, seconds: int, settings: str) -> list[dict]:
    """Each with `received`, in seconds after START."""
    harness.write_frames(folder / "frames", strain, 0, LEAD_IN)
    harness.write_frames(folder / "staged", strain, LEAD_IN, seconds)
    launched, origin, received = time.time(), None, []
    topics = ("status", "event", "triggers")
    with harness.daemon(folder, folder / "frames", factors, topics=topics, settings=settings) as running:
        for message in harness.messages(*running):
            now = message["stop_ns"] / 1e9 - harness.START if message["type"] == "status" else 0
            if launched and now and message["searched"]:
                print(f"searching {time.time() - launched:.1f} s after the daemon was started")
                launched = 0
            if origin:
                received.append(message | {"received": time.time() - origin})
            elif now > LEAD_IN - 1:
                origin = time.time() - LEAD_IN
                threading.Thread(target=release_frames, args=(folder / "staged", folder / "frames", origin)).start()
            if now > seconds - 1:
                return received
    raise AssertionError


def paced_messages(
    folder: Path, factors: Path, strain: Archive, seconds: int, stride: float, settings: str
) -> list[dict]:
    samples = Series(harness.START * 10**9, strain.sample_rate, strain.read(*strain.segments[0]))
    write_frame_file(folder / "strain.gwf", {harness.CHANNEL: samples})
    (folder / "pipeline.toml").write_text(settings)
    flags = ["--factors", factors, "--pipeline", folder / "pipeline.toml", "--stride", stride, "--paced"]
    flags += ["--start", harness.START + LEAD_IN - 10, "--publish", harness.endpoint(folder)]
    command = [*harness.RPSTREAM, "replay", *map(str, [folder / "strain.gwf", *flags])]
    with (
        Subscriber(harness.endpoint(folder), ["status", "event"]) as subscriber,
        subprocess.Popen(command, stdout=subprocess.DEVNULL),
    ):
        received = [message | {"received": time.time()} for message in subscriber]
    # A status's lag counts from the end of its data, which is 3/16 s after the span that it reports.
    origin = min(
        one["received"] - one["lag"] - (one["stop_ns"] / 1e9 - harness.START + 3 / 16)
        for one in received[: -2 * round(1 / stride)]
        if one.get("lag")
    )
    return [message | {"received": message["received"] - origin} for message in received]


def delays(folder: Path, factors: Path, seconds: int, stride: float, settings: str) -> None:
    loaded, rng = read_factors(factors), np.random.default_rng(0)
    times = np.arange(LEAD_IN + 5, seconds - 4, 2 + (5**0.5 - 1) / 2)  # The golden ratio spreads them over a stride.
    rows = rng.choice(np.flatnonzero(loaded.durations < LEAD_IN), len(times))
    chirps = [
        chirp_like(loaded.bank, row, harness.START * 10**9 + round(at * 1e9), 12, loaded.psd)
        for row, at in zip(rows, times, strict=True)
    ]
    strain, settings = Injected(harness.noise(seconds), chirps), settings + PINNED
    if stride == 1:
        messages = live_messages(folder, factors, strain, seconds, settings)
    else:
        messages = paced_messages(folder, factors, strain, seconds, stride, settings)
    events = [(m["end_time"] - harness.START + m["end_time_ns"] / 1e9, m) for m in messages if m["type"] == "event"]
    near = [[event for found, event in events if abs(found - at) < 0.1] for at in times]
    waits = [max(own, key=lambda e: e["snr"])["received"] - at for at, own in zip(times, near, strict=True) if own]
    median, slow = np.percentile(waits, [50, 99])
    print(f"{len(waits)} of {len(times)} found; delay: median {median:.3f} s, 99th percentile {slow:.3f} s")


def hazards(folder: Path, factors: Path, settings: str) -> None:
    loaded, seconds = read_factors(factors), 150
    row = int(np.argsort(loaded.durations)[len(loaded.bank) // 2])
    before = harness.noise(seconds)
    after = ColouredNoise(drifting.raised_below_60_hz(before.psd), before.start, before.stop, sample_rate=16384)
    strain = Injected(
        drifting.blended(before, after, lambda t: np.clip(t - 80, 0, 1)),
        [chirp_like(loaded.bank, row, (harness.START + 70) * 10**9 + 3 * 10**8, 100, loaded.psd)],
    )
    # The first is gated. The second is just too quiet for that, which makes it the harder one.
    glitches = drifting.Altered(
        strain, lambda t, x: x + drifting.glitch(t, 48.3, 1e-19) + drifting.glitch(t, 56.3, 5e-21)
    )
    messages = live_messages(folder, factors, glitches, seconds, f"{settings}refresher.psd_duration = 48")
    statuses = [message for message in messages if message["type"] == "status" and message["searched"]]
    spans = {"quiet": (41, 47), "gated glitch": (47, 53), "ungated glitch": (55, 66), "SNR 100": (68, 75)}
    parts = {name: [s for s in statuses if a < s["received"] < b] for name, (a, b) in spans.items()}
    parts["refresh"] = [s for s, last in zip(statuses[1:], statuses, strict=False) if last["refreshing"]]
    for name, part in parts.items():
        lag = max(s["received"] - (s["stop_ns"] / 1e9 - harness.START + 3 / 16) for s in part)
        counts = (sum(s[key] for s in part) for key in ("triggers", "triggers_dropped"))
        gates = sum(len(s["gates"]) for s in part)
        print(
            "{}: {} strides, worst lag {:.2f} s, {} gates, {} triggers, {} over the cap".format(
                name, len(part), lag, gates, *counts
            )
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("factors", type=Path)
    parser.add_argument("--stride", type=float, default=1, choices=[0.25, 0.5, 1])
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--hazards", action="store_true")
    parser.add_argument("--lanes", type=int, default=1)
    parser.add_argument("--snr-threshold", type=float, default=4.5)
    options = parser.parse_args()
    keys = f"lanes = {options.lanes}\nreconstructor.snr_threshold = {options.snr_threshold}\n"
    with tempfile.TemporaryDirectory() as scratch:
        if options.hazards:
            hazards(Path(scratch), options.factors, keys)
        else:
            delays(Path(scratch), options.factors, options.seconds, options.stride, keys)
