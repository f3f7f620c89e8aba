import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from gwpy.table import EventTable
from support import START, at, rpstream
from testbed.candidates import candidate

from rpstream.cli.export import command
from rpstream.errors import InputError
from rpstream.io.banks import read_bank, write_bank
from rpstream.io.banks.factor_file import write_factors
from rpstream.io.results import trigger_reader
from rpstream.io.results.trigger_file import trigger_writer

RELEASED = Path(__file__).parents[1] / "released" / "ffd3b5d" / "triggers.h5"


def export(*arguments):
    command.main(list(map(str, arguments)), standalone_mode=False)


@pytest.fixture(scope="module")
def triggers(heavy_file, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "triggers.h5"
    flags = "--simulate", 24, "--ifo", "H1", "--ifo", "L1", "--inject", "20,35,35,12", "--factors", heavy_file
    rpstream("replay", *flags, "-o", path)
    with h5py.File(path) as file:
        return path, {name: file[f"L1/{name}"][()] for name in ("snr", "end_time", "chisq", "template_id", "mass1")}


def test_pycbcs_collator_reads_an_export(triggers, heavy, heavy_file, tmp_path):
    path, expected = triggers
    rpstream("export", path, "-o", tmp_path / "live", "--factors", heavy_file)
    write_bank(tmp_path / "bank.hdf", heavy.bank, {})
    collator = [sys.executable, Path(sys.executable).with_name("pycbc_live_collate_triggers"), "--ifos", "H1", "L1"]
    flags = ["--trigger-directory", "live", "--file-identifier", "H1L1-Live", "--bank-file", "bank.hdf"]
    flags += ["--gps-start-time", str(START), "--gps-end-time", str(START + 30), "--output-file", "all.hdf"]
    subprocess.run([*collator, *flags], cwd=tmp_path, check=True)
    with h5py.File(tmp_path / "all.hdf") as file, h5py.File(tmp_path / "bank.hdf") as bank:
        found = {name: one[()] for name, one in file["L1"].items() if name in (*expected, "chisq_dof", "template_hash")}
        assert (file["L1/search/start_time"][0], file["L1/search/end_time"][0]) == (START + 2, START + 24)
        assert set(file["L1/approximant"]) == {b"IMRPhenomD"}
        np.testing.assert_equal(found["template_hash"], bank["template_hash"][()][found["template_id"]])
    np.testing.assert_equal(np.sort(found["snr"]), np.sort(expected["snr"]))
    reduced = found["chisq"] / (2 * found["chisq_dof"] - 2)
    np.testing.assert_allclose(np.sort(reduced), np.sort(expected["chisq"]), rtol=1e-5)
    assert set(2 * found["chisq_dof"] - 2) == {92}


@pytest.mark.parametrize("name", ["out.csv", "out.xml.gz"])
def test_gwpy_reads_the_others(triggers, tmp_path, name):
    path, expected = triggers
    rpstream("export", path, "-o", tmp_path / name, "--min-snr", 5)
    table = EventTable.read(tmp_path / name, **({"tablename": "sngl_inspiral"} if "xml" in name else {}))
    table, wanted = table[table["ifo"] == "L1"], expected["snr"] >= 5
    times = table["end_time"] + (table["end_time_ns"] / 1e9 if "xml" in name else 0)
    assert 0 < wanted.sum() < len(wanted)
    np.testing.assert_allclose(times - START, expected["end_time"][wanted] - START, atol=1e-6)
    for column in "snr", "mass1", "chisq":
        np.testing.assert_allclose(table[column], expected[column][wanted], rtol=1e-6)


def test_a_released_file_is_exported_and_other_factors_are_refused(heavy_file, tmp_path):
    rpstream("export", RELEASED, "-o", tmp_path / "a.csv")
    with h5py.File(RELEASED) as file:
        assert (
            len(EventTable.read(tmp_path / "a.csv")) == sum(len(file.get(f"{ifo}/snr", [])) for ifo in ("H1", "L1")) > 0
        )
    result = rpstream("export", RELEASED, "-o", tmp_path / "b.csv", "--factors", heavy_file, check=False)
    assert result.returncode == 1 and "not those of --factors" in result.stderr
    assert not (tmp_path / "b.csv").exists()


def test_a_banks_own_hashes_reach_the_export(triggers, heavy, tmp_path):
    hashes = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, len(heavy.bank))
    write_bank(tmp_path / "bank.hdf", heavy.bank, {})
    with h5py.File(tmp_path / "bank.hdf", "r+") as file:
        file["template_hash"][:] = hashes
    bank = read_bank(tmp_path / "bank.hdf").resolved(25)
    write_factors(tmp_path / "factors.h5", bank, heavy.psd, heavy.recipe, heavy.groups)
    export(triggers[0], "-o", tmp_path / "out.csv", "--factors", tmp_path / "factors.h5")
    table = EventTable.read(tmp_path / "out.csv")
    assert len(table) and list(table["template_hash"]) == list(hashes[table["template_id"]])


