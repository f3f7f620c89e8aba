"""A three-detector network under seeded faults, on data that come as fast as it can take them.

    python benchmarks/faults.py [--hours 24] [--seed 0] [--keep FOLDER] [--fault NAME]...

It exits 1 if an injection is lost in silence or found twice, if a candidate has no coinc file, or if there are more
false candidates than their false-alarm rates allow. A sound search fails that last test in one run of a hundred.
"""

import argparse
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from fault_kinds import FATAL, SURVIVED
from fault_scene import FRAME, IFOS, Instrument, Scene, Service
from igwn_segments import segment, segmentlist
from scipy import stats
from testbed.harness import CURVE, RPSTREAM, START, factorize, machine, memory, noise

from rpstream import Subscriber
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected
from rpstream.noise.curves import design_curve
from rpstream.stream.connections import allow_all_descriptors

RATE, SNR = 1024, 20
BETWEEN_FAULTS, BETWEEN_INJECTIONS = 384, 192  # seconds
WITHOUT_RESTARTS = 1 / 6  # The last share of the run, over which memory is compared.
FRAMES_AHEAD, NETWORK_BEHIND = 6, 400
DAY = 86400
FARS = (1e-3, 1 / 3600, 1 / DAY, 1 / (365 * DAY))  # Hz, at which false candidates are counted
CHANCE = 0.01  # that a sound search has too many at any of them

# The waits are in seconds of the clock, so they are shortened with it.
PIPELINE = f"""
factors = "factors.h5"
stride = 4.0
refresher.psd = "{CURVE}"
source = {{ timeout = 5, patience = 0.1, max_lag = 300 }}
coincidence.patience = 0.5
[output]
directory = "out"
publish = "ipc://network.socket"
wait_for_subscribers = 1
hung_after = 4
keep_days = 0.05
""" + "".join(
    f'[detectors.{ifo}]\nsource = {{ frames = "{ifo}", channel = "{ifo}:STRAIN" }}\n'
    f'output.publish = "ipc://{ifo}.socket"\n'
    for ifo in IFOS
)


class Observer:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        sockets = {name: f"{name}.socket" for name in ("network", *IFOS)}
        self._subscribers = {
            name: stack.enter_context(Subscriber(f"ipc://{folder}/{path}", ("candidate", "status"), follow=True))
            for name, path in sockets.items()
        }
        self.reached = dict.fromkeys(sockets, 0.0)
        self.gaps = {name: segmentlist() for name in sockets}
        self.searched = {name: segmentlist() for name in sockets}
        self.candidates: list[dict[str, Any]] = []
        self.alarms: set[str] = set()

    def listen(self) -> None:
        for name, subscriber in self._subscribers.items():
            while message := subscriber.receive(0):
                if message["type"] == "candidate":
                    self.candidates.append(message | {"detectors": None})
                elif message["type"] == "status" and message["stop_ns"]:
                    self.reached[name] = message["stop_ns"] / 1e9 - START
                    self.gaps[name] |= _seconds(message["gaps"])
                    self.searched[name] |= _seconds(message["searched"])
                    self.alarms |= {alarm[:4] + alarm[4:].partition(":")[0] for alarm in message["alarms"]}


def _seconds(spans: list[list[Any]]) -> segmentlist:
    return segmentlist(segment(*((time_ns - START * 10**9) / 1e9 for time_ns in span[:2])) for span in spans).coalesce()


def wait_for_search(scene: Scene, observer: Observer, frames_ahead: int, network_behind: float) -> None:
    deadline = time.monotonic() + 180
    wanted = {
        one.archive.ifo: one.written[-frames_ahead] for one in scene.instruments if len(one.written) >= frames_ahead
    }
    wanted["network"] = max(wanted.values(), default=0) - network_behind
    observer.listen()
    while not scene.service.is_disturbed and any(observer.reached[name] < second for name, second in wanted.items()):
        if scene.service.process.poll() is not None or time.monotonic() > deadline:
            sys.exit(f"the search has stopped by itself at second {scene.second}: {observer.reached}")
        time.sleep(0.02)
        observer.listen()


def play(scene: Scene, observer: Observer, seconds: int, chosen: list[str]) -> tuple[Counter[str], list[float]]:
    """Returns the faults made, and the memory used after the last restart. Each begins just before an injection.

    The `chosen` faults come first, and the rest are drawn.
    """
    made, sizes, ends = Counter[str](), [], 0
    fault: Iterator[int] = iter(())
    for scene.second in range(0, seconds, FRAME):
        may_restart = scene.second < seconds * (1 - WITHOUT_RESTARTS)
        if scene.second % BETWEEN_FAULTS == BETWEEN_INJECTIONS and scene.second < seconds - BETWEEN_FAULTS:
            kinds = SURVIVED | (FATAL if may_restart else {})
            made[name := chosen.pop(0) if chosen else str(scene.rng.choice(list(kinds)))] += 1
            fault, ends = (SURVIVED | FATAL)[name](scene), 0
            print(f"{scene.second}: {name}", file=sys.stderr, flush=True)
        if scene.second >= ends:
            ends = scene.second + next(fault, 0)
        for instrument in scene.instruments:
            instrument.step(scene.second)
        wait_for_search(scene, observer, FRAMES_AHEAD, NETWORK_BEHIND)
        if scene.second % BETWEEN_FAULTS == 0 and not may_restart:
            sizes.append(memory(scene.service.process.pid, "VmRSS"))
    wait_for_search(scene, observer, 1, 0)
    return made, sizes


