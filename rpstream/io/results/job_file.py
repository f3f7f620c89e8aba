"""What one job of an archive search found in one detector, and the whitened strain that it searched."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self, cast

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.atomic import atomic_path
from rpstream.io.hdf import open_versioned, stamp_version
from rpstream.io.results.json_lines import to_json
from rpstream.messages import Spectrum, Status
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.triggers import NO_TRIGGERS, Columns

FORMAT, VERSION = "rpstream-job", 1

_DESCRIPTION = "a job of an rpstream search"
_STEPS = 32  # in a standard deviation. Rounding adds 3e-4 to the variance, and 16 bits hold 1,000 deviations.


@dataclass(frozen=True)
class Epoch:
    """The whitened strain of one PSD. It was searched from `start` on, and begins at `first`. Both are in samples."""

    spectrum: Spectrum
    start: int
    first: int
    rounded: NDArray[np.int16]

    @classmethod
    def of(cls, spectrum: Spectrum, start: int, first: int, samples: NDArray[np.float32]) -> Self:
        """Zero stands for no data, so every sample is rounded to an odd number of steps."""
        most = np.iinfo(np.int16).max
        odd = np.clip(2 * np.floor(samples * np.float32(_STEPS / 2)) + 1, -most, most)
        return cls(spectrum, start, first, (odd * (samples != 0)).astype(np.int16))

    def record(self) -> WhitenedRecord:
        record = WhitenedRecord()
        record.take_psd(self.spectrum)
        record.take_samples(self.first, (self.rounded / _STEPS).astype(np.float32))
        return record


@dataclass(frozen=True)
class Filtered:
    status: Status  # of the whole job
    triggers: Columns  # in order of time
    epochs: list[Epoch]


def write_job(path: Path, filtered: Filtered) -> None:
    with atomic_path(path) as partial, h5py.File(partial, "w") as file:
        stamp_version(file, FORMAT, VERSION)
        file["status"] = to_json(filtered.status)
        for name, column in filtered.triggers.items():
            _store(file, f"triggers/{name}", column)
        for number, epoch in enumerate(filtered.epochs):
            group = file.create_group(f"epochs/{number}")
            fields = {name: value for name, value in epoch.spectrum.items() if not isinstance(value, np.ndarray)}
            group.attrs.update(start=epoch.start, first=epoch.first, spectrum=to_json(fields))
            _store(group, "frequencies", epoch.spectrum["frequencies"])
            _store(group, "values", epoch.spectrum["values"])
            _store(group, "whitened", epoch.rounded, compression=None)


def is_sound(path: Path) -> bool:
    """Whether it is there, and whole. A damaged one is made again."""
    try:
        read_status(path), read_triggers(path), read_epochs(path)
    except InputError:
        return False
    return True


def read_status(path: Path) -> Status:
    with open_versioned(path, FORMAT, VERSION, _DESCRIPTION) as file:
        status = json.loads(file["status"][()])
        return cast(Status, status | {"gaps": [tuple(gap) for gap in status["gaps"]]})


def read_triggers(path: Path) -> Columns:
    with open_versioned(path, FORMAT, VERSION, _DESCRIPTION) as file:
        return {name: file[f"triggers/{name}"][()] for name in NO_TRIGGERS}


def read_epochs(path: Path, with_strain: bool = True) -> list[Epoch]:
    with open_versioned(path, FORMAT, VERSION, _DESCRIPTION) as file:
        groups = [file[f"epochs/{number}"] for number in range(len(file.get("epochs", ())))]
        return [
            Epoch(
                json.loads(one.attrs["spectrum"]) | {name: one[name][()] for name in ("frequencies", "values")},
                int(one.attrs["start"]),
                int(one.attrs["first"]),
                one["whitened"][()] if with_strain else np.empty(0, np.int16),
            )
            for one in groups
        ]


def _store(group: h5py.Group, name: str, values: NDArray, compression: str | None = "lzf") -> None:
    """With a checksum, so that damage shows. Noise is not worth compressing."""
    options = {"compression": compression, "shuffle": bool(compression), "fletcher32": True, "chunks": values.shape}
    group.create_dataset(name, data=values, **(options if len(values) else {}))
