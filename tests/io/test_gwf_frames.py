import os

import lalframe
import numpy as np
import pytest

from rpstream.errors import InputError
from rpstream.io.frames import gwf
from rpstream.io.frames.gwf import Series, _add_channel, read_frame_file, write_frame_file
from rpstream.io.frames.gzipped import gzipped_vector
from rpstream.io.strain import open_strain

START_NS = 1_400_000_000 * 10**9


@pytest.fixture
def frame(tmp_path):
    path = tmp_path / "H-TEST-1400000000-1.gwf"
    write_frame_file(path, {"H1:STRAIN": Series(START_NS, 64, np.random.default_rng(0).normal(size=64))})
    return path


@pytest.mark.parametrize("dtype", ["float64", "float32", "uint32", "int64"])
@pytest.mark.parametrize("start_ns", [START_NS, START_NS + 123_456_789])
def test_a_series_survives_exactly(tmp_path, capfd, dtype, start_ns):
    samples = np.random.default_rng(1).uniform(0, 2**32, 2048).astype(dtype)
    path = tmp_path / "a name with * and spaces.gwf"
    write_frame_file(path, {"H1:A": Series(start_ns, 1024, samples), "H1:B": Series(start_ns, 16, samples[:32])})
    read = read_frame_file(path, ["H1:A", "H1:B", "H1:ABSENT"])
    assert {name: (one.start_ns, one.sample_rate) for name, one in read.items()} == {
        "H1:A": (start_ns, 1024),
        "H1:B": (start_ns, 16),
    }
    np.testing.assert_array_equal(read["H1:A"].samples, samples, strict=True)
    assert list(tmp_path.iterdir()) == [path]
    assert capfd.readouterr() == ("", "")


def test_real_and_written_frames_agree_with_gwpy(data, frame):
    from gwpy.timeseries import TimeSeries

    for path, channel in [
        (data / "frames/H-CW_Injection-875206560-120.gwf", "H1:LSC-DARM_ERR"),
        (data / "frames/H-H1_llhoft-1214714160-4.gwf", "H1:GDS-CALIB_STATE_VECTOR"),
        (data / "frames/H-H1_llhoft-1214714160-4.gwf", "H1:GDS-CALIB_STRAIN"),
        (data / "frames/HLV-HW100916-968654552-1.gwf", "V1:h_16384Hz"),
        (frame, "H1:STRAIN"),
    ]:
        ours, theirs = read_frame_file(path, [channel])[channel], TimeSeries.read(str(path), channel)
        assert (ours.start_ns, ours.sample_rate) == (int(theirs.t0.value) * 10**9, theirs.sample_rate.value)
        np.testing.assert_array_equal(ours.samples, theirs.value, strict=True)


def test_damage_is_never_taken_for_a_missing_channel(frame, capfd):
    whole = frame.read_bytes()
    places = [*range(39), *range(40, len(whole), 37), *range(len(whole) - 50, len(whole))]
    for at in places:
        flipped = whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :]
        for damaged in (whole[:at], whole[:at].ljust(len(whole), b"\0"), flipped):
            if damaged != whole:
                frame.write_bytes(damaged)
                with pytest.raises(InputError, match=frame.name):
                    read_frame_file(frame, ["H1:ABSENT"])
    assert capfd.readouterr() == ("", "")


def test_each_fault_has_its_own_message(frame):
    whole = frame.read_bytes()
    for content, cause in [
        (b"", "empty"),
        (b"some text", "not a GWF"),
        (whole[:-100], "still being written"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
    ]:
        frame.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_frame_file(frame, ["H1:STRAIN"])
    frame.unlink()
    with pytest.raises(InputError, match="no such file"):
        read_frame_file(frame, ["H1:STRAIN"])


def test_no_descriptor_is_left_open(frame):
    before = len(os.listdir("/dev/fd"))  # noqa: PTH208
    for _ in range(5):
        write_frame_file(frame, read_frame_file(frame, ["H1:STRAIN"]))
    assert len(os.listdir("/dev/fd")) <= before  # noqa: PTH208


@pytest.mark.parametrize("holders", [(0, 1, 2), (1, 2), (0, 2)])
def test_frames_are_joined_where_they_hold_the_channel(tmp_path, capfd, holders):
    path = tmp_path / "several.gwf"
    file = lalframe.FrameUFrFileOpen(str(path), "w")
    for second in range(3):
        one = lalframe.FrameNew(START_NS // 10**9 + second, 1.0, "test", 0, second, 0)
        for channel in ["H1:ALWAYS"] + ["H1:STRAIN"] * (second in holders):
            _add_channel(one, channel, Series(START_NS + second * 10**9, 1024, np.full(1024, float(second))))
        lalframe.FrameUFrameHWrite(file, one)
    del file

    (archive,) = open_strain([path])
    seconds = archive.read(START_NS // 10**9 * 1024, archive.stop)[::1024]
    np.testing.assert_array_equal(seconds, [second if second in holders else np.nan for second in range(3)])
    if 1 in holders:
        joined = read_frame_file(path, ["H1:STRAIN"])["H1:STRAIN"]
        assert joined.start_ns == START_NS + holders[0] * 10**9
        np.testing.assert_array_equal(joined.samples, np.repeat(holders, 1024))
    else:
        with pytest.raises(InputError, match="H1:STRAIN is not continuous at GPS 1400000001"):
            read_frame_file(path, ["H1:STRAIN"])
    assert capfd.readouterr() == ("", "")


def test_gzipped_strain_is_read_as_lalframe_reads_it(data, tmp_path, monkeypatch):
    def contents(path):
        return read_frame_file(path, gwf.FrameFile(path).channels[:40])

    def noting(*arguments):
        vectors.append(gzipped_vector(*arguments))
        return vectors[-1]

    samples, written = np.random.default_rng(2).normal(size=4096), tmp_path / "written.gwf"
    late = Series(START_NS + 123_456_789, 4096, samples.astype(np.float32).round(1))
    write_frame_file(written, {"H1:A": Series(START_NS, 2048, samples), "H1:AB": late})
    paths, vectors = [written, *(data / "frames").glob("**/*llhoft*.gwf"), *(data / "frames").glob("HLV*.gwf")], []
    monkeypatch.setattr(gwf, "gzipped_vector", noting)
    direct = [contents(path) for path in paths]
    assert sum(map(bool, vectors)) > 2
    monkeypatch.setattr(gwf, "gzipped_vector", lambda *_: None)
    for path, ours in zip(paths, direct, strict=True):
        theirs = contents(path)
        assert list(ours) == list(theirs)
        for name, series in theirs.items():
            assert (ours[name].start_ns, ours[name].sample_rate) == (series.start_ns, series.sample_rate)
            np.testing.assert_array_equal(ours[name].samples, series.samples, strict=True)
