"""What the faults of faults.py act on: the detectors' frames and the network's processes."""

import os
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

_BLOCK = 32 * FRAME  # Seconds of strain that are made at a time.

Fault = Callable[["Scene"], Iterator[int]]
"""It begins, yields the seconds for which each of its steps lasts, and ends."""


@dataclass
class Instrument:
    """Writes one detector's frames."""

    folder: Path
    archive: Archive
    level: float = 1.0
    mode: str = "sound"  # or "gap", "late", "corrupt" or "misnamed"
    impostor: Callable[[int], np.ndarray] | None = None  # gives the strain of a second's frame, in place of its own
    written: list[int] = field(default_factory=list)
    _held: list[tuple[int, np.ndarray]] = field(default_factory=list)
    _blocks: dict[int, np.ndarray] = field(default_factory=dict)

    def strain(self, second: int, offset: int = 0) -> np.ndarray:
        """A frame's worth at the design's level, from `offset` samples before a second within the last 250 s."""
        rate, number = self.archive.sample_rate, second // _BLOCK
        if number not in self._blocks:
            start = (START + number * _BLOCK) * rate
            self._blocks[number] = self.archive.read(start, start + _BLOCK * rate)
            self._blocks.pop(number - 3, None)
        first = second % _BLOCK * rate - offset
        earlier = self._blocks[number - 1][first:] if first < 0 else []
        return np.concatenate([earlier, self._blocks[number][max(first, 0) : first + FRAME * rate]])

    def step(self, second: int) -> None:
        own = self.strain(second)
        samples = self.level * (self.impostor(second) if self.impostor else own)
        self._held += [(second, samples)] * (self.mode != "gap")
        while self._held and self.mode != "late":
            self.written.append(self._held[0][0])
            path = self.write(*self._held.pop(0), claimed=3000 if self.mode == "misnamed" else FRAME)
            if self.mode == "corrupt":
                os.truncate(path, path.stat().st_size // 2)
        self.path(second - 1200).unlink(missing_ok=True)

    def write(self, second: int, samples: np.ndarray, claimed: int = FRAME) -> Path:
        series = Series((START + second) * 10**9, self.archive.sample_rate, samples)
        write_frame_file(path := self.path(second, claimed), {f"{self.archive.ifo}:STRAIN": series})
        return path

    def path(self, second: int, claimed: int = FRAME) -> Path:
        ifo = self.archive.ifo
        return self.folder / f"{ifo[0]}-{ifo}_test-{START + second}-{claimed}.gwf"


class Service:
    """The network, with what systemd would do for it."""

    def __init__(self, command: list[str], folder: Path) -> None:
        self.is_disturbed = False  # so that the data do not wait for it
        self._command, self.folder = command, folder
        self.start()

    def start(self) -> None:
        with (self.folder / "log").open("a") as log, (self.folder / "output.json").open("w") as output:
            self.process = subprocess.Popen(self._command, cwd=self.folder, stdout=output, stderr=log)

    def records(self, name: str) -> Path:
        """The directory of a detector's daemon, or of the "network"."""
        return self.folder / "out" / (name if name in IFOS else "")

    def endpoint(self, name: str) -> str:
        return f"ipc://{self.folder}/{name}.socket"

    def pid_of(self, name: str) -> int | None:
        """The process that has that journal open."""
        journal = (self.records(name) / "journal.sqlite").resolve()
        for pid in self.pids():
            with suppress(OSError):
                if any(link.resolve() == journal for link in Path(f"/proc/{pid}/fd").iterdir()):
                    return pid
        return None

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
    notes: list[str] = field(default_factory=list)  # what came of faults that can miss
    complaints: list[str] = field(default_factory=list)  # failures that a fault has seen for itself

    def any_search(self) -> str:
        return str(self.rng.choice(["network", *IFOS]))

    def victims(self) -> list[Instrument]:
        """One detector, or a third of the time all."""
        return self.instruments if self.rng.random() < 1 / 3 else [self.instruments[self.rng.integers(len(IFOS))]]
