"""Small files that ask for much time or memory are refused before either is spent."""

import gzip
import os
import tracemalloc

import h5py
import numpy as np
import pytest

from rpstream.errors import InputError
from rpstream.io import hdf_trial
from rpstream.io.banks import read_bank
from rpstream.io.injection_file import read_injections
from rpstream.io.spectra import read_psd
from rpstream.io.strain import open_strain
from rpstream.pipeline.loading import load_pipeline

READERS = {
    "strain": lambda path: open_strain([path]),
    "bank": read_bank,
    "psd": lambda path: read_psd(str(path)),
    "injections": lambda path: read_injections(path, 20),
    "pipeline": lambda path: load_pipeline(path, {}),
}
NAME = "H-H1_STRAIN-1000000000-2.txt.gz"


def assert_refused(reader, path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause) as refusal:
            READERS[reader](path)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()
    assert str(path.parent) in str(refusal.value) and "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("reader", "opening", "unit", "cause"),
    [
        ("strain", b"", b"1", "line 1 is over the limit"),
        ("strain", b"1e-21\n" * 10**5, b"1", "line 100001 is over the limit"),
        ("strain", b"1e-21\n", b"\n", "only 1 samples"),
        ("strain", b"", b"1.00e-21\n", "too many for 2 s"),
        ("strain", b"a.gwf\n", b"\n", "unpacks to over 200 times"),
        ("bank", b"mass1 mass2\n", b"1 1\n", "unpacks to over 200 times"),
        ("bank", b"<LIGO_LW>", b" ", "unpacks to over 200 times"),
        ("psd", b"", b"1", "unpacks to over 200 times"),
        ("injections", b"<LIGO_LW>", b" ", "unpacks to over 200 times"),
        ("pipeline", b"", b"#", "over the limit"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_gzip_bombs(tmp_path, reader, opening, unit, cause):
    (tmp_path / NAME).write_bytes(gzip.compress(opening) + gzip.compress(unit * (2**20 // len(unit))) * 40)
    assert_refused(reader, tmp_path / NAME, cause)


@pytest.mark.parametrize("reader", ["bank", "psd", "injections"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<LIGO_LW>" * 2000 + "</LIGO_LW>" * 2000, "nested deeper than the limit"),
        ('<!DOCTYPE LIGO_LW [<!ENTITY a "aaaa">]><LIGO_LW><Comment>&a;</Comment></LIGO_LW>', "entities"),
        (
            '<LIGO_LW><Array Name="a" Type="real_8"><Dim>100000000</Dim><Stream Delimiter=" " Type="Local">1'
            "</Stream></Array></LIGO_LW>",
            "declares more values",
        ),
    ],
    ids=["deep", "entity", "array"],
)
def test_xml(tmp_path, reader, text, cause):
    (tmp_path / "file.xml").write_text(text)
    assert_refused(reader, tmp_path / "file.xml", cause)


@pytest.mark.parametrize(
    ("reader", "name", "shape", "dtype", "cause"),
    [
        ("strain", "strain/Strain", (10**12,), "f8", "over the limit"),
        ("strain", "strain/Strain", (10**9,), "f8", "stores 0"),
        ("strain", "quality/simple/DQmask", (10**10,), "i4", "over the limit"),
        ("strain", "meta/Detector", (10**7,), "S20", "stores 0"),
        ("bank", "mass1", (10**10,), "f8", "over the limit"),
        ("bank", "approximant", (10**5,), "S10000", "stores 0"),
        ("injections", "mass1", (10**7,), "f8", "over the limit"),
        ("injections", "mass1", (1, 10**5), "S10000", "over the limit"),
    ],
)
def test_datasets_that_declare_what_they_do_not_store(tmp_path, reader, name, shape, dtype, cause):
    with h5py.File(path := tmp_path / "H1.hdf5", "w") as file:
        file.create_dataset(name, shape, dtype, chunks=True)
        file.update({other: np.ones(4) for other in ("strain/Strain", "mass1", "mass2") if other != name})
        file["strain/Strain"].attrs.update(Xstart=1e9, Xspacing=1 / 4096)
    assert_refused(reader, path, cause)


def test_a_long_file_of_compressed_gaps_is_no_bomb(tmp_path):
    with h5py.File(path := tmp_path / "H1.hdf5", "w") as file:
        strain = file.create_dataset(
            "strain/Strain", data=np.full(2**23 + 4096, np.nan), chunks=(2**20,), compression=1
        )
        strain.attrs.update(Xstart=1e9, Xspacing=1 / 4096)
    (archive,) = open_strain([path])
    assert archive.stop - archive.start == 2**23 + 4096


@pytest.mark.parametrize("fault", ["os.abort()", "while True: pass"])
def test_a_file_that_kills_or_hangs_the_hdf5_library_is_refused(tmp_path, monkeypatch, fault):
    """Which bits do it depends on the library's release, so the fuzz test finds those, and this stands in for them."""
    for name in "abc":
        with h5py.File(tmp_path / f"{name}.hdf", "w") as file:
            file[name] = [1]
    monkeypatch.setattr(hdf_trial, "_read_object", lambda item: item.name == "/b" and exec(fault, {"os": os}))
    monkeypatch.setattr(hdf_trial, "_CPU_SECONDS", 0.1)
    for reader, path in ("bank", tmp_path / "b.hdf"), ("strain", tmp_path):
        assert_refused(reader, path, r"b\.hdf: the HDF5 file is damaged: the library")


def test_nesting(tmp_path):
    with h5py.File(tmp_path / "H1.hdf5", "w") as file:
        file.create_group("a/" * 500)
    assert_refused("strain", tmp_path / "H1.hdf5", "nested deeper")
    for number in range(20):
        (tmp_path / f"{number}.cache").write_text(f"{number + 1}.cache\n")
    assert_refused("strain", tmp_path / "0.cache", "nested deeper")
    (tmp_path / "keys.toml").write_text("a." * 10**5 + "a = 1")
    assert_refused("pipeline", tmp_path / "keys.toml", "nested too deeply")
