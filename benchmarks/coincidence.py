"""The CPU cost of coincidence beside that of filtering, and its memory with one detector down for a day.

python benchmarks/coincidence.py FACTORS.h5 [cost | memory]
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from testbed.harness import CURVE, machine, memory, noise

from rpstream.coincidence.network import Network
from rpstream.factors.model import Factors
from rpstream.io.banks.factor_file import read_factors
from rpstream.pipeline.network.replay import with_candidates
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Coincidence, Refresher, Settings

IFOS = ("H1", "L1")
RECORDED = 200  # seconds
WARM_UP = 140  # By then the slides have their full length.


def recorded(factors: Factors, ifo: str, seconds: int) -> tuple[list[dict], list[float]]:
    """A chain's messages, and the process's CPU time at each of its strides."""
    settings, messages, clock = Settings(refresher=Refresher(psd=CURVE)), [], []
    for message in messages_of(replay_nodes(settings, factors, noise(seconds, 2048, ifo=ifo))):
        messages.append(message)
        clock += [time.process_time()] * (message["type"] == "status")
    return messages, clock


def looped(messages: list[dict], first: int, last: int, seconds: int) -> Iterator[dict]:
    """The strides from `first` to `last`, over and over as time goes on."""
    ends = [number + 1 for number, message in enumerate(messages) if message["type"] == "status"]
    yield from messages[: ends[first]]
    for lap in range(seconds // (last - first)):
        shift = lap * (last - first) * 10**9
        for message in messages[ends[first] : ends[last]]:
            moved = {name: message[name] + shift for name in ("start_ns", "stop_ns", "time_ns") if name in message}
            searched = [[start + shift, stop + shift] for start, stop in message.get("searched", [])]
            yield message | moved | {"searched": searched}


def live_network(factors: Factors) -> Network:
    emitter = Settings().emitter
    return Network(factors, IFOS, Coincidence().max_far, Coincidence().loud_snr, emitter.cluster_window, emitter.hold)


def cost(factors: Factors) -> None:
    runs = {ifo: recorded(factors, ifo, RECORDED) for ifo in IFOS}
    filtering = sum(clock[-20] - clock[20] for _, clock in runs.values()) / (len(runs["H1"][1]) - 40)
    clock, triggers = [], 0
    for message in with_candidates(live_network(factors), {ifo: iter(run[0]) for ifo, run in runs.items()}):
        clock += [time.process_time()] * (message["type"] == "status" and message["ifo"] == "H1")
        triggers += len(message["snr"]) if message["type"] == "triggers" else 0
    own = (clock[WARM_UP + 56] - clock[WARM_UP]) / 56
    print(f"{triggers / RECORDED:.0f} triggers a second; CPU for each second of both detectors' data:")
    print(f"filtering {1000 * filtering:.1f} ms, coincidence {1000 * own:.1f} ms, {own / filtering:.1%}")


def one_detector_down(factors: Factors, seconds: int = 86400) -> None:
    """L1 stops after a minute, while H1's recorded triggers go round."""
    streams = {"H1": looped(recorded(factors, "H1", 70)[0], 4, 68, seconds), "L1": iter(recorded(factors, "L1", 60)[0])}
    strides = 0
    for message in with_candidates(live_network(factors), streams):
        strides += message["type"] == "status"
        if message["type"] == "status" and strides % 14400 == 3600:
            print(f"hour {strides // 3600}: {1000 * memory(os.getpid(), 'VmRSS'):.0f} MB", flush=True)
    print(f"hour {strides / 3600:.0f}: {1000 * memory(os.getpid(), 'VmRSS'):.0f} MB")


if __name__ == "__main__":
    print(machine())
    {"cost": cost, "memory": one_detector_down}[(sys.argv[2:] or ["cost"])[0]](read_factors(Path(sys.argv[1])))
