import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import START, json_lines, rpstream

from rpstream.errors import InputError
from rpstream.injections.found_missed import sensitive_distance
from rpstream.io.injection_file import read_injections

ROW = {"tc": START + 20.25, "mass1": 35, "mass2": 35, "distance": 500, "ra": 1, "dec": 0.5, "approximant": "IMRPhenomD"}


def hdf(path, **changes):
    with h5py.File(path, "w") as file:
        for name, value in (ROW | changes).items():
            if value is not None:
                (file if isinstance(value, list) else file.attrs)[name] = value
    return path


@pytest.mark.parametrize(
    ("name", "count"),
    [("faceon_faceaway_injs.hdf", 3), ("injection0.hdf", 35), ("injection0.xml", 35), ("injection_standard.xml", 1)],
)
def test_public_files_are_read_and_made(data, name, count):
    mergers = read_injections(data / "injections" / name, 20)
    strain = mergers[0].strain("L1", 1024)
    loudest = mergers[0].span[0] + np.abs(strain).argmax() / 1024
    assert len(mergers) == count and loudest == pytest.approx(mergers[0].time_ns / 1e9, abs=0.1)


def test_the_strain_is_that_of_pycbc(tmp_path):
    import lal
    import lalsimulation
    from pycbc.waveform import get_td_waveform

    angles = {"inclination": 0.7, "coa_phase": 1.1, "spin1z": 0.4, "f_lower": 15.0, "approximant": "IMRPhenomPv2"}
    (merger,) = read_injections(hdf(tmp_path / "i.hdf", polarization=0.3, **angles), 20)
    plus, cross = get_td_waveform(mass1=35, mass2=35, distance=500, delta_t=1 / 4096, **angles)
    plus.start_time += ROW["tc"]
    cross.start_time += ROW["tc"]
    virgo = lal.cached_detector_by_prefix["V1"]
    projected = lalsimulation.SimDetectorStrainREAL8TimeSeries(plus.lal(), cross.lal(), 1, 0.5, 0.3, virgo)
    ours = merger.strain("V1", 4096)
    expected = lal.CreateREAL8TimeSeries("", merger.span[0], 0, 1 / 4096, projected.sampleUnits, len(ours))
    expected.data.data[:] = 0
    lalsimulation.SimAddInjectionREAL8TimeSeries(expected, projected, None)
    last = slice(-4 * 4096, None)  # They are tapered differently at the start.
    assert np.linalg.norm((ours - expected.data.data)[last]) < 0.02 * np.linalg.norm(ours[last])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mass1": [30, np.nan]}, "row 1: mass1: it should be"),
        ({"ra": None}, "there is no ra or longitude"),
        ({"distance": "far"}, "distance: it should be"),
        ({"approximant": "Nonesuch"}, "LAL has no waveform 'Nonesuch'"),
        ({"mass1": [30, 31], "mass2": [30]}, "differ in length"),
        ({"tc": []}, "no injections"),
        ({"injtype": "ringdown"}, "only cbc"),
        ({"f_lower": 0.1}, "f_lower"),
        ({"spin1x": 0.5}, "cannot make IMRPhenomD"),
    ],
)
def test_bad_files_are_explained(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"i.hdf: .*{cause}"):
        read_injections(hdf(tmp_path / "i.hdf", **changes), 20)[0].strain("H1", 2048)


@given(st.integers(0, 1000), st.sampled_from([1, 1 / 2, 1 / 3]))
def test_sensitive_distance_does_not_depend_on_how_distances_were_drawn(seed, power):
    distances = 1000 * np.random.default_rng(seed).random(2000) ** power
    assert sensitive_distance(distances, distances < 600) == pytest.approx(600, rel=0.01)


def test_one_detector_counts_found_and_missed(heavy_file, tmp_path):
    path = hdf(tmp_path / "i.hdf", tc=[START + 15.0, START + 25.0], distance=[500, 99_500])
    printed = rpstream("replay", "--simulate", 32, "--injections", path, "--factors", heavy_file, "--json").stdout
    near, _ = json_lines(printed, "injection")
    assert near["recovered_snr"] == pytest.approx(near["optimal_snr"], rel=0.1, abs=3)
    (total,) = json_lines(printed, "sensitivity")
    assert (total["found"], total["missed"]) == (1, 1) and total["sensitive_distance"] == pytest.approx(50_000)
