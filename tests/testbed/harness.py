"""Running the real command, making frames, and reading a process's costs."""

import json
import os
import platform
import resource
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rpstream import Subscriber
from rpstream.io.strain.archive import Archive
from rpstream.kernels.dispatch import instruction_set
from rpstream.noise.curves import design_curve
from rpstream.noise.simulation import ColouredNoise
from rpstream.pipeline.player import write_frame

RPSTREAM = [sys.executable, "-m", "rpstream"]
CURVE = "aLIGOZeroDetHighPower"
START = 1_400_000_000
CHANNEL = "H1:GDS-CALIB_STRAIN"


def machine() -> str:
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    name = names[0].partition(":")[2].strip() if names else platform.machine()
    return f"{name}, {os.cpu_count()} cores, {instruction_set()} loops"


@contextmanager
def on_one_core() -> Iterator[None]:
    """Processes started meanwhile inherit it."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def noise(seconds: int, rate: int = 16384, seed: int = 0, ifo: str = "H1") -> ColouredNoise:
    return ColouredNoise(design_curve(CURVE), START * rate, (START + seconds) * rate, ifo, rate, seed)


def write_frames(directory: Path, archive: Archive, first: int, last: int) -> None:
    """Seconds `first` to `last` after START."""
    directory.mkdir(exist_ok=True)
    rate = archive.sample_rate
    for piece in range(START + first, START + last, 32):
        strain = archive.read(piece * rate, min(piece + 32, START + last) * rate)
        for offset, samples in enumerate(strain.reshape(-1, rate)):
            write_frame(directory, archive.ifo, piece + offset, samples)


def factorize(bank: Path, output: Path, *flags: str) -> dict[str, Any]:
    """Adds the CPU and wall seconds of the whole command, workers and imports included."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    command = [*RPSTREAM, "factorize", str(bank), "--psd", CURVE, "-o", str(output), "--json", *flags]
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return result | {"cpu": cpu, "wall": time.monotonic() - began}


def endpoint(folder: Path) -> str:
    return f"ipc://{folder}/socket"


def run_command(folder: Path, frames: Path, factors: Path, settings: str) -> list[str]:
    """`rpstream run`, with its pipeline file, socket and records in `folder`."""
    (folder / "pipeline.toml").write_text(f"version = 1\n{settings}")
    paths = [folder / "pipeline.toml", "--frames", frames, "--factors", factors, "-o", folder / "records"]
    publishing = ["--publish", endpoint(folder), "--wait-for-subscribers", "1"]
    return [*RPSTREAM, "run", *map(str, paths), "--channel", CHANNEL, *publishing]


@contextmanager
def daemon(
    folder: Path, frames: Path, factors: Path, *flags: str, topics: tuple[str, ...] = ("status",), settings: str = ""
) -> Iterator[tuple[subprocess.Popen, Subscriber]]:
    """The daemon in another process, with a subscriber in this one."""
    with (
        Subscriber(endpoint(folder), topics) as subscriber,
        (folder / "log").open("a") as log,
        subprocess.Popen([*run_command(folder, frames, factors, settings), *flags], stdout=log, stderr=log) as process,
    ):
        try:
            yield process, subscriber
        finally:
            process.send_signal(signal.SIGTERM)
            if process.wait(300) > 0:
                sys.exit((folder / "log").read_text())


def messages(process: subprocess.Popen, subscriber: Subscriber) -> Iterator[dict[str, Any]]:
    while process.poll() is None:
        if message := subscriber.receive(1):
            yield message
    raise RuntimeError("the daemon stopped")


def process_tree(pid: int) -> list[int]:
    children = [
        int(child) for task in Path(f"/proc/{pid}/task").glob("*/children") for child in task.read_text().split()
    ]
    return [pid, *(descendant for child in children for descendant in process_tree(child))]


def cpu_by_thread(pid: int) -> Counter[str]:
    """CPU seconds so far of every thread of a process and its children, by name. "all" counts ended ones too."""
    seconds: Counter[str] = Counter()
    for member in process_tree(pid):
        fields = Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split()
        seconds["all"] += (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        for task in Path(f"/proc/{member}/task").iterdir():
            name = (task / "comm").read_text().split()[0]
            seconds[name] += int((task / "schedstat").read_text().split()[0]) / 1e9
    return seconds


def memory(pid: int, field: str = "VmHWM") -> float:
    """Gigabytes, summed over a process and its children: the peak, or with "VmRSS" the present."""
    statuses = (Path(f"/proc/{member}/status").read_text() for member in process_tree(pid))
    return sum(int(status.split(f"{field}:")[1].split()[0]) for status in statuses) * 1024 / 1e9
