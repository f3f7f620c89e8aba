import gzip
import pickle
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.errors import InputError
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.strain import gwf as strain_gwf
from rpstream.io.strain import open_strain

GPS = 1_400_000_000
RATE = 1024
ORIGIN = GPS * RATE


def ramp(second, seconds):
    """Each sample is its own index from `ORIGIN`, so a misplaced one shows."""
    return np.arange(second * RATE, (second + seconds) * RATE, dtype=float)


def gwf(folder, second, seconds=1, channels=("H1:STRAIN",), extra=None):
    path = folder / f"H-TEST-{GPS + second}-{seconds}.gwf"
    start_ns = (GPS + second) * 10**9
    series = {name: Series(start_ns, RATE, ramp(second, seconds).astype("f4")) for name in channels}
    write_frame_file(path, series | {name: Series(start_ns, *one) for name, one in (extra or {}).items()})
    return path


def gwosc_hdf(folder, second, seconds=1, rate=RATE, mask=None):
    path = folder / f"{second}-{seconds}.hdf5"
    with h5py.File(path, "w") as file:
        file.update({"meta/Detector": "H1", "strain/Strain": ramp(second, seconds)})
        file["strain/Strain"].attrs.update(Xstart=GPS + second, Xspacing=1 / rate)
        if mask:
            file["quality/simple/DQmask"] = mask
    return path


def gwosc_text(folder, second, seconds=1):
    path = folder / f"H-H1_TEST-{GPS + second}-{seconds}.txt.gz"
    lines = [
        "# Strain for H1",
        f"# This file has {RATE} samples per second",
        f"# starting GPS {GPS + second} duration {seconds}",
    ]
    text = "\n".join([*lines, *map(str, ramp(second, seconds))])
    path.write_bytes(gzip.compress(text.encode(), compresslevel=1))
    return path


def whole(paths, channel=None):
    (archive,) = open_strain(paths, channel)
    return archive.read(archive.start, archive.stop)


def test_every_real_file_reads(data):
    for path in [*data.glob("strain/*"), *data.glob("long/*")]:
        (archive,) = open_strain([path])
        assert archive.ifo in path.name
        assert 31 <= (archive.stop - archive.start) / archive.sample_rate <= 127
        assert np.isfinite(archive.read(archive.start, archive.start + 4096)).all()


def test_real_formats_give_the_same_samples(data):
    from gwpy.timeseries import TimeSeries

    stem = f"{data}/strain/H-H1_LOSC_4_V2-1126259446-32"
    theirs = TimeSeries.read(f"{stem}.hdf5", format="hdf5.gwosc").value
    np.testing.assert_array_equal(whole([f"{stem}.hdf5"]), theirs)
    np.testing.assert_array_equal(whole([f"{stem}.gwf"]), theirs)
    # The text is of a later release, which starts a second later.
    text = data / "strain/H-H1_GWOSC_4KHZ_R1-1126259447-32.txt.gz"
    np.testing.assert_array_equal(whole([text]), np.loadtxt(text))
    assert np.corrcoef(whole([text])[:-4096], theirs[4096:])[0, 1] > 0.999


def test_a_fractional_start_lands_on_its_sample(data):
    (archive,) = open_strain([data / "strain/GW190521_L1_data_32s.hdf5"])
    assert archive.start == 1242442951 * 4096 + 1638
    text = whole([data / "strain/L-L1_GWOSC_4KHZ_R1-1242442952-32.txt.gz"])[:8192]
    samples = archive.read(1242442952 * 4096, 1242442954 * 4096)
    assert np.corrcoef(np.diff(samples, 4), np.diff(text, 4))[0, 1] > 0.99


def test_real_frames_are_read_or_refused_with_the_reason(data):
    frames = data / "frames"
    assert [one.ifo for one in open_strain([frames / "HLV-HW100916-968654552-1.gwf"])] == ["H1", "L1", "V1"]
    assert len(whole([frames / "H-CW_Injection-875206560-120.gwf"])) == 120 * 1024
    assert len(whole([frames / "scanme.gwf"])) == 32 * 2048
    assert len(whole([frames / "llhoft_full"])) == 4 * 16384
    with pytest.raises(InputError, match="no time series"):
        open_strain([frames / "cbc-mbta.gwf"])
    with pytest.raises(InputError, match=r"no channel is named like strain.*H1:DMT-DQ_VECTOR.*--channel"):
        open_strain([frames / "llhoft_pass"])
    with pytest.raises(InputError, match="integers, not strain"):
        open_strain([frames / "llhoft_full"], "H1:ODC-MASTER_CHANNEL_OUT_DQ")


