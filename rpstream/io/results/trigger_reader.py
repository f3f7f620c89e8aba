"""Read a trigger file in pieces, so that its size does not matter."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import GENERIC_FIELDS
from rpstream.io.hdf import open_versioned
from rpstream.io.results.trigger_file import FORMAT, VERSION, WHITENED_PIECE
from rpstream.noise.conditioning import RATE
from rpstream.times import NS_PER_SECOND

_ROWS_AT_ONCE, _MESSAGES_AT_ONCE = 2**16, 64


class TriggerReader:
    """Damage raises `ValueError` or the like, which `trigger_reader` turns into one line."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    @property
    def ifos(self) -> list[str]:
        return [name for name in self._file if isinstance(name, str) and f"{name}/snr" in self._file]

    def messages(self) -> Iterator[dict[str, Any]]:
        if "messages" in self._file:
            lines = self._dataset("messages", "O")
            for first in range(0, len(lines), _MESSAGES_AT_ONCE):
                yield from map(json.loads, lines[first : first + _MESSAGES_AT_ONCE])

    def columns(self, ifo: str, names: Sequence[str]) -> Iterator[list[NDArray[np.float64]]]:
        for piece in self._pieces([self._dataset(f"{ifo}/{name}", "f") for name in names]):
            yield [column.astype(float) for column in piece]

    def triggers(self, ifo: str, names: Sequence[str], least_snr: float) -> Iterator[dict[str, NDArray]]:
        """At least one piece, in the stored types. Files of the first release rank by `reweighted_snr`."""
        stored = {name: name for name in names if name not in GENERIC_FIELDS or f"{ifo}/{name}" in self._file}
        if "ranking_snr" in stored and f"{ifo}/ranking_snr" not in self._file:
            stored["ranking_snr"] = "reweighted_snr"
        datasets = [self._dataset(f"{ifo}/{name}", "fiu") for name in stored.values()]
        for snr, *piece in self._pieces([self._dataset(f"{ifo}/snr", "f"), *datasets]):
            wanted = snr >= least_snr
            columns = {name: column[wanted] for name, column in zip(stored, piece, strict=True)}
            yield {name: columns.get(name, np.zeros(np.count_nonzero(wanted))) for name in names}

    def count(self, name: str) -> int | None:
        """The length of a dataset of numbers, or None if there is none."""
        return len(self._dataset(name, "fiu")) if name in self._file else None

    def rows(self, name: str, rows: slice) -> NDArray:
        return self._dataset(name, "fiu")[rows]

    def searched(self, ifo: str) -> NDArray[np.float64]:
        """(span, 2) GPS seconds."""
        return np.stack([self._dataset(f"{ifo}/search/{edge}_time", "f")[()] for edge in ("start", "end")], axis=1)

    def fill_whitened(self, ifo: str, start: int, samples: NDArray[np.float64]) -> None:
        """Copy in what the file holds of the span that begins at GPS second `start`."""
        if f"{ifo}/whitened" not in self._file:
            return
        times, stored = self._dataset(f"{ifo}/whitened/start_ns", "i"), self._dataset(f"{ifo}/whitened/samples", "f")
        for first in range(0, len(times), _ROWS_AT_ONCE):
            offsets = np.rint((times[first : first + _ROWS_AT_ONCE] / NS_PER_SECOND - start) * RATE).astype(int)
            for row in np.flatnonzero((offsets >= 0) & (offsets <= len(samples) - WHITENED_PIECE)):
                at = (first + row) * WHITENED_PIECE
                samples[offsets[row] : offsets[row] + WHITENED_PIECE] = stored[at : at + WHITENED_PIECE]

    def _pieces(self, datasets: Sequence[h5py.Dataset]) -> Iterator[list[NDArray]]:
        if len({len(dataset) for dataset in datasets}) > 1:
            raise ValueError(f"the columns of {datasets[0].parent.name[1:]} differ in length")
        for first in range(0, len(datasets[0]) or 1, _ROWS_AT_ONCE):
            yield [dataset[first : first + _ROWS_AT_ONCE] for dataset in datasets]

    def _dataset(self, name: str, kinds: str) -> h5py.Dataset:
        dataset = self._file.get(name)
        if not (isinstance(dataset, h5py.Dataset) and dataset.ndim == 1 and dataset.dtype.kind in kinds):
            raise ValueError(f"{name} is missing or of the wrong type")
        # Unwritten chunks take no room, so a small file could otherwise be read for ever.
        if dataset.nbytes > 100 * self._file.id.get_filesize():
            raise ValueError(f"{name} claims more than the file holds")
        return dataset


@contextmanager
def trigger_reader(path: Path) -> Iterator[TriggerReader]:
    with open_versioned(path, FORMAT, VERSION, "an rpstream trigger file") as file:
        try:
            yield TriggerReader(file)
        except (AttributeError, IndexError, OverflowError) as error:
            raise ValueError(error) from error
