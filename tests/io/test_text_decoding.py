import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.errors import InputError
from rpstream.io import text
from rpstream.io.strain.names import detector_in, parse_name
from rpstream.io.text import read_text


@given(
    lines=st.lists(st.text("abc 012.,#µé", max_size=12), max_size=5),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    zipped=st.booleans(),
)
def test_every_encoding_gives_the_same_text(tmp_path_factory, lines, encoding, ending, zipped):
    lines = ["mass1 mass2", *lines, ""]
    raw = ending.join(lines).encode(encoding)
    path = tmp_path_factory.mktemp("text") / "file"
    path.write_bytes(gzip.compress(raw) if zipped else raw)
    assert read_text(path) == "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"1.0\n" * 100, mtime=0)[:-9], "truncated"),
        (b"\x1f\x8b" + bytes(30), "damaged"),
        (bytes(range(256)), "binary"),
        ("abc".encode("utf-16")[:-1], "UTF-8"),
    ],
)
def test_undecodable_files_are_refused(tmp_path, content, cause):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(InputError, match=f"bad: .*{cause}"):
        read_text(tmp_path / "bad")


def test_the_limit_applies_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_CHARACTERS", 1000)
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"0" * 1001))
    with pytest.raises(InputError, match="limit of 1,000"):
        read_text(tmp_path / "big.gz")


def test_standard_names_are_parsed():
    assert parse_name("a/HL-H1_X-1126259446-32.txt.gz") == ("HL", "H1_X", 1126259446, 32)


@pytest.mark.parametrize("name", ["bank.hdf", "H-a-b-1-2.gwf", "H-x-1.5-1.gwf", ".H-x-1-1.gwf.ab12.partial"])
def test_other_names_are_not(name):
    assert parse_name(name) is None


@pytest.mark.parametrize(
    ("name", "ifo"),
    [("L-STRAIN_V1-1-1.txt", "L1"), ("H-H2_LOSC_4_V1-1-1.txt", "H2"), ("h1.h5", "H1"), ("H1_L1.h5", None)],
)
def test_the_detector_is_found_in_a_name(name, ifo):
    assert detector_in(name) == ifo