@given(
    files=st.lists(
        st.tuples(st.sampled_from([gwf, gwosc_hdf, gwosc_text]), st.integers(0, 8), st.integers(1, 4)),
        min_size=1,
        max_size=4,
    ),
    reads=st.lists(st.tuples(st.integers(-RATE, 13 * RATE), st.integers(0, 3 * RATE)), max_size=6),
)
def test_any_mix_of_files_reads_as_one_series(tmp_path_factory, files, reads):
    folder = tmp_path_factory.mktemp("mix")
    (archive,) = open_strain([write(folder, second, seconds) for write, second, seconds in files])
    covered = np.unique(np.concatenate([ramp(second, seconds) for _, second, seconds in files]))
    spans = [np.arange(start - ORIGIN, stop - ORIGIN) for start, stop in archive.segments]
    np.testing.assert_array_equal(np.concatenate(spans), covered)
    for start, length in reads:
        index = np.arange(start, start + length)
        expected = np.where(np.isin(index, covered), index, np.nan)
        np.testing.assert_array_equal(archive.read(ORIGIN + start, ORIGIN + start + length), expected, strict=True)
    copy = pickle.loads(pickle.dumps(archive))
    np.testing.assert_array_equal(copy.read(copy.start, copy.stop), archive.read(copy.start, copy.stop))


def test_seconds_without_the_data_bit_are_nan_unless_another_file_has_them(tmp_path):
    expected = ramp(0, 3)
    expected[RATE : 2 * RATE] = np.nan
    mask = [127, 126, 1]
    for path in (
        gwosc_hdf(tmp_path, 0, 3, mask=mask),
        gwf(tmp_path, 0, 3, ["H1:LOSC-STRAIN"], {"H1:LOSC-DQMASK": (1, np.array(mask, "i4"))}),
    ):
        (archive,) = open_strain([path])
        pieces = [archive.read(start, start + 768) for start in range(archive.start, archive.stop, 768)]
        np.testing.assert_array_equal(np.concatenate(pieces), expected)
        np.testing.assert_array_equal(whole([path, gwosc_text(tmp_path, 1)]), ramp(0, 3))


def test_listings_name_the_same_files(tmp_path):
    folder = tmp_path / "my frames" / "14000"
    folder.mkdir(parents=True)
    paths = [gwf(folder, second) for second in (1, 0)]
    (folder / "README.txt").write_text("notes")
    (folder / ".unfinished.gwf").touch()
    (tmp_path / "lal").write_text("".join(f"H TEST - - {path.as_uri()}\n" for path in paths))
    (tmp_path / "ffl").write_text("".join(f"{path.relative_to(tmp_path)} {GPS} 1.0 0 0\n" for path in paths))
    (tmp_path / "nested").write_text("other.lcf\n")
    (tmp_path / "other.lcf").write_text(f"other.lcf\n{tmp_path}/ffl {GPS} 2 0 0\n")
    for given_as in ("my frames", "*/*/H-*.gwf", "lal", "ffl", "nested"):
        np.testing.assert_array_equal(whole([tmp_path / given_as]), ramp(0, 2))


def test_the_channel_is_chosen_or_asked_for(tmp_path):
    path = gwf(tmp_path, 0, channels=["H1:STRAIN", "H1:STRAIN_CLEAN", "L1:STRAIN", "L1:OTHER"])
    with pytest.raises(InputError, match="H1:STRAIN, H1:STRAIN_CLEAN; choose with --channel"):
        open_strain([path])
    with pytest.raises(InputError, match=r"no channel H1:TYPO \(present: H1:STRAIN, .*--channel"):
        open_strain([path], "H1:TYPO")
    for channel, chosen in [
        ("L1", ["L1:STRAIN"]),
        ("L1:OTHER", ["L1:OTHER"]),
        ("STRAIN", ["H1:STRAIN", "L1:STRAIN"]),
    ]:
        assert [archive.channel for archive in open_strain([path], channel)] == chosen


def test_a_frame_without_strain_is_a_hole(tmp_path, caplog):
    (
        gwf(tmp_path, 0),
        gwf(tmp_path, 2),
        gwf(tmp_path, 1, channels=[], extra={"H1:STATE": (16, np.ones(16, "u4"))}),
    )
    assert np.isnan(whole([tmp_path])).reshape(3, -1).mean(axis=1).tolist() == [0, 1, 0]
    assert "1400000001-1.gwf: skipped" in caplog.text


