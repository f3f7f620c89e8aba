"""A candidate as the LIGO_LW coinc file that GraceDB and BAYESTAR take."""

import cmath
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import lal
import numpy as np
from igwn_ligolw import ligolw, lsctables, utils

from rpstream.io.atomic import atomic_path
from rpstream.io.results.sngl_inspiral import GENERIC_COLUMNS
from rpstream.kernels.reconstruction import CHISQ_DOF
from rpstream.messages import Amplitudes, Candidate, Sighting, SnrSeries
from rpstream.times import NS_PER_SECOND

try:
    import lalmetaio.series as lal_series
except ImportError:  # Older releases of LALSuite have it only under the name that is now deprecated.
    import lal.series as lal_series

_LONGEST_CHANNEL = 100  # Characters, in GraceDB's table.


def write_coinc(path: Path, candidate: Candidate) -> None:
    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())
    detectors, ifos = candidate["detectors"], ",".join(candidate["ifos"])
    # Readers refuse a program that they do not know, and take the phase convention from its name.
    processes = [
        {"process_id": 0, "program": "pycbc", "ifos": ifos, "comment": "made by rpstream, in PyCBC's conventions"},
        {"process_id": 1, "program": "rpstream", "ifos": ifos, "version": version("rpstream")},
    ]
    _add_table(root, lsctables.ProcessTable, processes)
    mass1, mass2 = candidate["mass1"], candidate["mass2"]
    total, chirp = mass1 + mass2, (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2
    template = {
        **_fields(candidate, "mass1", "mass2", "spin1z", "spin2z", "f_final", "template_duration"),
        **{column: candidate.get(name, 0.0) for column, name in GENERIC_COLUMNS.items()},
        **{"mtotal": total, "mchirp": chirp, "eta": mass1 * mass2 / total**2},
        "Gamma0": candidate["template_id"],
    }
    singles = [
        {"process_id": 0, "event_id": number, "ifo": ifo, "search": "rpstream", **template, **_measured(detector)}
        | {"channel": _channel_name(detector["channel"])}
        for number, (ifo, detector) in enumerate(detectors.items())
    ]
    _add_table(root, lsctables.SnglInspiralTable, singles)
    definition = {"coinc_def_id": 0, "search": "inspiral", "search_coinc_type": 0}
    _add_table(root, lsctables.CoincDefTable, [definition | {"description": "sngl_inspiral<-->sngl_inspiral"}])
    slides = [{"process_id": 0, "time_slide_id": 0, "instrument": ifo, "offset": 0.0} for ifo in detectors]
    _add_table(root, lsctables.TimeSlideTable, slides)
    ids = dict.fromkeys(("process_id", "coinc_event_id", "coinc_def_id", "time_slide_id"), 0)
    event = {"instruments": ",".join(candidate["observing"]), "nevents": len(singles)}
    _add_table(root, lsctables.CoincTable, [ids | event | {"likelihood": candidate["statistic"]}])
    links = [{"coinc_event_id": 0, "table_name": "sngl_inspiral", "event_id": row} for row in range(len(singles))]
    _add_table(root, lsctables.CoincMapTable, links)
    summary = {
        **_fields(candidate, "end_time", "end_time_ns", "snr"),
        **dict.fromkeys(("combined_far", "false_alarm_rate"), candidate["far"]),
        **{"coinc_event_id": 0, "ifos": ifos, "mass": total, "mchirp": chirp},
        "minimum_duration": candidate["template_duration"],
    }
    _add_table(root, lsctables.CoincInspiralTable, [summary])
    all_series = [detector["snr_series"] for detector in detectors.values() if detector["snr_series"]]
    if len(all_series) == len(detectors):  # BAYESTAR wants all or none.
        for number, series in enumerate(all_series):
            element = root.appendChild(lal_series.build_COMPLEX8TimeSeries(_snr_series(series)))
            element.appendChild(ligolw.Param.from_pyvalue("event_id", number))
    spectra = {ifo: _psd_series(one["asd"], candidate["end_time"]) for ifo, one in detectors.items() if one["asd"]}
    lal_series.make_psd_xmldoc(spectra, root)
    with atomic_path(path) as partial, partial.open("wb") as file:
        utils.write_fileobj(document, file)


def _fields(message: Mapping[str, object], *names: str) -> dict[str, object]:
    return {name: message[name] for name in names}


def _channel_name(channel: str | None) -> str | None:
    """Without its detector. XML has no way to hold a control character, so `?` stands for what cannot be printed."""
    name = (channel or "").rpartition(":")[2][:_LONGEST_CHANNEL]
    return "".join(character if character.isprintable() else "?" for character in name) or None


def _measured(detector: Sighting) -> dict[str, Any]:
    if not detector["triggered"] and (series := detector["snr_series"]):
        # A row must describe the middle of its series, which is not put on a peak that may be noise.
        middle = len(series["values"]) // 2
        second, rest = divmod(series["start_ns"] + middle * NS_PER_SECOND // series["rate"], NS_PER_SECOND)
        snr, phase = cmath.polar(series["values"][middle])
        return {"end_time": second, "end_time_ns": rest, "snr": snr, "coa_phase": phase, "sigmasq": detector["sigmasq"]}
    return {
        **_fields(detector, "end_time", "end_time_ns", "snr", "coa_phase", "chisq", "sigmasq"),
        "chisq_dof": CHISQ_DOF,
        "eff_distance": detector["effective_distance"],
    }


def _add_table(root: ligolw.LIGO_LW, kind: type[ligolw.Table], rows: list[dict[str, Any]]) -> None:
    """Every column is present, and blank unless given."""
    table = root.appendChild(kind.new())
    for row in rows:
        table.append(table.RowType(**dict.fromkeys(table.columnnames) | row))


def _snr_series(series: SnrSeries) -> lal.COMPLEX8TimeSeries:
    epoch, values = lal.LIGOTimeGPS(*divmod(series["start_ns"], NS_PER_SECOND)), series["values"]
    made = lal.CreateCOMPLEX8TimeSeries("snr", epoch, 0, 1 / series["rate"], lal.DimensionlessUnit, len(values))
    made.data.data = values
    return made


def _psd_series(asd: Amplitudes, gps: int) -> lal.REAL8FrequencySeries:
    """Frequencies outside the band are left out."""
    made = lal.CreateREAL8FrequencySeries("psd", gps, asd["first"], 1, lal.SecondUnit, len(asd["values"]))
    made.data.data = np.asarray(asd["values"], float) ** 2
    return made
