"""The trigger file: HDF5 with PyCBC Live's column names, and a log of all other messages."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.factors.model import Factors
from rpstream.io.hdf import open_versioned, stamp_version
from rpstream.io.results.json_lines import to_json
from rpstream.kernels.reconstruction import CHISQ_DOF
from rpstream.messages import Message, Spectrum, Triggers, WhitenedStrain
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.triggers import Columns, columns_of, joined
from rpstream.times import NS_PER_SECOND

FORMAT, VERSION = "rpstream-triggers", 1

WHITENED_PIECE = RATE // 4  # Samples for each entry of whitened/start_ns.
_BUFFERED_ROWS = 2**16
_SAMPLES_A_ROW = 32  # that take as much memory
_BUFFERED_MESSAGES = 256


class TriggerWriter:
    """Takes published messages, of any detectors. Its memory stays bounded however many there are."""

    def __init__(self, file: h5py.File, factors: Factors) -> None:
        self._file, self._factors = file, factors
        self._pending: dict[str, list[NDArray]] = defaultdict(list)
        self._tables: dict[str, list[Columns]] = defaultdict(list)  # by detector
        self._rows = 0
        self._searched: dict[str, list[list[int]]] = {}
        self._psd_epochs: dict[str, int] = {}
        stamp_version(file, FORMAT, VERSION)

    def add(self, message: Message) -> None:
        if message["type"] == "triggers":
            self._add_triggers(message)
        elif message["type"] == "whitened":
            self._add_whitened(message)
        elif message["type"] != "psd" or self._is_new_psd(message):
            self._pending["messages"].append(np.array([to_json(message)], h5py.string_dtype()))
        if self._rows >= _BUFFERED_ROWS or len(self._pending.get("messages", ())) >= _BUFFERED_MESSAGES:
            self._flush()

    def close(self) -> None:
        self._flush()
        for ifo, spans in self._searched.items():
            starts, stops = np.reshape(spans, (-1, 2)).T / NS_PER_SECOND
            self._file.update({f"{ifo}/search/start_time": starts, f"{ifo}/search/end_time": stops})

    def _is_new_psd(self, message: Spectrum) -> bool:
        previous = self._psd_epochs.get(message["ifo"])
        self._psd_epochs[message["ifo"]] = message["factor_epoch"]
        return previous != message["factor_epoch"]

    def _add_whitened(self, message: WhitenedStrain) -> None:
        ifo, samples = message["ifo"], message["samples"]
        if message["history"]:
            self._pending[f"{ifo}/history/samples"].append(samples)
            self._pending[f"{ifo}/history/stop_ns"].append(np.array([message["start_ns"] + to_ns(len(samples))]))
            self._pending[f"{ifo}/history/length"].append(np.array([len(samples)]))
            self._rows += len(samples) // _SAMPLES_A_ROW
        else:
            times = message["start_ns"] + np.arange(len(samples) // WHITENED_PIECE) * to_ns(WHITENED_PIECE)
            self._pending[f"{ifo}/whitened/samples"].append(samples)
            self._pending[f"{ifo}/whitened/start_ns"].append(times)

    def _add_triggers(self, message: Triggers) -> None:
        ifo, rows = message["ifo"], len(message["template_id"])
        if rows or ifo not in self._searched:  # An empty table still gives the file its columns.
            self._tables[ifo].append(columns_of(message))
        self._rows += rows
        spans = self._searched.setdefault(ifo, [])
        for start, stop in message["searched"]:
            spans.append([spans.pop()[0] if spans and spans[-1][1] == start else start, stop])

    def _with_templates(self, columns: Columns) -> Columns:
        rows = columns["template_id"]
        columns["end_time"] = columns["time_ns"] / NS_PER_SECOND + self._factors.leads[rows]
        columns["chisq_dof"] = np.full(len(rows), CHISQ_DOF, np.int32)
        columns["template_duration"] = self._factors.durations[rows]
        for name in ("mass1", "mass2", "spin1z", "spin2z"):
            columns[name] = getattr(self._factors.bank, name)[rows]
        return columns | {name: column[rows] for name, column in self._factors.generic_fields.items()}

    def _flush(self) -> None:
        for ifo, tables in self._tables.items():
            for name, values in self._with_templates(joined(tables)).items():
                self._pending[f"{ifo}/{name}"].append(values)
        self._tables.clear()
        for name, parts in self._pending.items():
            values = np.concatenate(parts)
            if name not in self._file:
                self._file.create_dataset(name, None, parts[0].dtype, values, maxshape=(None,), chunks=(1024,))
                continue
            dataset = self._file[name]
            dataset.resize(len(dataset) + len(values), axis=0)
            dataset[len(dataset) - len(values) :] = values
        self._pending.clear()
        self._rows = 0


@contextmanager
def trigger_writer(target: Path | BinaryIO, factors: Factors) -> Iterator[TriggerWriter]:
    with h5py.File(target, "w") as file:
        writer = TriggerWriter(file, factors)
        yield writer
        writer.close()


def read_messages(path: Path) -> list[dict[str, Any]]:
    """Every message of the file other than triggers, in the order published, as plain JSON values."""
    with open_versioned(path, FORMAT, VERSION, "an rpstream trigger file") as file:
        return [json.loads(line) for line in file.get("messages", np.array([]))[()]]
