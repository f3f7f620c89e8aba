"""Two detectors and their coincidence in real time, on simulated 1 s frames at 16 kHz.

    python benchmarks/live_network.py hazards FACTORS.h5 [SECONDS]   pipelines/all-sky.toml, through trouble
    python benchmarks/live_network.py uploads FACTORS.h5 [SECONDS]   from merger to upload, at a stand-in GraceDB

The hazards are two glitches, a neutron-star merger of SNR 100 in each detector, and in both at once a fourfold rise of
the PSD below 60 Hz.
"""

import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np
from latency import release_frames
from testbed import drifting, harness
from testbed.gracedb_stand_in import StandIn
from testbed.reference import chirp_like

from rpstream import Subscriber
from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.strain.archive import Archive
from rpstream.io.strain.injected import Injected
from rpstream.noise.simulation import ColouredNoise

PIPELINES = Path(__file__).parents[1] / "pipelines"
IFOS, LEAD_IN = ("H1", "L1"), 8


def run(folder: Path, pipeline: str, factors: Path, strains: list[Archive], seconds: int) -> Iterator[dict]:
    """Statuses and candidates, with `received` in seconds after START, `origin` as Unix time, and the costs so far."""
    for strain in strains:
        harness.write_frames(folder / "frames", strain, 0, LEAD_IN)
        harness.write_frames(folder / "staged", strain, LEAD_IN, seconds + 1)
    for ifo in IFOS:
        pipeline = pipeline.replace(f"[detectors.{ifo}]", f'[detectors.{ifo}]\noutput.publish = "ipc://{folder}/{ifo}"')
    (folder / "pipeline.toml").write_text(pipeline.replace("source = { ", "source = { timeout = 3600, "))
    command = [*harness.RPSTREAM, "run", "pipeline.toml", "--factors", factors, "--publish", harness.endpoint(folder)]
    launched, origin = time.time(), None
    with (
        Subscriber(harness.endpoint(folder), ["status", "candidate"]) as subscriber,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process,
        ExitStack() as stack,
    ):
        detectors = [stack.enter_context(Subscriber(f"ipc://{folder}/{ifo}", ["status"])) for ifo in IFOS]
        try:
            for message in harness.messages(process, subscriber):
                now = message["stop_ns"] / 1e9 - harness.START if message["type"] == "status" else 0
                if origin:
                    received, costs = time.time() - origin, {}
                    with suppress(OSError, IndexError):  # A process may end while it is being looked at.
                        cpu = harness.cpu_by_thread(process.pid)["all"]
                        costs = {"memory": harness.memory(process.pid, "VmRSS"), "cpu": cpu}
                    yield message | costs | {"received": received, "origin": origin}
                    for detector in detectors:
                        while status := detector.receive(0):
                            yield status | {"type": "detector status", "received": received, "origin": origin}
                elif now > LEAD_IN - 1 and all(one["state"] == "searching" for one in message["detectors"].values()):
                    print(f"both are searching {time.time() - launched:.0f} s after the start", flush=True)
                    origin = time.time() + 5 - LEAD_IN
                    paths = folder / "staged", folder / "frames"
                    threading.Thread(target=release_frames, args=(*paths, origin), daemon=True).start()
                if now >= seconds:
                    return
        finally:
            process.send_signal(signal.SIGTERM)