def agree_with_their_rates(fars: list[float], seconds: float) -> bool:
    """The number with a FAR up to f is Poisson, with a mean of at most f times the time searched.

    Only an excess fails, since a FAR beyond the background is an upper limit.
    """
    chances = []
    for far in FARS:
        count, mean = sum(one <= far for one in fars), far * seconds
        chances.append(stats.poisson.sf(count - 1, mean))
        print(f"  FAR up to {far:.1e} Hz: {count}, against {mean:.3g} expected; p = {chances[-1]:.2g}")
    return min(chances) > CHANCE / len(FARS)


def judge(observer: Observer, injections: np.ndarray, seconds: int) -> bool:
    replaced = {one["replaces"] for one in observer.candidates}
    standing = [one for one in observer.candidates if one["id"] not in replaced]
    times = np.array([one["end_time"] - START + one["end_time_ns"] / 1e9 for one in standing])
    near = np.abs(times[:, None] - injections) < 0.5
    counts, unsearched = near.sum(axis=0), np.array([one in observer.gaps["network"] for one in injections])
    silent, repeated = injections[(counts == 0) & ~unsearched], injections[counts > 1]
    false = [one for one, is_true in zip(standing, near.any(axis=1), strict=True) if not is_true]
    excused = np.sum((counts == 0) & unsearched)
    print(f"{len(injections)} injections: {np.sum(counts == 1)} found once, {excused} in declared gaps")
    print(f"lost in silence: {silent.round(1).tolist()}; found twice: {repeated.round(1).tolist()}")
    print(f"{len(replaced - {None})} replacements; {len(false)} false candidates")
    are_few = agree_with_their_rates([one["far"] for one in false], abs(observer.searched["network"]))
    for one in sorted(false, key=lambda one: one["far"])[:3]:
        print(f"  {one['id']}: SNR {one['snr']:.1f}, {one['far'] * DAY:.2g} a day")
    print(
        "time lost:", ", ".join(f"{name} {1 - abs(spans) / seconds:.2%}" for name, spans in observer.searched.items())
    )
    print(
        f"never reported by the network: {seconds - abs(observer.searched['network'] | observer.gaps['network']):.0f} s"
    )
    return are_few and not (len(silent) or len(repeated))


def run(folder: Path, seconds: int, seed: int, chosen: list[str]) -> bool:
    rng, began = np.random.default_rng(seed), time.monotonic()
    masses = np.column_stack([np.linspace(30, 40, 24), np.linspace(25, 35, 24)])
    np.savetxt(folder / "bank.csv", masses, delimiter=",", header="mass1,mass2", comments="")
    factorize(folder / "bank.csv", folder / "factors.h5")
    (folder / "pipeline.toml").write_text(PIPELINE)
    injections = np.arange(BETWEEN_INJECTIONS, seconds - 100, BETWEEN_INJECTIONS, dtype=float)
    injections += rng.uniform(0, 60, len(injections))
    chirps = [Chirp(START * 10**9 + round(one * 1e9), 35, 30, SNR, design_curve(CURVE), 25) for one in injections]
    instruments = [Instrument(folder / ifo, Injected(noise(seconds + 256, RATE, seed, ifo), chirps)) for ifo in IFOS]
    for instrument in instruments:
        instrument.folder.mkdir()
    with ExitStack() as stack:
        observer = Observer(folder, stack)
        scene = Scene(rng, instruments, service := Service([*RPSTREAM, "run", "pipeline.toml", "--json"], folder))
        stack.callback(lambda: service.process.kill())
        made, sizes = play(scene, observer, seconds, chosen)
        service.process.send_signal(signal.SIGTERM)
        while service.process.poll() is None:
            observer.listen()
            time.sleep(0.05)
    print(f"{machine()}\n{seconds / 3600:g} h of data in {(time.monotonic() - began) / 60:.0f} min")
    print(f"{made.total()} faults: {dict(made)}\nalarms seen: {sorted(observer.alarms)}")
    print(
        "memory in GB, in each quarter of the time without restarts:",
        [round(float(part.max(initial=0)), 3) for part in np.array_split(sizes, 4)],
    )
    unwritten = [one["id"] for one in observer.candidates if not (folder / "out/coincs" / f"{one['id']}.xml").exists()]
    print(*(f"{note}: {count} times" for note, count in Counter(scene.notes).items()), *scene.complaints, sep="\n")
    print(f"candidates without a coinc file: {unwritten}")
    return judge(observer, injections, seconds) and not (unwritten or scene.complaints)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder for the records and the log")
    parser.add_argument(
        "--fault", action="append", default=[], choices=[*SURVIVED, *FATAL], metavar="NAME", help="make this one first"
    )
    arguments = parser.parse_args()
    allow_all_descriptors()
    with tempfile.TemporaryDirectory() as temporary:
        (folder := (arguments.keep or Path(temporary)).absolute()).mkdir(exist_ok=True)
        sys.exit(not run(folder, round(arguments.hours * 3600 / FRAME) * FRAME, arguments.seed, arguments.fault))


if __name__ == "__main__":
    main()
