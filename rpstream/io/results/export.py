"""Triggers in the formats that other tools read."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import GENERIC_FIELDS, Bank
from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.io.atomic import atomic_path
from rpstream.io.results.trigger_reader import trigger_reader
from rpstream.ranking.triggers import Columns, joined, selected
from rpstream.times import NS_PER_SECOND

UNKNOWN = "unknown"

_STORED = (
    *("end_time", "time_ns", "snr", "coa_phase", "chisq", "chisq_dof", "reweighted_snr", "ranking_snr", "sigmasq"),
    *("flags", "template_id", "mass1", "mass2", "spin1z", "spin2z", "template_duration", *GENERIC_FIELDS),
)
_COLUMNS = (*_STORED, "template_hash", "f_lower", "approximant")


@dataclass(frozen=True)
class Part:
    """Some of one detector's triggers in a trigger file. Only its first part has the spans searched."""

    ifo: str
    searched: NDArray[np.float64]  # (span, 2) GPS seconds
    triggers: Columns


def read_parts(path: Path, factors: Factors | None, least_snr: float) -> Iterator[Part]:
    with trigger_reader(path) as reader:
        for ifo in reader.ifos:
            searched = reader.searched(ifo)
            for triggers in reader.triggers(ifo, _STORED, least_snr):
                yield Part(ifo, searched, triggers | _of_templates(path, triggers, factors))
                searched = searched[:0]


def _of_templates(path: Path, triggers: Columns, factors: Factors | None) -> Columns:
    """Only the factors know a template's waveform, its starting frequency, and the hash that its bank gave it."""
    bank = Bank.of(triggers["mass1"], triggers["mass2"], triggers["spin1z"], triggers["spin2z"], 0, UNKNOWN)
    bank = bank.with_columns(**{column: triggers[name] for name, column in GENERIC_FIELDS.items()})
    if factors:
        stored, bank = bank, factors.bank[triggers["template_id"].clip(0, len(factors.bank) - 1)]
        if not (np.array_equal(stored.mass1, bank.mass1) and np.array_equal(stored.spin1z, bank.spin1z)):
            raise InputError(f"{path}: its templates are not those of --factors")
    return {"template_hash": bank.template_hash, "f_lower": bank.f_lower, "approximant": bank.approximant}


def write_pycbc_live(folder: Path, files: Iterable[Iterable[Part]]) -> None:
    """PyCBC takes the time searched from the names, so a file ends wherever a detector starts or stops."""
    for parts in map(_by_detector, files):
        observatories = "".join(sorted(part.ifo for part in parts))
        for start, stop, contents in _by_coverage(parts):
            path = folder / f"{observatories}-Live-{_seconds(start)}-{_seconds(stop - start)}.hdf"
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as partial, h5py.File(partial, "w") as file:
                for ifo, triggers in contents.items():
                    file.create_group(ifo).update(_as_pycbc(triggers))


def write_csv(path: Path, files: Iterable[Iterable[Part]]) -> None:
    with atomic_path(path) as partial, partial.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["ifo", *_COLUMNS])
        for part in (part for parts in files for part in parts):
            writer.writerows([part.ifo, *row] for row in zip(*(part.triggers[name] for name in _COLUMNS), strict=True))


def write_sngl_inspiral(path: Path, files: Iterable[Iterable[Part]]) -> None:
    from rpstream.io.results.sngl_inspiral import write_triggers  # Slow to import.

    write_triggers(path, [(part.ifo, part.searched, part.triggers) for parts in files for part in parts])


def _by_detector(parts: Iterable[Part]) -> list[Part]:
    whole = []
    for ifo, group in groupby(parts, key=lambda part: part.ifo):
        own = list(group)
        whole.append(Part(ifo, own[0].searched, joined([part.triggers for part in own])))
    return whole


def _by_coverage(parts: Sequence[Part]) -> Iterator[tuple[float, float, dict[str, Columns]]]:
    """Triggers from time that counts as not searched, as in a gate, go with the span before."""
    spans = list(
        pairwise(np.unique(np.concatenate([part.searched.ravel() for part in parts] or [np.empty(0)])).tolist())
    )
    contents: list[dict[str, Columns]] = [{} for _ in spans]
    for part in parts:
        own = [
            n
            for n, (start, _) in enumerate(spans)
            if np.any((part.searched.T[0] <= start) & (start < part.searched.T[1]))
        ]
        order = np.argsort(part.triggers["time_ns"], kind="stable")
        cuts = np.searchsorted(part.triggers["time_ns"][order] / NS_PER_SECOND, [spans[n][0] for n in own[1:]])
        for number, rows in zip(own, np.split(order, cuts), strict=False):
            contents[number][part.ifo] = selected(part.triggers, rows)
    return ((*span, content) for span, content in zip(spans, contents, strict=True) if content)


def _as_pycbc(triggers: Columns) -> Columns:
    """Its `chisq_dof` is a number of bins p, for 2p - 2 degrees of freedom. An `sg_chisq` of 1 changes no ranking."""
    return triggers | {
        "approximant": triggers["approximant"].astype("S32"),
        "chisq_dof": triggers["chisq_dof"] // 2 + 1,
        "sg_chisq": np.ones_like(triggers["snr"]),
    }


def _seconds(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")
