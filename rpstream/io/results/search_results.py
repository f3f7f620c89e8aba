"""`rpstream.read_results`: an archive search's results, as astropy tables."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from rpstream.errors import InputError
from rpstream.io.results.catalogue import candidate_table
from rpstream.io.results.search_files import RESULTS
from rpstream.io.results.trigger_reader import trigger_reader
from rpstream.messages import merger_ns
from rpstream.times import NS_PER_SECOND

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeries

_INJECTION_COLUMNS: dict[str, type] = dict.fromkeys(
    ("gps", "mass1", "mass2", "distance", "optimal_snr", "recovered_snr", "far"), float
)
_INJECTION_COLUMNS |= dict.fromkeys(("searched", "found"), bool)
_ESTIMATE_COLUMNS: dict[str, type] = {"candidate": str}
_ESTIMATE_COLUMNS |= dict.fromkeys(("sky_area", "HasNS", "HasRemnant", "HasMassGap", "snr", "effective_samples"), float)
_INTERVALS = "chirp_mass", "source_chirp_mass", "mass_ratio", "chi_eff", "distance"
_ANY_MASS = 0.0, np.inf
_BACKGROUND_COLUMNS = "statistic", "far", "far_inclusive"


class Results:
    """Each attribute is an astropy table; docs/search.md has their columns. `read_results` and `search` make it."""

    def __init__(self, messages: Iterable[Mapping[str, Any]]) -> None:
        self._series: dict[str, dict[str, Any]] = {}
        candidates, injections, searched, curve, volume_time = [], [], [], dict[str, Any](), []
        estimates = []
        for message in messages:
            if message["type"] == "candidate":
                sightings = message["detectors"].items()
                self._series[message["id"]] = {ifo: one["snr_series"] for ifo, one in sightings if one["snr_series"]}
                candidates += [] if message.get("injected") else [message]
            elif message["type"] == "estimate":
                estimates.append(message)
            elif message["type"] == "injection":
                injections.append({**message, "gps": merger_ns(message) / NS_PER_SECOND})  # type: ignore[arg-type]
            elif message["type"] == "status":
                searched += [(message["ifo"], *np.divide(span, NS_PER_SECOND)) for span in message["searched"]]
            elif message["type"] == "background":
                curve = dict(message)
            elif message["type"] == "sensitivity":
                volume_time = [{**row, "chirp_mass": row["chirp_mass"] or _ANY_MASS} for row in message["volume_time"]]

        self.candidates: Table = candidate_table(candidates)
        self.estimates = _estimate_table(estimates)
        self.searched = Table(rows=searched, names=("ifo", "start", "end"), dtype=(str, float, float))
        self.background = Table({name: np.array(curve.get(name, ()), float) for name in _BACKGROUND_COLUMNS})
        self.background.meta.update({name: curve.get(name, 0.0) for name in ("seconds", "slide_seconds")})
        self.injections = _table(injections, _INJECTION_COLUMNS)
        self.volume_time = _table(volume_time, dict.fromkeys(volume_time[0] if volume_time else (), float))

    def snr_series(self, candidate: str) -> dict[str, "TimeSeries"]:
        """The complex SNR around the candidate with this `id`, in each detector that had data."""
        from gwpy.timeseries import TimeSeries  # It takes seconds to import.

        if candidate not in self._series:
            raise InputError(f"there is no candidate with the id {candidate!r:.80}")
        return {
            ifo: TimeSeries(
                np.array(one["values"], float) @ [1, 1j],
                t0=one["start_ns"] / NS_PER_SECOND,
                sample_rate=one["rate"],
                name=f"{ifo} SNR",
            )
            for ifo, one in self._series[candidate].items()
        }


def read_results(directory: str | os.PathLike[str]) -> Results:
    """Open the directory that `search`, or the command of that name, wrote."""
    if not (path := Path(directory) / RESULTS).is_file():
        raise InputError(f"{directory}: no finished search: it has no {RESULTS}")
    with trigger_reader(path) as reader:
        return Results(reader.messages())


def _estimate_table(estimates: list) -> Table:
    """An interval's column is (estimate, 3), for its 5%, 50% and 95% points. Text that is lacking is empty."""
    table = _table(estimates, _ESTIMATE_COLUMNS)
    for place, name in enumerate(_INTERVALS, start=1):
        table.add_column(np.array([one[name] for one in estimates], float).reshape(-1, 3), place, name)
    table["warnings"] = np.array(["; ".join(one["warnings"]) for one in estimates], str)
    for name in "samples_file", "sky_map_file":
        table[name] = np.array([one[name] or "" for one in estimates], str)
    return table


def _table(rows: list, types: Mapping[str, type]) -> Table:
    """A number that is unknown becomes NaN."""
    return Table({name: np.array([row[name] for row in rows], kind) for name, kind in types.items()})
