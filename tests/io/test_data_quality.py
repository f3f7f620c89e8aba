"""iDQ, `dataValid` and GWOSC's masks, from the files to the triggers."""

import shutil

import gwframe
import h5py
import numpy as np
import pytest
from live import Live
from support import CURVE, START, at, noise, search

from rpstream.injections.signals import Chirp
from rpstream.io.frames.gwf import Series, read_frame_file, write_frame_file
from rpstream.io.frames.quality import IdqRule
from rpstream.io.strain import open_strain
from rpstream.io.strain.injected import Injected


def write_with_idq(folder, working):
    """iDQ calls both mergers glitches, but is `working` only at the first, if at all."""
    strain = Injected(noise(20), [Chirp(at(time), 35, 35, 12, CURVE, 25) for time in (8.5, 14.5)])
    for second, samples in enumerate(strain.read(*strain.segments[0]).reshape(20, -1)):
        channels = {
            "H1:GDS-CALIB_STRAIN": samples,
            "H1:IDQ-FAP_OVL_10_2048": np.full(128, 1e-4 if second in (8, 14) else 0.5, np.float32),
            "H1:IDQ-OK_OVL_10_2048": np.full(128, working and second < 12, np.float32),
        }
        series = {name: Series(at(second), len(values), values) for name, values in channels.items()}
        write_frame_file(folder / f"H-H1_llhoft-{START + second}-1.gwf", series)


def test_idq_flags_and_ranks_lower_while_it_works(heavy, heavy_file, tmp_path):
    with Live(tmp_path, heavy_file) as live:
        write_with_idq(live.frames, True)
        live.until_second(20)
    assert [event["flags"] for event in live.of("event")] == [["idq"], []]
    flagged = search(heavy, *open_strain([live.frames]), CURVE).events
    write_with_idq(live.frames, False)
    plain = search(heavy, *open_strain([live.frames]), CURVE).events
    assert [event["flags"] for event in flagged + plain] == [["idq"], [], [], []]
    lost = [a["ranking_snr"] ** 2 - b["ranking_snr"] ** 2 for a, b in zip(plain, flagged, strict=True)]
    assert lost == pytest.approx([2 * np.log(20), 0], abs=0.01)


@pytest.mark.parametrize(("folder", "spans"), [("llhoft_fail", 1), ("llhoft_pass", 0)])
def test_older_spellings_of_idq_are_read(data, folder, spans):
    (path,) = (data / "frames" / folder).iterdir()
    rule = IdqRule.usual(path.name[2:4])
    channels = {name: one.samples for name, one in read_frame_file(path, rule.channels).items()}
    assert len(channels) == 2 and len(rule.failures_in(0, 8192, channels)) == spans


@pytest.mark.filterwarnings("ignore:.*mask")
def test_samples_that_a_frame_calls_invalid_are_not_used(tmp_path):
    samples = noise(3).read(START * 2048, (START + 3) * 2048).reshape(3, -1)
    with gwframe.FrameWriter(path := tmp_path / "adc.gwf", frame_spec=8) as writer:
        for second, values in enumerate(samples):
            frame = gwframe.Frame(start=START + second, duration=1, frame_spec=8)
            frame.add_channel("H1:STRAIN", np.ma.array(values, mask=second == 1), 2048, "strain", "why", "adc")
            frame.add_channel("H1:OTHER", values, 2048, channel_type="adc")
            writer.write_frame(frame)
    read = read_frame_file(path, ["H1:STRAIN", "H1:OTHER"])
    assert np.array_equal(read["H1:OTHER"].samples, samples.ravel())
    samples[1] = np.nan
    assert np.array_equal(read["H1:STRAIN"].samples, samples.ravel(), equal_nan=True)


@pytest.mark.parametrize(
    ("mask", "bit", "flags"),
    [("injections/Injmask", 0, ["injection"]), ("injections/Injmask", 3, []), ("simple/DQmask", 2, ["quality"])],
)
def test_the_masks_of_open_data_become_flags(data, heavy, tmp_path, mask, bit, flags):
    path = shutil.copyfile(data / "strain/H-H1_LOSC_4_V2-1126259446-32.hdf5", tmp_path / "H1.hdf5")
    with h5py.File(path, "r+") as file:
        file[f"quality/{mask}"][16] = int(file[f"quality/{mask}"][16]) & ~(1 << bit)
    results = search(heavy, *open_strain([path]))
    assert max(results.events, key=lambda event: event["snr"])["flags"] == flags
    assert not results.triggers["flags"][results.triggers["time_ns"] < 1126259460 * 10**9].any()


@pytest.mark.parametrize(
    ("strain", "vector", "rate"),
    [
        ("H1:GDS-CALIB_STRAIN", "H1:GDS-CALIB_STATE_VECTOR", 16),
        ("L1:DCS-CALIB_STRAIN_CLEAN_C01", "L1:DCS-CALIB_STATE_VECTOR_C01", 16),
        ("V1:Hrec_hoft_16384Hz", "V1:DQ_ANALYSIS_STATE_VECTOR", 1),
    ],
)
def test_state_vectors_of_archived_frames_are_honoured(tmp_path, strain, vector, rate):
    good = 0b101_1110_0011
    states = [good, good & ~1, good & ~2, good & ~(1 << 6), 3, good & ~(1 << 10)]
    series = {strain: Series(at(0), 1024, np.ones(6 * 1024)), vector: Series(at(0), rate, np.repeat(states, rate))}
    write_frame_file(path := tmp_path / "frame.gwf", series)
    (archive,), (regardless,) = open_strain([path]), open_strain([path], heed_state=False)
    usable = np.isfinite(archive.read(archive.start, archive.stop))
    assert np.array_equal(usable, np.repeat([True, False, False, True, True, True], 1024))
    flags = [(start / 2048 - START, stop / 2048 - START, label) for start, stop, label in archive.flags]
    assert flags == [(3, 4, "injection")] + [(5, 6, "quality")] * strain.startswith("V1")
    assert np.isfinite(regardless.read(archive.start, archive.stop)).all()
