import gzip

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.io.banks import columns as bank_columns
from rpstream.io.banks import read_bank, write_bank

TWO_TEMPLATES = Bank.of([10.5, 1.4], [5.25, 1.3], spin1z=[-0.5, 0.0])
XML_BANK = """<?xml version='1.0' encoding='utf-8'?>
<LIGO_LW><Table Name="sngl_inspiral:table">
<Column Name="{prefix}event_id" Type="{id_type}"/><Column Name="{prefix}mass1" Type="real_4"/>
<Column Name="{prefix}mass2" Type="real_4"/><Column Name="{prefix}alpha6" Type="real_4"/>
<Stream Name="sngl_inspiral:table" Type="Local" Delimiter=",">{id},10.5,5.25,27,{id},1.4,1.3,0</Stream>
</Table></LIGO_LW>"""


def assert_same(bank, expected):
    np.testing.assert_equal(bank.columns(), expected.columns())


def hdf_bank(path, **columns):
    with h5py.File(path, "w") as file:
        file.update({"mass1": [2.0, 3.0], "mass2": [1.0, 2.0]} | columns)
    return path


def test_real_banks_agree_with_pycbc(data):
    from pycbc.waveform.bank import TemplateBank

    for path in [*data.glob("banks/*.hdf"), *data.glob("banks/*SMALL*.xml.gz")]:
        bank, table = read_bank(path), TemplateBank(str(path)).table
        for name in {"mass1", "mass2", "spin1z", "spin2z", "f_lower"} & set(table.fieldnames):
            np.testing.assert_allclose(getattr(bank, name), table[name], rtol=1e-7)
    assert read_bank(data / "banks/gw170817_single_template.hdf").approximant.tolist() == ["IMRPhenomD"]


def test_pycbc_reads_a_written_bank(tmp_path):
    from pycbc.waveform.bank import TemplateBank

    write_bank(tmp_path / "bank.hdf", TWO_TEMPLATES.resolved(25.0), {"minimal_match": 0.97, "seed": None})
    theirs = TemplateBank(str(tmp_path / "bank.hdf"))
    assert [theirs.approximant(row) for row in (0, 1)] == ["IMRPhenomD", "TaylorF2"]
    assert theirs.table["spin1z"].tolist() == [-0.5, 0.0]
    assert theirs.filehandler.attrs["minimal_match"] == 0.97


@given(
    st.lists(
        st.tuples(
            *[st.floats(0.1, 500)] * 2,
            *[st.floats(-1, 1)] * 2,
            st.floats(0, 100),
            st.sampled_from(["", "TaylorF2"]),
        ),
        min_size=1,
        max_size=5,
    )
)
def test_a_bank_survives_hdf_and_csv(tmp_path_factory, rows):
    bank = Bank.of(*zip(*rows, strict=True))
    path = tmp_path_factory.mktemp("bank") / "no_suffix"
    write_bank(path, bank, {})
    assert_same(read_bank(path), bank)
    with h5py.File(path) as file:
        assert ("approximant" in file) == any(bank.approximant)
    path.write_text("\n".join(",".join(map(str, row)) for row in [bank.columns(), *rows]))
    assert_same(read_bank(path), bank)


@pytest.mark.parametrize(
    "text",
    [
        "# mass1 mass2 spin1z\n10.5 5.25 -0.5\n# light\n1.4 1.3 0 # last\n",
        "Bank for mass1 above 1\n\nMass 1 (Msun);MASS2;chi1\n10,5;5,25;-0,5\n;;\n1,4;1,3;0\n",
        "# A title\n# over mass1\nm1\tm2\ts1z\n10.5\t5.25 −0.5\n1.4\t1.3\t0\n",
        ',spin1z,"mass2",mass1,note\n0,-0.5,5.25,10.5,"a, b; c"\n1,0,1.3,1.4,\n',
        "mass1\t\tmass2\t\tspin1z\n10.5\t\t5.25\t\t-0.5\n1.4\t\t1.3\t\t0\n",
    ],
)
def test_tables_in_many_styles(tmp_path, text):
    (tmp_path / "bank.txt").write_text(text, encoding="utf-8")
    assert_same(read_bank(tmp_path / "bank.txt"), TWO_TEMPLATES)


