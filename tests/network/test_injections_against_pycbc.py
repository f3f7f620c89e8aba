"""An injection is the strain that PyCBC's InjectionSet adds from the same file."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from pycbc.inject import InjectionSet
from pycbc.types import TimeSeries
from support import CURVE, START, json_lines, rpstream

from rpstream.errors import InputError
from rpstream.io.injection_file import read_injections

RATE = 4096
SOURCE = {"mass1": 24.0, "mass2": 9.0, "distance": 400.0, "ra": 1.0, "dec": 0.4, "inclination": 0.9}
SOURCE |= {"polarization": 0.3, "coa_phase": 1.1, "f_lower": 22.0, "approximant": "IMRPhenomD"}
PRECESSING = {"spin1x": 0.6, "spin1z": 0.2, "spin2y": -0.4}
STARS = {"mass1": 1.6, "mass2": 1.4, "f_lower": 70.0}


def written(path, **changes):
    with h5py.File(path, "w") as file:
        file["tc"] = [START + 30.3]
        file.attrs.update(static := SOURCE | changes, static_args=list(static), injtype="cbc")
    return path


def assert_same_strain(path, row=0):
    merger, injections = read_injections(path, 20)[row], InjectionSet(str(path))
    first, last = merger.span
    expected = TimeSeries(np.zeros((last - first) * RATE), 1 / RATE, first)
    expected.inject(injections.make_strain_from_inj_object(injections.table[row], 1 / RATE, "L1"), copy=False)
    frequencies = np.fft.rfftfreq(len(expected), 1 / RATE)
    weights = (frequencies >= 20) * (frequencies <= 960) / CURVE.at(frequencies) ** 0.5
    ours, expected = (np.fft.rfft(one) * weights for one in (merger.strain("L1", RATE), expected.numpy()))
    overlaps = np.abs(np.fft.ifft(ours * expected.conj(), 2 * len(ours) - 2))
    assert overlaps.argmax() == 0
    assert np.vdot(ours, expected).real > 0.999 * np.linalg.norm(ours) * np.linalg.norm(expected)
    assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(expected), rel=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"approximant": "IMRPhenomPv2", **PRECESSING},
        {"approximant": "IMRPhenomXPHM", **PRECESSING},
        {"approximant": "IMRPhenomXPHM", "f_ref": 50.0, "mode_array": "22 33", **PRECESSING},
        {"approximant": "SpinTaylorT4", "taper": "start", **PRECESSING},
        {"approximant": "TaylorT4", "phase_order": 4, "amplitude_order": 0},
        {"approximant": "TaylorF2", "lambda1": 900.0, "lambda2": 1500.0, **STARS},
        {"approximant": "EccentricTD", "eccentricity": 0.2, **STARS},
        {"approximant": "SEOBNRv4_opt", "spin1z": 0.5},
        {"geocent_end_time": START + 30, "geocent_end_time_ns": 300_000_000},
    ],
    ids=str,
)
def test_variations_of_a_row(tmp_path, changes):
    assert_same_strain(written(tmp_path / "injections.hdf", **changes))


@pytest.mark.parametrize(
    "name", ["faceon_faceaway_injs.hdf", "injection0.hdf", "injection0.xml", "injection_standard.xml"]
)
def test_real_files(data, name, tmp_path):
    path = shutil.copyfile(data / "injections" / name, tmp_path / name)
    if name == "injection0.hdf":  # PyCBC itself cannot inject it without these names.
        with h5py.File(path, "a") as file:
            file["ra"], file["dec"] = file["longitude"], file["latitude"]
        assert read_injections(path, 20)[0].ra == read_injections(data / "injections" / name, 20)[0].ra
    assert_same_strain(path)


def test_a_row_that_would_never_end_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 0: eccentricity: EccentricTD never ends"):
        read_injections(written(tmp_path / "injections.hdf", approximant="EccentricTD"), 20)


def test_a_model_without_a_time_domain_form_keeps_its_eccentricity(tmp_path):
    paths = [written(tmp_path / f"{e}.hdf", approximant="TaylorF2Ecc", eccentricity=e, **STARS) for e in (0.0, 0.2)]
    round_, eccentric = (read_injections(path, 20)[0].strain("H1", RATE) for path in paths)
    assert abs(round_ @ eccentric) < 0.5 * (round_ @ round_)


@pytest.mark.parametrize("weak", ["20.06", "20.002"])
def test_one_event_is_credited_to_one_injection(heavy_file, weak):
    flags = "--simulate", 24, "--inject", "20,35,35,25", "--inject", f"{weak},35,35,1", "--factors", heavy_file
    output = rpstream("replay", *flags, "--json").stdout
    found = [one["optimal_snr"] > 20 for one in json_lines(output, "injection") if one["found"]]
    assert found == [True] and len(json_lines(output, "event")) == 1


def test_detectors_may_make_their_injections_at_once(tmp_path):
    """PyCBC plans an FFT for each length of waveform. Unguarded, that crashes the process."""
    script = f"""
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
import numpy as np
from rpstream.io.injection_file import read_injections
(merger,) = read_injections(Path({str(written(tmp_path / "one.hdf"))!r}), 20)
mergers = [replace(merger, mass1=mass) for mass in np.linspace(20, 90, 150)]
with ThreadPoolExecutor(3) as pool:
    first, *others = pool.map(lambda _: np.concatenate([one.strain("H1", 2048) for one in mergers]), range(3))
assert first.any() and all(np.allclose(first, other, 0, 1e-28) for other in others)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)
