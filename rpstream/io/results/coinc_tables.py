"""Many candidates in one LIGO_LW document of coinc tables, without the SNR series and PSDs that a coinc file has."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from igwn_ligolw import ligolw, lsctables, utils

from rpstream.io.atomic import atomic_path
from rpstream.io.results.sngl_inspiral import GENERIC_COLUMNS
from rpstream.kernels.reconstruction import CHISQ_DOF

Row = dict[str, Any]

_OF_TEMPLATE = ("mass1", "mass2", "spin1z", "spin2z", "f_final", "template_duration")
_OF_SIGHTING = ("end_time", "end_time_ns", "snr", "coa_phase", "chisq", "sigmasq")
_TABLES = (
    *(lsctables.ProcessTable, lsctables.CoincDefTable, lsctables.TimeSlideTable, lsctables.SnglInspiralTable),
    *(lsctables.CoincTable, lsctables.CoincMapTable, lsctables.CoincInspiralTable),
)


def write_coinc_tables(path: Path, candidates: Sequence[Mapping[str, Any]]) -> None:
    """A candidate's `coinc_event_id` is its place in the list."""
    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())
    rows: dict[type[ligolw.Table], list[Row]] = {kind: [] for kind in _TABLES}
    for kind, row in _rows(candidates):
        rows[kind].append(row)
    for kind, own in rows.items():
        # Only the columns that are filled, since gwpy cannot read a blank integer.
        names = [name for name in kind.validcolumns if not own or name.rpartition(":")[2] in own[0]]
        root.appendChild(kind.new(names)).extend(kind.RowType(**row) for row in own)
    with atomic_path(path) as partial, partial.open("wb") as file:
        utils.write_fileobj(document, file, compress="gz" if path.suffix == ".gz" else None)


def _rows(candidates: Sequence[Mapping[str, Any]]) -> Iterator[tuple[type[ligolw.Table], Row]]:
    ifos = sorted({ifo for candidate in candidates for ifo in candidate["detectors"]})
    made_by = {"process_id": 0}
    yield (
        lsctables.ProcessTable,
        made_by | {"program": "rpstream", "version": version("rpstream"), "ifos": ",".join(ifos)},
    )
    definition = {"search": "inspiral", "search_coinc_type": 0, "description": "sngl_inspiral<-->sngl_inspiral"}
    yield lsctables.CoincDefTable, {"coinc_def_id": 0, **definition}
    for ifo in ifos:
        yield lsctables.TimeSlideTable, made_by | {"time_slide_id": 0, "instrument": ifo, "offset": 0.0}
    event_id = 0
    for number, candidate in enumerate(candidates):
        coinc, template = {"coinc_event_id": number}, _template(candidate)
        for ifo, sighting in candidate["detectors"].items():
            yield lsctables.SnglInspiralTable, made_by | {"event_id": event_id} | template | _single(ifo, sighting)
            yield lsctables.CoincMapTable, coinc | {"table_name": "sngl_inspiral", "event_id": event_id}
            event_id += 1
        event = {"instruments": ",".join(candidate["observing"]), "nevents": len(candidate["detectors"])}
        event |= {"coinc_def_id": 0, "time_slide_id": 0, "likelihood": candidate["statistic"]}
        yield lsctables.CoincTable, made_by | coinc | event
        summary = {name: candidate[name] for name in ("end_time", "end_time_ns", "snr")}
        summary |= {"ifos": ",".join(candidate["ifos"]), "mass": template["mtotal"], "mchirp": template["mchirp"]}
        summary |= {"combined_far": candidate["far"], "false_alarm_rate": candidate["far"]}
        yield lsctables.CoincInspiralTable, coinc | summary | {"minimum_duration": template["template_duration"]}


def _template(candidate: Mapping[str, Any]) -> Row:
    total, product = candidate["mass1"] + candidate["mass2"], candidate["mass1"] * candidate["mass2"]
    return {
        **{name: candidate.get(name) for name in _OF_TEMPLATE},
        **{column: candidate.get(name, 0.0) for column, name in GENERIC_COLUMNS.items()},
        **{"mtotal": total, "mchirp": product**0.6 / total**0.2, "eta": product / total**2},
        "Gamma0": candidate["template_id"],
    }


def _single(ifo: str, sighting: Mapping[str, Any]) -> Row:
    return {
        **{name: sighting.get(name) for name in _OF_SIGHTING},
        **{"ifo": ifo, "search": "rpstream", "eff_distance": sighting.get("effective_distance")},
        "chisq_dof": CHISQ_DOF,
    }