def test_gwpy_files_give_their_detectors(tmp_path):
    from gwpy.timeseries import TimeSeries, TimeSeriesDict

    series = {ifo: TimeSeries(ramp(0, 1), t0=GPS + 0.25, sample_rate=RATE, name="Strain") for ifo in ("L1", "H1")}
    TimeSeriesDict(series).write(tmp_path / "both.h5")
    assert [(one.ifo, one.start) for one in open_strain([tmp_path / "both.h5"])] == [
        ("H1", ORIGIN + 256),
        ("L1", ORIGIN + 256),
    ]
    series["L1"].write(tmp_path / "one.h5")
    with pytest.raises(InputError, match="--channel H1"):
        open_strain([tmp_path / "one.h5"])
    assert open_strain([tmp_path / "one.h5"], "L1")[0].ifo == "L1"


@pytest.mark.parametrize("write", [gwosc_hdf, gwosc_text])
def test_memory_follows_the_piece(tmp_path, write):
    (archive,) = open_strain([write(tmp_path, 0, 128)])
    tracemalloc.start()
    samples = archive.read(archive.start, archive.start + RATE)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_array_equal(samples, ramp(0, 1))
    assert held < 0.75 * ramp(0, 128).nbytes
    np.testing.assert_array_equal(archive.read(archive.stop - 64 * RATE, archive.stop), ramp(64, 64))
    np.testing.assert_array_equal(archive.read(archive.start, archive.start + RATE), samples)


def test_consecutive_reads_decode_each_frame_once(tmp_path, monkeypatch):
    (archive,) = open_strain([gwf(tmp_path, second, 3) for second in range(0, 12, 2)])
    decode, decoded = strain_gwf._FrameReader._decode, []
    monkeypatch.setattr(strain_gwf._FrameReader, "_decode", lambda *args: decoded.append(1) or decode(*args))
    for start in range(archive.start, archive.stop, 700):
        archive.read(start, start + 700)
    assert len(decoded) == 6


def test_reading_hdf_imports_no_heavy_library(tmp_path):
    code = (
        "import sys, rpstream.io.banks, rpstream.io.spectra; from rpstream.io.strain import open_strain;"
        "(one,) = open_strain(sys.argv[1:]); one.read(one.start, one.stop);"
        "assert not {'lal', 'gwpy', 'pycbc', 'igwn_ligolw'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, gwosc_hdf(tmp_path, 0)], check=True)


@pytest.mark.parametrize("rate", [512, 4000, 20000, 32768])
def test_other_rates_are_refused(tmp_path, rate):
    with pytest.raises(InputError, match=f"{rate} Hz, but it must be a power of two from 1024 to 16384"):
        open_strain([gwosc_hdf(tmp_path, 0, rate=rate)])


@pytest.mark.parametrize("write", [gwf, gwosc_hdf, gwosc_text])
def test_truncated_empty_and_vanished_files_are_refused(tmp_path, write):
    path = write(tmp_path, 0)
    (archive,) = open_strain([path])
    for size, cause in [(path.stat().st_size // 2, "truncated"), (0, "empty")]:
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}") as refusal:
            open_strain([path])
        assert "\n" not in str(refusal.value)
    path.unlink()
    with pytest.raises(InputError, match="no such file"):
        archive.read(archive.start, archive.stop)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("strain.txt", "1e-21\n" * RATE, "no GPS start"),
        ("H-H1_X-100-1.txt", "1e-21\n" * 1000, "1000 samples in 1 s; is it complete"),
        ("H-H1_X-100-1.txt", "# 2048 samples per second\n" + "1e-21\n" * RATE, "it is truncated"),
        ("H-H1_X-100-1.txt", "# title\n1e-21\noops\n", "line 3: 'oops' is not a number"),
        ("table.csv", "1.5,2,3,4,5,6\n", "not strain"),
        ("cache", "H X 1 1 osdf://host/a.gwf\n", "line 1: .* is remote"),
        ("cache", "H X 1 1 file://localhost/absent.gwf\n", "line 1: there is no file /absent.gwf"),
    ],
    ids=range(7),
)
def test_bad_text_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        open_strain([tmp_path / name])


def test_empty_listings_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds no strain files"):
        open_strain([tmp_path])
    with pytest.raises(InputError, match="no file matches"):
        open_strain([tmp_path / "*.gwf"])
