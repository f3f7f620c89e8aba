"""What can go wrong under a live network, for faults.py: its frames, its noise, its processes and its disk."""

import os
import resource
import signal
import subprocess
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from testbed.harness import START, process_tree

from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.strain.archive import Archive

IFOS = ("H1", "L1", "V1")
FRAME = 8  # seconds


@dataclass
class Instrument:
    """Writes one detector's frames."""

    folder: Path
    archive: Archive
    level: float = 1.0
    mode: str = "sound"  # or "gap", "late" or "corrupt"
    written: list[int] = field(default_factory=list)
    _held: list[tuple[int, np.ndarray]] = field(default_factory=list)
    _block: np.ndarray = field(default_factory=lambda: np.empty(0))

    def step(self, second: int) -> None:
        rate = self.archive.sample_rate
        if not len(self._block):
            self._block = self.archive.read((START + second) * rate, (START + second + 32 * FRAME) * rate)
        samples, self._block = self.level * self._block[: FRAME * rate], self._block[FRAME * rate :]
        self._held += [(second, samples)] * (self.mode != "gap")
        while self._held and self.mode != "late":
            self.written.append(self._held[0][0])
            path = self.write(*self._held.pop(0))
            if self.mode == "corrupt":
                os.truncate(path, path.stat().st_size // 2)
        self.path(second - 1200).unlink(missing_ok=True)

    def write(self, second: int, samples: np.ndarray) -> Path:
        series = Series((START + second) * 10**9, self.archive.sample_rate, samples)
        write_frame_file(self.path(second), {f"{self.archive.ifo}:STRAIN": series})
        return self.path(second)

    def path(self, second: int) -> Path:
        ifo = self.archive.ifo
        return self.folder / f"{ifo[0]}-{ifo}_test-{START + second}-{FRAME}.gwf"


class Service:
    """The network, with what systemd would do for it."""

    def __init__(self, command: list[str], folder: Path) -> None:
        self.is_disturbed = False  # so that the data do not wait for it
        self._command, self._folder = command, folder
        self.start()

    def start(self) -> None:
        with (self._folder / "log").open("a") as log:
            self.process = subprocess.Popen(self._command, cwd=self._folder, stdout=subprocess.DEVNULL, stderr=log)

    def pids(self) -> list[int]:
        """The network's and its daemons'."""
        return [pid for pid in process_tree(self.process.pid) if b"resource_tracker" not in _command_line(pid)]


def _command_line(pid: int) -> bytes:
    return Path(f"/proc/{pid}/cmdline").read_bytes()


@dataclass
class Scene:
    rng: np.random.Generator
    instruments: list[Instrument]
    service: Service
    second: int = 0

    def victims(self) -> list[Instrument]:
        """One detector, or a third of the time all."""
        return self.instruments if self.rng.random() < 1 / 3 else [self.instruments[self.rng.integers(len(IFOS))]]


Fault = Callable[[Scene], Iterator[int]]
"""It begins, yields the seconds that it lasts, and ends."""


def level_step(scene: Scene) -> Iterator[int]:
    """To between 0.1 and 10 times the design's noise, and half of the time to one of those ends."""
    gap = int(scene.rng.choice([0, FRAME]))
    victims = scene.victims()
    for one in victims:
        one.level, one.mode = 10 ** np.clip(scene.rng.uniform(-2, 2), -1, 1), "gap"
    if gap:
        yield gap
    for one in victims:
        one.mode = "sound"


def _in_mode(mode: str, longest: int) -> Fault:
    def fault(scene: Scene) -> Iterator[int]:
        victims = scene.victims()
        for one in victims:
            one.mode = mode
        yield int(scene.rng.integers(FRAME, longest))
        for one in victims:
            one.mode = "sound"

    return fault


def misdated(scene: Scene) -> Iterator[int]:
    for one in scene.victims():
        second = scene.second + FRAME * int(scene.rng.choice([-100, 10, 225, 10**4]))
        one.write(second, 1e-21 * scene.rng.normal(size=FRAME * one.archive.sample_rate))
    yield FRAME


def _signalled(first: signal.Signals, last: signal.Signals | None) -> Fault:
    """A daemon that is left stopped is the network's to deal with, and a network systemd's."""

    def fault(scene: Scene) -> Iterator[int]:
        service = scene.service
        is_network = scene.rng.random() < 0.4
        pid = service.process.pid if is_network else int(scene.rng.choice(service.pids()[1:]))
        service.is_disturbed = True
        os.kill(pid, first)
        yield int(scene.rng.integers(FRAME, 100))
        if last or is_network:
            with suppress(ProcessLookupError):
                os.kill(pid, last or signal.SIGKILL)
        if is_network and last != signal.SIGCONT:
            service.process.wait()
            service.start()
        service.is_disturbed = False

    return fault


def full_disk(scene: Scene) -> Iterator[int]:
    """Every write to a file fails."""
    pids, (_, most) = scene.service.pids(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for pid in pids:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, most))
    yield int(scene.rng.integers(30, 200))
    for pid in pids:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (most, most))


SURVIVED: dict[str, Fault] = {
    "level step": level_step,
    "gap": _in_mode("gap", 120),
    "late frames": _in_mode("late", 100),
    "corrupt frames": _in_mode("corrupt", 3 * FRAME),
    "misdated frame": misdated,
    "SIGSTOP, then SIGCONT": _signalled(signal.SIGSTOP, signal.SIGCONT),
    "full disk": full_disk,
}
FATAL: dict[str, Fault] = {
    "SIGSTOP for good": _signalled(signal.SIGSTOP, None),
    "kill -9": _signalled(signal.SIGKILL, None),
}
