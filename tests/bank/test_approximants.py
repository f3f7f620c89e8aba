"""Every frequency-domain waveform and bank column of PyCBC, against PyCBC."""

import logging

import h5py
import numpy as np
import pytest
from pycbc.waveform import fd_approximants, get_fd_waveform
from pycbc.waveform.bank import TemplateBank
from support import CURVE, START, at, factors_of, noise, search

from rpstream.bank.templates import EXTRA_COLUMNS, Bank
from rpstream.bank.waveforms import final_frequencies, quiet_lal, waveforms
from rpstream.errors import InputError
from rpstream.io.banks import read_bank, write_bank
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.factorizing import load_bank

SECONDS, MERGER, SNR, F_LOW = 16, 13.3, 1000, 60.0
PINNED = {"stride": 4, "refresher": {"normalize": False, "drift_threshold": 1}, "whitener": {"gate_threshold": np.inf}}
MUST_WORK = {"TaylorF2", "TaylorF2Ecc", "IMRPhenomD_INTERP", "TaylorF2_INTERP", "IMRPhenomD_NRTidalv2"}
MUST_WORK |= {"IMRPhenomXAS", "IMRPhenomXPHM", "IMRPhenomNSBH", "IMRPhenomPv2", "IMRPhenomC"}


def hdf_bank(path, **columns):
    with h5py.File(path, "w") as file:
        file.update({name: np.array([one], "S" if isinstance(one, str) else float) for name, one in columns.items()})
    return path


def spectrum(source, seconds):
    with quiet_lal():
        plus, _ = get_fd_waveform(delta_f=1 / seconds, **source)
    plus.resize(seconds * 1024 + 1)
    return plus.sample_frequencies.numpy(), plus.numpy().astype(complex)


class FromPycbc:
    span = START, START + SECONDS

    def __init__(self, source):
        frequencies, values = spectrum(source, SECONDS)
        values *= (frequencies >= source["f_lower"]) & (frequencies <= 960)
        sigma = np.sqrt(4 / SECONDS * np.sum(np.abs(values) ** 2 / CURVE.at(frequencies)))
        self.samples = np.fft.irfft(values * np.exp(-2j * np.pi * frequencies * MERGER)) * 2048 * SNR / sigma

    def strain(self, ifo, rate):
        return self.samples


def assert_recovered(bank, source):
    found = search(factors_of(bank), Injected(noise(SECONDS), [FromPycbc(source)]), CURVE, **PINNED).triggers
    best = found["snr"].argmax()
    assert found["snr"][best] == pytest.approx(SNR, rel=0.01)
    assert abs(found["time_ns"][best] - at(MERGER)) < 1e9 / 4096


@pytest.mark.parametrize("name", sorted(fd_approximants()))
def test_each_approximant_recovers_its_own_injection_or_is_refused_in_one_line(tmp_path, name):
    source = {"mass1": 14, "mass2": 9, "spin1z": 0.3 * (name != "IMRPhenomA"), "f_lower": 30.0}
    if "NSBH" in name:
        source = {"mass1": 7, "mass2": 1.5, "spin1z": 0.3, "lambda2": 600, "f_lower": F_LOW}
    elif "Tid" in name or "Ecc" in name or "Taylor" in name:
        source = {"mass1": 1.9, "mass2": 1.6, "spin1z": 0.04, "f_lower": F_LOW}
        source |= {"lambda1": 300, "lambda2": 600} if "Tid" in name else {"eccentricity": 0.05} if "Ecc" in name else {}
    try:
        bank = load_bank(hdf_bank(tmp_path / "bank.hdf", **source, approximant=name), None, None)
    except InputError as error:
        assert name not in MUST_WORK and name in str(error) and "\n" not in str(error)
    else:
        assert_recovered(bank, source | {"approximant": name})


