"""Strain as PyCBC's and gwpy's own writers leave it."""

import logging
import tempfile
from itertools import pairwise
from pathlib import Path

import gwpy.timeseries
import h5py
import numpy as np
import pycbc.frame
import pycbc.types
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CURVE, START, noise

from rpstream.errors import InputError
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.strain import frame_series, gwf, open_strain
from rpstream.io.strain.scale import restore_scale

CHANNEL = "H1:TEST-STRAIN"


def by_pycbc(values, start, rate):
    return pycbc.types.TimeSeries(values, 1 / rate, start)


def by_gwpy(values, start, rate, channel=CHANNEL):
    return gwpy.timeseries.TimeSeries(values, t0=start, sample_rate=rate, name=channel, channel=channel)


WRITERS = {
    **{
        f"pycbc {suffix}": lambda folder, n, *series, suffix=suffix: by_pycbc(*series).save(f"{folder}/H1_{n}.{suffix}")
        for suffix in ("npy", "txt", "hdf")
    },
    "pycbc groups": lambda folder, n, *series: by_pycbc(*series).save(f"{folder}/all.hdf", f"H1/{series[1]}"),
    "pycbc counted": lambda folder, n, *series: by_pycbc(*series).save(f"{folder}/H1.hdf", f"segment_{n}"),
    "pycbc gwf": lambda folder, n, *series: pycbc.frame.write_frame(f"{folder}/{n}.gwf", CHANNEL, by_pycbc(*series)),
    "pycbc wav": lambda folder, n, *series: by_pycbc(*series).save_to_wav(f"{folder}/H1_{n}.wav"),
    **{
        f"gwpy {suffix}": lambda folder, n, *series, suffix=suffix: by_gwpy(*series).write(f"{folder}/H1_{n}.{suffix}")
        for suffix in ("txt", "csv", "hdf5", "gwf", "wav")
    },
    "gwpy paths": lambda folder, n, *series: by_gwpy(*series).write(f"{folder}/a.hdf5", path="abc"[n], append=True),
}


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=6)
@given(
    rate=st.sampled_from([1000, 1024, 2048, 4096, 16384]),
    start=st.sampled_from([0, 7, 999_999_999]) | st.integers(10**9, 2 * 10**9),
    offset=st.integers(0, 63),
    edges=st.lists(st.integers(0, 100), min_size=2, max_size=4, unique=True).map(sorted),
    has_gaps=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_it_is_read_back_or_refused_for_the_true_reason(writer, rate, start, offset, edges, has_gaps, dtype):
    unit = rate if writer == "pycbc gwf" else rate // 64  # PyCBC writes frames of whole seconds only.
    edges = sorted({edge // 25 for edge in edges} | {5}) if unit == rate else edges
    start = max(start, 10**9) if "gwf" in writer else start
    values = (1e-21 * np.random.default_rng(0).normal(size=10 * rate)).astype(dtype)
    pieces = [
        ((first + has_gaps * n) * unit, (last + has_gaps * n) * unit) for n, (first, last) in enumerate(pairwise(edges))
    ]
    origin = start * rate + offset * unit
    with tempfile.TemporaryDirectory() as folder:
        for number, (first, last) in enumerate(pieces):
            WRITERS[writer](folder, number, values[first:last], (origin + first) / rate, rate)
        if "wav" in writer or rate == 1000:
            with pytest.raises(InputError, match="WAV file" if "wav" in writer else r"sample rate is (1000|999\.9)"):
                open_strain(list(Path(folder).iterdir()))
            return
        (archive,) = open_strain(list(Path(folder).iterdir()))
        expected = np.full(len(values), np.nan)
        for first, last in pieces:
            expected[first:last] = values[first:last]
        assert (archive.ifo, archive.sample_rate) == ("H1", rate)
        np.testing.assert_array_equal(archive.read(origin, origin + len(values)), expected)


@pytest.mark.parametrize("line", ["{:.6f} {:.17g}", "{:.9f},{:.17g}", "{:.6f};\t{:.17g};", '"{:.6f}","{:.17g}"'])
def test_a_time_column_may_skip(tmp_path, line):
    places, values = np.r_[0:3000, 5000:9000], np.random.default_rng(0).normal(size=9000) * 1e-21
    rows = [line.format(START + place / 4096, values[place]) for place in places]
    (path := tmp_path / "strain.csv").write_text("\n".join(["time,L1:STRAIN", *rows]))
    (archive,) = open_strain([path])
    assert (archive.ifo, np.subtract(archive.segments, START * 4096).tolist()) == ("L1", [[0, 3000], [5000, 9000]])
    np.testing.assert_array_equal(archive.read(*archive.segments[1]), values[5000:])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([(n / 4096, 1e-21, 2e-21) for n in range(99)], "3 columns"),
        ([(n % 500 / 4096, 1e-21) for n in range(999)], "sample 501, at 0 s, does not rise"),
        ([(round(n / 4096, 2), 1e-21) for n in range(999)], "too few digits"),
        ([(n / 4096 - 1, 1e-21) for n in range(999)], "not a GPS time"),
    ],
)
def test_bad_time_columns_are_refused(tmp_path, rows, cause):
    np.savetxt(tmp_path / "H1.txt", rows)
    with pytest.raises(InputError, match=cause):
        open_strain([tmp_path / "H1.txt"])


def test_datasets_that_disagree_about_a_time_must_be_chosen_among(tmp_path):
    for name, value in ("foreground", 1e-21), ("background", 2e-21):
        by_gwpy(np.full(1024, value), START, 1024).write(tmp_path / "a.hdf5", path=name, append=True)
    with pytest.raises(InputError, match=r"H1:background, H1:foreground.*choose with --channel"):
        open_strain([tmp_path / "a.hdf5"])
    (archive,) = open_strain([tmp_path / "a.hdf5"], "background")
    assert archive.read(START * 1024, START * 1024 + 1) == 2e-21


def test_each_detector_of_one_file_is_read(tmp_path):
    for ifo in "H1", "L1":
        for start in START, START + 10:
            by_pycbc(np.full(1024, 1e-21), start, 1024).save(str(tmp_path / "a.hdf"), f"{ifo}/{start}")
    with h5py.File(tmp_path / "a.hdf", "a") as file:
        file["H1/notes"] = [1, 2]
    assert [(one.ifo, len(one.segments)) for one in open_strain([tmp_path / "a.hdf"])] == [("H1", 2), ("L1", 2)]
    assert [one.ifo for one in open_strain([tmp_path / "a.hdf"], "L1:ANY")] == ["L1"]


def test_many_frames_are_decoded_only_when_read_and_a_bad_one_is_a_gap(tmp_path, monkeypatch, caplog):
    values, decoded = np.random.default_rng(0).normal(size=(60, 1024)) * 1e-21, []
    for second, samples in enumerate(values):
        series = Series((START + second) * 10**9, 1024, samples)
        write_frame_file(tmp_path / f"H-H1_A-{START + second}-1.gwf", {CHANNEL if second != 55 else "H1:X": series})
    damaged = bytearray((path := tmp_path / f"H-H1_A-{START + 50}-1.gwf").read_bytes())
    damaged[5000] ^= 1
    path.write_bytes(damaged)
    monkeypatch.setattr(frame_series, "index_frames", lambda *a: decoded.append(a) or gwf.index_frames(*a))
    (archive,) = open_strain([tmp_path])
    assert len(decoded) == frame_series.FILES_DECODED
    values[[50, 55]] = np.nan
    with caplog.at_level(logging.WARNING, "rpstream"):
        np.testing.assert_array_equal(archive.read(*archive.segments[0]), values.ravel())
    assert "checksum does not match" in caplog.text and f"has no {CHANNEL}" in caplog.text
    path.write_bytes(damaged[:5000])
    with pytest.raises(InputError, match="truncated"):
        open_strain([tmp_path])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda series: series, None),
        (lambda series: (series * pycbc.DYN_RANGE_FAC).astype(np.float32), None),
        (lambda series: series.whiten(4, 4), "already whitened"),
        (lambda series: by_gwpy(series.numpy(), START, 2048).whiten(4, 2).bandpass(35, 350).to_pycbc(), "whitened"),
        (lambda series: series * 1e30, "too large to be strain"),
    ],
)
def test_pycbcs_scale_is_undone_and_any_other_refused(tmp_path, change, cause):
    plain = noise(24, psd=CURVE).read(START * 2048, (START + 24) * 2048)
    change(by_pycbc(plain, START, 2048)).save(str(tmp_path / "H1.hdf"))
    (archive,) = open_strain([tmp_path / "H1.hdf"])
    if cause:
        with pytest.raises(InputError, match=cause):
            restore_scale(archive)
    else:
        restore_scale(archive)
        np.testing.assert_allclose(archive.read(*archive.segments[0]), plain, rtol=1e-6)