def hazards(folder: Path, factors: Path, seconds: int = 1800 + LEAD_IN) -> None:
    glitch_at, merger_at, change_at = 0.06 * seconds, round(0.2 * seconds) + 0.3, 0.3 * seconds
    strains = []
    for seed, ifo in enumerate(IFOS):
        before = harness.noise(seconds + 1, seed=seed, ifo=ifo)
        after = ColouredNoise(drifting.raised_below_60_hz(before.psd), before.start, before.stop, ifo, 16384, seed)
        merger = Chirp(harness.START * 10**9 + round(merger_at * 1e9), 1.45, 1.3, 100, before.psd, 15)
        strains.append(Injected(drifting.blended(before, after, lambda t: np.clip(t - change_at, 0, 1)), [merger]))
    strains[0] = drifting.Altered(
        strains[0], lambda t, x: x + drifting.glitch(t, glitch_at, 1e-19) + drifting.glitch(t, glitch_at + 10, 5e-21)
    )
    messages = list(run(folder, (PIPELINES / "all-sky.toml").read_text(), factors, strains, seconds))
    statuses = [one for one in messages if one["type"] == "status" and one["stop_ns"] > one["start_ns"]]
    total = (statuses[-1]["stop_ns"] - statuses[0]["start_ns"]) / 1e9
    searched = sum(stop - start for one in statuses for start, stop in one["searched"]) / 1e9
    alone = sum(len(one["observing"]) < len(IFOS) for one in statuses)
    first, *_, last = measured = [one for one in statuses if "cpu" in one]
    print(f"{searched:g} of {total:g} s searched; {alone} statuses have one detector only")
    print(f"gaps: { {reason for one in statuses for _, _, reason in one['gaps']} }")
    print(f"alarms: { {alarm for one in statuses for alarm in one['alarms']} }")
    cores = (last["cpu"] - first["cpu"]) / (last["received"] - first["received"])
    print(f"{cores:.2f} cores without the refreshes, and at most {max(one['memory'] for one in measured):.1f} GB")
    for ifo in IFOS:
        own = (one for one in messages if one["type"] == "detector status" and one["ifo"] == ifo)
        runs = [list(run) for is_refreshing, run in groupby(own, itemgetter("refreshing")) if is_refreshing]
        print(f"{ifo}'s refreshes took", [round(run[-1]["received"] - run[0]["received"]) for run in runs], "s")
    spans = {
        "all": (0, seconds + 60),
        "glitches": (glitch_at, glitch_at + 40),
        "merger": (merger_at - 60, merger_at + 20),
        "refreshes": (change_at, change_at + 600),
    }
    for name, (start, stop) in spans.items():
        # A status's data end 3/16 s after the span that it reports.
        lags = [
            one["received"] - (one["stop_ns"] / 1e9 - harness.START + 3 / 16)
            for one in statuses
            if start < one["received"] < stop
        ]
        print(f"lag of the network, {name}: median {np.median(lags):.2f} s, most {max(lags):.2f} s")
    for one in messages:
        if one["type"] == "candidate":
            at = one["end_time"] - harness.START + one["end_time_ns"] / 1e9
            print(
                f"candidate {at - merger_at:+.2f} s from the merger, received at {one['received'] - merger_at:+.2f} s: "
                f"SNR {one['snr']:.1f} in {'+'.join(one['ifos'])}, FAR {one['far']:.1e} Hz"
            )


def uploads(folder: Path, factors: Path, seconds: int = 240) -> None:
    loaded, rng = read_factors(factors), np.random.default_rng(0)
    times = np.arange(60, seconds - 4, 5 + (5**0.5 - 1) / 2)  # The golden ratio spreads them over a stride.
    rows = rng.choice(np.flatnonzero(loaded.durations < 50), len(times))
    chirps = [
        chirp_like(loaded.bank, row, harness.START * 10**9 + round(at * 1e9), 12, loaded.psd)
        for row, at in zip(rows, times, strict=True)
    ]
    strains = [Injected(harness.noise(seconds + 1, seed=seed, ifo=ifo), chirps) for seed, ifo in enumerate(IFOS)]
    with closing(StandIn().start()) as server:
        pipeline = (PIPELINES / "network-played.toml").read_text()
        pipeline += f'[alerts]\nserver = "{server.url}"\npipeline = "pycbc"\nmax_per_minute = 100\n'
        *_, last = run(folder, pipeline, factors, strains, seconds)
    stored = [(one["public"]["gpstime"] - harness.START, one["received"] - last["origin"]) for one in server.events]
    near = [[received - at for found, received in stored if abs(found - at) < 0.1] for at in times]
    waits = [min(own) for own in near if own]
    print(f"{len(waits)} of {len(times)} uploaded; delay: median {np.median(waits):.2f} s, most {max(waits):.2f} s")


if __name__ == "__main__":
    modes = {"hazards": hazards, "uploads": uploads}
    if len(sys.argv) < 3 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        modes[sys.argv[1]](Path(scratch), Path(sys.argv[2]).resolve(), *map(int, sys.argv[3:]))
