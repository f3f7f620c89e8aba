"""The H1 and L1 files of a folder of real noise, laid on one time axis for two searches to share."""

import re
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from igwn_segments import segment, segmentlist
from scipy import signal
from testbed.halves import usable_events

from rpstream.io.atomic import atomic_path

IFOS = "H1", "L1"

_EPOCH = 1_200_000_000
_SPACING = 1024  # seconds; too far apart for either search to carry a PSD from one stretch to the next
_EDGES = 8, 6  # seconds at the start and end of a file that only settle the filters
_EVENT_VETO = 2  # seconds on each side
_HOLES = re.compile(r"inpainted holes ([\d.,-]+)")
_PSD_SECONDS = 4


@dataclass(frozen=True)
class Stretch:
    """One event's pair of files. `number` is its place in `usable_events`. Times are the new ones."""

    name: str
    number: int
    start: int
    end: int
    strain: dict[str, np.ndarray]
    vetoes: segmentlist

    @property
    def filtered(self) -> segment:
        return segment(self.start + _EDGES[0], self.end - _EDGES[1])

    @property
    def live(self) -> segmentlist:
        return segmentlist([self.filtered]) - self.vetoes

    def rate(self, ifo: str) -> int:
        return len(self.strain[ifo]) // (self.end - self.start)

    def psd(self, ifo: str, frequencies: np.ndarray) -> np.ndarray:
        rate = self.rate(ifo)
        return np.interp(
            frequencies, *signal.welch(self.strain[ifo], rate, nperseg=_PSD_SECONDS * rate, average="median")
        )


def read_stretches(folder: Path) -> list[Stretch]:
    """Mergers are vetoed, and so are the holes that an earlier search filled in. Glitches stay."""
    stretches = []
    for number, event in enumerate(usable_events(folder)):
        name = event["event"]
        paths = {ifo: path for ifo in IFOS for path in folder.glob(f"?-{ifo}_*_{name}-*.hdf5")}
        if len(paths) < len(IFOS):
            print(f"{name} is left out: it lacks H1 or L1")
            continue
        old_start, old_end, strain = _common_strain(paths)
        start, merger = _EPOCH + number * _SPACING, float(event["gps"])
        holes = [hole.split("-") for listed in _HOLES.findall(event["note"]) for hole in listed.split(",")]
        vetoes = segmentlist(segment(float(first), float(last)) for first, last in holes)
        vetoes.append(segment(merger - _EVENT_VETO, merger + _EVENT_VETO))
        vetoes = vetoes.coalesce().shift(start - old_start)
        stretches.append(Stretch(name, number, start, start + old_end - old_start, strain, vetoes))
    return stretches


def _common_strain(paths: dict[str, Path]) -> tuple[int, int, dict[str, np.ndarray]]:
    series = {}
    for ifo, path in paths.items():
        with h5py.File(path) as file:
            dataset = file["strain/Strain"]
            series[ifo] = int(dataset.attrs["Xstart"]), round(1 / dataset.attrs["Xspacing"]), dataset[:].astype(float)
    start = max(first for first, _, _ in series.values())
    end = min(first + len(samples) // rate for first, rate, samples in series.values())
    cut = {
        ifo: samples[(start - first) * rate : (end - first) * rate] for ifo, (first, rate, samples) in series.items()
    }
    return start, end, cut


def write_strain(folder: Path, stretches: list[Stretch]) -> None:
    """In GWOSC's layout."""
    folder.mkdir(exist_ok=True)
    for stretch in stretches:
        for ifo, samples in stretch.strain.items():
            path = folder / f"{ifo[0]}-{ifo}_{stretch.name}-{stretch.start}-{stretch.end - stretch.start}.hdf5"
            if not path.exists():
                with atomic_path(path) as partial, h5py.File(partial, "w") as file:
                    file["strain/Strain"], file["meta/Detector"] = samples, ifo
                    file["strain/Strain"].attrs.update(Xstart=stretch.start, Xspacing=1 / stretch.rate(ifo))
