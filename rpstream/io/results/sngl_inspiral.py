"""Triggers as a LIGO_LW `sngl_inspiral` table."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from igwn_ligolw import ligolw, lsctables, utils
from numpy.typing import NDArray

from rpstream.bank.templates import IN_PLANE_SPINS
from rpstream.io.atomic import atomic_path
from rpstream.ranking.triggers import Columns
from rpstream.times import NS_PER_SECOND

GENERIC_COLUMNS = {name: name for name in IN_PLANE_SPINS} | {
    "alpha3": "inclination",
    "alpha4": "polarization",
    "alpha5": "template_phase",
}
"""The table has none for a template's orientation, so spare ones hold it. PyCBC reads the first."""

_AS_THEY_ARE = "snr", "coa_phase", "chisq", "chisq_dof", "sigmasq", "mass1", "mass2", "spin1z", "spin2z"


def write_triggers(path: Path, parts: Sequence[tuple[str, NDArray[np.float64], Columns]]) -> None:
    """Each part is a detector, the spans that it searched, and its triggers."""
    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())
    ifos = ",".join(sorted({ifo for ifo, _, _ in parts}))
    process = {"process_id": 0, "program": "rpstream", "version": version("rpstream"), "ifos": ifos}
    _add_table(root, lsctables.ProcessTable, list(process), iter([process]))
    summaries = (
        {"process_id": 0, "ifos": ifo, **_timed("out_start", start), **_timed("out_end", stop)}
        for ifo, spans, _ in parts
        for start, stop in spans.tolist()
    )
    names = ["process:process_id", "ifos", *_timed("out_start", 0), *_timed("out_end", 0)]
    _add_table(root, lsctables.SearchSummaryTable, names, summaries)
    derived = ["end_time", "end_time_ns", "mchirp", "mtotal", "eta", "eff_distance", "Gamma0", "template_duration"]
    names = ["process:process_id", "event_id", "ifo", "search", *_AS_THEY_ARE, *GENERIC_COLUMNS, *derived]
    rows = (row for ifo, _, triggers in parts for row in _rows(ifo, triggers))
    _add_table(root, lsctables.SnglInspiralTable, names, (row | {"event_id": n} for n, row in enumerate(rows)))
    with atomic_path(path) as partial, partial.open("wb") as file:
        utils.write_fileobj(document, file, compress="gz" if path.suffix == ".gz" else None)


def _rows(ifo: str, triggers: Columns) -> Iterator[dict[str, Any]]:
    total, product = triggers["mass1"] + triggers["mass2"], triggers["mass1"] * triggers["mass2"]
    lead = np.round(triggers["end_time"] - triggers["time_ns"] / NS_PER_SECOND, 6)
    seconds, rest = np.divmod(triggers["time_ns"] + np.rint(lead * NS_PER_SECOND).astype(int), NS_PER_SECOND)
    columns = {name: triggers[name] for name in (*_AS_THEY_ARE, "template_duration")} | {
        **{"end_time": seconds, "end_time_ns": rest, "Gamma0": triggers["template_id"]},
        **{"mchirp": product**0.6 / total**0.2, "mtotal": total, "eta": product / total**2},
        **{column: triggers[name] for column, name in GENERIC_COLUMNS.items()},
        "eff_distance": np.sqrt(triggers["sigmasq"]) / triggers["snr"],
    }
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield {"process_id": 0, "ifo": ifo, "search": "rpstream", **dict(zip(columns, values, strict=True))}


def _timed(prefix: str, seconds: float) -> dict[str, int]:
    return {f"{prefix}_time": int(seconds), f"{prefix}_time_ns": min(round(seconds % 1 * 1e9), NS_PER_SECOND - 1)}


def _add_table(root: ligolw.LIGO_LW, kind: type[ligolw.Table], names: list[str], rows: Iterator[dict]) -> None:
    table = root.appendChild(kind.new(names))
    table.extend(table.RowType(**row) for row in rows)