@pytest.mark.parametrize(
    "columns",
    [
        {"approximant": "EccentricFD"},
        {"lambda1": 4000, "lambda2": 4500},
        {"lambda1": 4000, "lambda2": 900, "tidal_order": 10},
        {"lambda1": 900, "dquad_mon1": 30, "spin1z": 0.5},
        {"f_final": 150},
        {"phase_order": 4},
        {"spin1z": 0.5, "spin_order": 3},
        {"dchi2": 0.5},
        {"inclination": 1, "coa_phase": 0.7, "f_ref": 90},
        {"eccentricity": 0.1, "approximant": "TaylorF2Ecc"},
        {"eccentricity": 0.1, "f_ref": 30, "approximant": "TaylorF2Ecc"},
        {"lambda1": 2000, "lambda2": 900, "approximant": "IMRPhenomD_NRTidalv2"},
        {"f_final": 150, "f_ref": 80, "approximant": "IMRPhenomD"},
    ],
    ids=str,
)
def test_a_column_changes_the_waveform_as_it_does_in_pycbc(tmp_path, columns):
    source = {"mass1": 1.5, "mass2": 1.2, "f_lower": F_LOW, "approximant": "TaylorF2"} | columns
    bank = load_bank(hdf_bank(tmp_path / "bank.hdf", **source), None, None)
    factors = factors_of(bank)
    write_factors(tmp_path / "factors.h5", bank, CURVE, factors.recipe, factors.groups)
    stored = read_factors(tmp_path / "factors.h5").bank
    frequencies, expected = (one[round(F_LOW * 32) : 960 * 32] for one in spectrum(source, 32))
    made = next(waveforms(stored))(frequencies) * (frequencies <= (end := final_frequencies(stored)[0]))
    # Models differ in whether they have the bin at their very end.
    assert np.linalg.norm((made - expected)[frequencies != end]) < 0.01 * np.linalg.norm(expected)
    if "f_final" in columns or "Ecc" in source["approximant"]:
        assert_recovered(bank, source)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"mode_array": "22 33"}, "the column mode_array"),
        ({"f_final_func": "SchwarzISCO"}, "the column f_final_func"),
        ({"spin2y": 0.1, "approximant": "TaylorF2"}, "spin2y must be 0 for TaylorF2"),
        ({"lambda2": 500}, "IMRPhenomD for masses 20 and 10, lambda2 = 500"),
        ({"eccentricity": 1.5}, "eccentricity is 1.5"),
        ({"phase_order": 2.5}, "phase_order is 2.5"),
        ({"f_final": 15}, "ends below its starting frequency"),
    ],
)
def test_a_column_that_cannot_be_honoured_is_named(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        load_bank(hdf_bank(tmp_path / "bank.hdf", mass1=20, mass2=10, **columns), None, None)


def test_a_column_that_the_waveform_ignores_is_said(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "rpstream"):
        load_bank(hdf_bank(tmp_path / "bank.hdf", mass1=20, mass2=10, eccentricity=0.1), None, None)
    assert "eccentricity does not change IMRPhenomD" in caplog.text


def test_every_parameter_of_pycbc_is_known():
    from pycbc.waveform.waveform import default_args

    from rpstream.io.banks.columns import standard_name

    assert {name for name in default_args if not standard_name(name)} == {"distance", "delta_f", "delta_t"}
    assert all((default_args.get(name) or 0) == value for name, value in EXTRA_COLUMNS.items())


def test_pycbc_loads_a_written_bank_and_would_make_the_same_hashes(tmp_path):
    plain = Bank.of([30, 20], [10, 9], [0.1, 0], 0, 20, "IMRPhenomD")
    write_bank(path := tmp_path / "bank.hdf", plain, {})
    stored = TemplateBank(str(path)).table["template_hash"]
    with h5py.File(tmp_path / "bare.hdf", "w") as file:
        file.update({name: plain.columns()[name] for name in ("mass1", "mass2", "spin1z", "spin2z")})
        file.attrs["parameters"] = list(file)
    np.testing.assert_equal(stored, TemplateBank(str(tmp_path / "bare.hdf")).table["template_hash"])
    write_bank(path := tmp_path / "tidal.hdf", Bank.of([1.4, 1.4], 1.3, lambda1=[0, 500]), {})
    assert len(set(TemplateBank(str(path)).table["template_hash"])) == 2
    assert read_bank(path).extras["lambda1"].tolist() == [0, 500]
