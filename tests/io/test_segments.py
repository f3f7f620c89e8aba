import gzip
import json
import logging
import re

import numpy as np
import pytest
from gwpy.segments import DataQualityDict, DataQualityFlag, SegmentList
from igwn_ligolw import ligolw, lsctables, utils
from lal import LIGOTimeGPS

from rpstream.errors import InputError
from rpstream.io.segments import read_gates, read_segments, read_vetoes

T, NS, HL = 1126000000, 10**9, ["H1", "L1"]


def seconds(lists):
    return {ifo: [((a - T * NS) / NS, (b - T * NS) / NS) for a, b in spans] for ifo, spans in lists.items()}


def flag(name, *spans):
    return DataQualityFlag(name, active=[(T + a, T + b) for a, b in spans], known=[(T, T + 1000)])


def saved(flags, path):
    flags.write(path, **({"format": "ligolw"} if ".xml" in path.name else {}))
    return path


def written(folder, name, text):
    (folder / name).write_text(text)
    return str(folder / name)


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("rpstream"), "propagate", True)
    return lambda: [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def definer(path, *rows):
    document = ligolw.Document()
    names = ["ifo", "name", "version", "category", "start_time", "end_time", "start_pad", "end_pad"]
    table = document.appendChild(ligolw.LIGO_LW()).appendChild(lsctables.VetoDefTable.new(names))
    table.extend(table.RowType(**dict(zip(names, row, strict=True))) for row in rows)
    utils.write_filename(document, str(path))
    return path


@pytest.mark.parametrize("suffix", ["h5", "xml", "xml.gz", "json"])
def test_gwpys_flag_is_read_for_its_detector(tmp_path, suffix):
    path = saved(flag("L1:DMT-ANALYSIS_READY:1", (30, 40.25), (0, 10), (5, 20)), tmp_path / f"flag.{suffix}")
    assert seconds(read_segments([str(path)], HL)) == {"L1": [(0, 20), (30, 40.25)]}
    assert seconds(read_vetoes([str(path)], None, HL)) == {"H1": [], "L1": [(0, 20), (30, 40.25)]}
    with pytest.raises(InputError, match="given for H1, but its flags are for L1"):
        read_segments([f"H1:{path}"], HL)


@pytest.mark.parametrize("suffix", ["h5", "xml"])
def test_a_prefix_picks_from_gwpys_dict(tmp_path, suffix):
    flags = flag("H1:A:1", (0, 1)), flag("L1:A:1", (2, 3)), flag("L1:B:1"), flag("V1:A:1", (4, 5))
    path = saved(DataQualityDict({one.name: one for one in flags}), tmp_path / f"flags.{suffix}")
    assert seconds(read_segments([str(path)], HL)) == {"H1": [(0, 1)], "L1": [(2, 3)]}
    assert seconds(read_segments([f"L1:{path}"], HL)) == {"L1": [(2, 3)]}


@pytest.mark.parametrize("form", ["segwizard", "hdf5"])
def test_nanoseconds_are_kept(tmp_path, form):
    spans = SegmentList([(LIGOTimeGPS(T, 1), LIGOTimeGPS(T + 7, 999_999_999))])
    spans.write(path := str(tmp_path / "list"), format=form, **({"path": "list"} if form == "hdf5" else {}))
    (span,) = read_segments([path], HL)["H1"]
    assert span == (T * NS + 1, (T + 8) * NS - 1) and type(span[0]) is int


@pytest.mark.parametrize(
    "text",
    [
        f"{T} {T + 10}\n{T + 20} {T + 30.5}",
        f"; a comment\n{T} {T + 10} 10\n\n{T + 20} {T + 30.5} 10.5 # another\n",
        f"Science time\nstart;end\n{T};{T + 10}\n{T + 20};{T + 30},5\n",
        f"0\t{T}\t{T + 10}\t10\r\n1\t{T + 20}\t{T + 30.5:.18e}\t10.5\r\n",
        json.dumps([[T, T + 10], [T + 20, T + 30.5]]),
    ],
)
def test_a_list_that_names_no_detector_is_for_all(tmp_path, text):
    path = written(tmp_path, "science_v1.txt", text)
    assert seconds(read_segments([path], HL)) == {ifo: [(0, 10), (20, 30.5)] for ifo in HL}


def test_detectors_come_from_the_prefix_the_name_or_a_timeline(tmp_path, warnings):
    path = written(tmp_path, f"L1-SCIENCE-{T}-100.txt", f"{T} {T + 10}")
    timeline = written(tmp_path, "t.json", json.dumps({"id": "H1_DATA", "segments": [[T, T + 5]]}))
    assert seconds(read_segments([path, timeline], HL)) == {"H1": [(0, 5)], "L1": [(0, 10)]}
    assert list(read_segments([f"H1:{path}"], HL)) == ["H1"] and not warnings()
    assert read_segments([path], ["H1"]) == {} and "not searched" in warnings()[0]


def test_a_definer_picks_pads_and_cuts(tmp_path, warnings):
    path = definer(
        tmp_path / "definer.xml",
        ("H1", "DMT-A", 1, 1, T, T + 100, -4, 2),
        ("H1", "DMT-A", 2, 2, T + 100, 0, 0, 0),
        ("H1", "SHRUNK", 1, 2, T, 0, 2, -2),
        ("H1", "INJECTION", 1, 3, T, 0, 0, 0),
        ("L1", "DMT-A", 1, 1, T, 0, 0, 0),
        ("L1", "ABSENT", 1, 2, T, 0, 0, 0),
        ("V1", "ELSEWHERE", 1, 1, T, 0, 0, 0),
    )
    flags = [
        flag("H1:DMT-A:1", (2, 10), (50, 51), (101, 110), (200, 210)),
        flag("H1:DMT-A:2", (20, 30), (300, 310)),
        flag("H1:SHRUNK:1", (400, 403), (410, 420)),
        flag("H1:INJECTION:1", (500, 510)),
        flag("L1:UNLISTED:1", (600, 610)),
    ]
    saved(DataQualityDict({one.name: one for one in flags}), tmp_path / "flags.xml")
    paths = [str(tmp_path / "flags.xml"), "L1:" + written(tmp_path, "mine.txt", f"{T + 700} {T + 701}")]
    expected = {"H1": [(0, 12), (46, 53), (97, 100), (300, 310), (412, 418)], "L1": [(700, 701)]}
    assert seconds(read_vetoes(paths, path, HL)) == expected
    lacking, unlisted = warnings()
    assert lacking.endswith("2 of its flags: L1:ABSENT:1, L1:DMT-A:1") and unlisted.endswith(": L1:UNLISTED:1")
    assert seconds(read_vetoes(paths[:1], path, HL, categories=[3])) == {"H1": [(500, 510)], "L1": []}


def test_gates_cover_what_pycbc_changes(tmp_path):
    from pycbc.strain import gate_data
    from pycbc.types import TimeSeries

    rng = np.random.default_rng(0)
    gates = np.c_[T + rng.uniform(2, 62, 20), rng.uniform(0, 0.5, 20), rng.uniform(0.1, 0.5, 20)]
    np.savetxt(path := tmp_path / f"H1-gating-{T}-64.txt.gz", gates)
    spans, rate = read_gates([str(path)], HL), 1024
    changed = gate_data(TimeSeries(np.ones(64 * rate), 1 / rate, epoch=T), gates).numpy() < 1
    covered = np.array([T * NS + n * NS // rate in spans["H1"] for n in range(64 * rate)])
    assert changed.sum() > 10 * rate and (changed != covered).sum() <= 4 * len(gates) and not spans["L1"]


def test_an_empty_list_is_said(tmp_path, warnings):
    (tmp_path / "none.gz").write_bytes(gzip.compress(b""))
    assert read_gates([str(tmp_path / "none.gz")], ["H1"]) == {"H1": []}
    assert read_segments([written(tmp_path, "none.txt", "start,end\n")], ["H1"]) == {"H1": []}
    assert len(warnings()) == 2


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_segments, f"{T} 0.25 0.25", "line 1: the end, 0.25, is before the start"),
        (read_segments, f"1 {T} {T + 10} 20", "line 1: the duration, 20,"),
        (read_segments, f"{T} {T + 1}\n{T} x", "line 2, end: 'x' is not a number"),
        (read_segments, f"l126000000 {T}\n{T} {T + 1}", "line 1, start"),
        (read_segments, f"{T}000 {T + 1}000", "not a GPS time in seconds"),
        (read_segments, f"{T} inf 10", "the duration, 10,"),
        (read_segments, f"nan {T}", "not a GPS time"),
        (read_segments, f"{T}", "has 1 column;"),
        (read_segments, "some words", "not a row of GPS times"),
        (read_segments, '{"active": [[1, "2"]]}', "active, row 1"),
        (read_segments, '{"active": [[1, ', "truncated"),
        (read_segments, '{"a": 1}', "not a flag"),
        (read_segments, "<LIGO_LW></LIGO_LW>", "no segment table"),
        (read_gates, f"{T} {T + 10} 10", "line 1, half-width"),
        (read_gates, f"{T} 1 -1", "line 1, taper"),
        (read_gates, f"{T} {T + 10}", "has 2 columns, not 3"),
    ],
)
def test_bad_input_is_refused_in_a_line(tmp_path, reader, text, cause):
    with pytest.raises(InputError, match=rf"^\S+bad: .*{re.escape(cause)}"):
        reader([written(tmp_path, "bad", text)], HL)


def test_the_real_definers_and_gates(data, tmp_path, warnings):
    flag("H1:ODC-INJECTION_BURST:1", (60_000, 60_001)).write(tmp_path / "flag.h5")
    o1 = data / "vetoes" / "H1L1-CBC_VETO_DEFINER_C02_O1.xml"
    assert seconds(read_vetoes([str(tmp_path / "flag.h5")], o1, HL)) == {"H1": [(59_996, 60_005)], "L1": []}
    assert len(warnings()) == 1
    with pytest.raises(InputError, match="is a veto definer"):
        read_vetoes([str(o1)], None, HL)
    gates = read_gates([str(next((data / "vetoes").glob("H1-gating*")))], HL)
    assert gates["H1"][0] == (1126075224_398200000, 1126075225_398200000) and not gates["L1"]