@pytest.mark.parametrize(
    "style",
    [
        {"prefix": "", "id_type": "int_8s", "id": "0"},
        {"prefix": "sngl_inspiral:", "id_type": "ilwd:char", "id": '"sngl_inspiral:event_id:0"'},
    ],
)
def test_xml_old_and_new_gives_f_lower_from_alpha6(tmp_path, style):
    (tmp_path / "bank").write_bytes(gzip.compress(XML_BANK.format(**style).encode()))
    assert_same(read_bank(tmp_path / "bank"), Bank.of([10.5, 1.4], [5.25, 1.3], f_lower=[27, 0]))


def test_a_spin_under_an_unknown_name_is_not_dropped_silently(tmp_path, caplog):
    read_bank(hdf_bank(tmp_path / "bank.hdf", chi_eff=[0.1, 0.2]))
    assert "ignoring chi_eff" in caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"mass1": [2.0, np.nan]}, "row 1: mass1 is nan"),
        ({"mass2": [0, 1]}, "row 0: mass2 is 0"),
        ({"spin2z": [0.0, -1.01]}, "row 1: spin2z is -1.01"),
        ({"spin1y": [0.0, np.inf]}, "row 1: spin1y is inf"),
        ({"f_lower": [-1.0, 20.0]}, "row 0: f_lower is -1"),
        ({"spin1z": [0.0]}, "column spin1z has 1 rows, but mass1 has 2"),
        ({"mass1": [], "mass2": []}, "the bank has no templates"),
        ({"mass1": np.ones((2, 2))}, "mass1 is not a one-dimensional"),
        ({"mass1": ["a", "b"]}, "mass1 does not hold real numbers"),
        ({"m1": [1.0, 1.0]}, "columns m1 and mass1 both"),
    ],
)
def test_bad_columns_are_named(tmp_path, columns, message):
    with pytest.raises(InputError, match=f"bank.hdf: {message}"):
        read_bank(hdf_bank(tmp_path / "bank.hdf", **columns))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("1.4 1.3\n", "no header row"),
        ("mass1,q\n1,1\n", "no mass2 column"),
        ("mass1,mass2\n1,1\n\n-2,1\n", r"row 1 \(line 4\): mass1 is -2"),
        ("mass1,mass2\n1,1\n2\n", "line 3 has 1 column, not 2"),
        ("mass1,mass2\n#DIV/0!,1\n2,1\n", "line 2, mass1: '#DIV/0!' is not a number"),
        ("mass1;mass2\n1,200;1.5\n", "'1,200' is not a number"),
        (XML_BANK[:100], "the XML is truncated"),
        ("<html></html>", "not a LIGO_LW document"),
        ("IGWD\0", "it is a GWF frame file"),
    ],
)
def test_bad_text_is_named(tmp_path, text, message):
    (tmp_path / "bank").write_text(text)
    with pytest.raises(InputError, match=f"bank: .*{message}"):
        read_bank(tmp_path / "bank")


def test_missing_truncated_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "bank.hdf"
    with pytest.raises(InputError, match="no such file"):
        read_bank(path)
    with h5py.File(hdf_bank(path), "a") as file:
        file.attrs["rpstream_bank_version"] = 3
    with pytest.raises(InputError, match="upgrade rpstream"):
        read_bank(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="HDF5 file is truncated"):
        read_bank(path)


def test_an_oversized_bank_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "bank.hdf", "w") as file:
        for name in bank_columns.MASSES:
            file.create_dataset(name, shape=(10**12,), dtype=float, chunks=True)
    with pytest.raises(InputError, match="over the limit"):
        read_bank(tmp_path / "bank.hdf")