def test_triggers_read_in_pieces_give_the_same_files(triggers, tmp_path, monkeypatch):
    for folder, rows in ("whole", 2**16), ("pieces", 7):
        monkeypatch.setattr(trigger_reader, "_ROWS_AT_ONCE", rows)
        for output in "", "out.csv", "out.xml":
            export(triggers[0], "-o", tmp_path / folder / output, "--min-snr", 4.7)
    whole, pieces = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in ("whole", "pieces")
    )
    assert whole == pieces and len(whole) == 3 and whole["out.csv"].count(b"\n") > 20


def stored(path, factors, *candidates):
    with trigger_writer(path, factors) as writer:
        for one in candidates:
            writer.add(one)
    return path


@pytest.fixture
def candidates(heavy, tmp_path):
    early = candidate(at(5), 1e-9)
    kept = candidate(at(5.001), 1e-8, replaces=early["id"]), candidate(at(1), 1e-6, ["H1", "L1", "V1"])
    return stored(tmp_path / "t.h5", heavy, early, kept[1], candidate(at(9), 1e-2), kept[0]), kept


@pytest.mark.parametrize("name", ["out.csv", "out.h5"])
def test_candidates_go_to_a_table(candidates, tmp_path, name):
    export(candidates[0], "--candidates", "--max-far", 1e-3, "-o", tmp_path / name)
    assert list(EventTable.read(tmp_path / name)["id"]) == [one["id"] for one in candidates[1]]


def test_coinc_tables_link_each_candidate_to_its_detectors(candidates, tmp_path):
    export(candidates[0], "--candidates", "--max-far", 1e-3, "-o", path := tmp_path / "out.xml.gz")
    names = "coinc_inspiral", "coinc_event_map", "sngl_inspiral"
    coincs, links, singles = (EventTable.read(path, tablename=name) for name in names)
    assert list(coincs["combined_far"]) == [1e-8, 1e-6] and list(coincs["end_time_ns"]) == [1_000_000, 0]
    linked = links["event_id"][links["coinc_event_id"] == coincs["coinc_event_id"][1]]
    own = singles[np.isin(singles["event_id"], linked)]
    assert list(zip(own["ifo"], own["snr"], strict=True)) == [("H1", 8), ("L1", 9), ("V1", 10)]


def test_a_stored_candidate_gives_the_coinc_file_that_it_gave_when_sent(candidates, tmp_path):
    from rpstream.io.results.coinc_file import write_coinc

    export(candidates[0], "--candidates", "--max-far", 1e-3, "-o", tmp_path / "coincs")
    assert len(list((tmp_path / "coincs").iterdir())) == 2
    write_coinc(tmp_path / "sent.xml", best := candidates[1][0])
    assert (tmp_path / "coincs" / f"{best['id']}.xml").read_text() == (tmp_path / "sent.xml").read_text()


@pytest.mark.parametrize("release", ["ffd3b5d", "1b76cc2"])
def test_released_candidates_are_exported(release, tmp_path):
    for name in "out.h5", "out.xml", "coincs":
        export(Path(__file__).parents[1] / "released" / release / "triggers.h5", "--candidates", "-o", tmp_path / name)
    paths = tmp_path / "out.xml", *(tmp_path / "coincs").iterdir()
    fars = [EventTable.read(path, tablename="coinc_inspiral")["combined_far"][0] for path in paths]
    assert fars == pytest.approx([EventTable.read(tmp_path / "out.h5")["far"][0]] * 2)


@pytest.mark.parametrize(("fields", "output"), [({"mass1": "heavy"}, "out.csv"), ({"id": "../above"}, "coincs")])
def test_a_damaged_candidate_is_refused(heavy, tmp_path, fields, output):
    path = stored(tmp_path / "t.h5", heavy, candidate(at(1), **fields))
    with pytest.raises(InputError, match="a candidate is damaged"):
        export(path, "--candidates", "-o", tmp_path / output)
    assert [one for one in tmp_path.rglob("*") if one.is_file()] == [path]
