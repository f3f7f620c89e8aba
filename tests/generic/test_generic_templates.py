"""Precessing and higher-mode templates are PyCBC's, and are filtered as PyCBC filters them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CURVE, at, event_time, factors_of, noise, random_bank, search
from testbed.generic_sources import against_pycbc, population
from testbed.reference import chirp_like, pycbc_waveform

from rpstream.bank.checks import require_waveforms
from rpstream.bank.prior import prior_weights
from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import waveforms
from rpstream.errors import InputError
from rpstream.factors.verification import measured_loss
from rpstream.io.banks import read_bank, write_bank
from rpstream.io.banks.factor_file import read_factors, write_factors
from rpstream.io.strain.injected import Injected
from rpstream.model import default_model

ANGLES = {"inclination": 1.1, "coa_phase": 0.7, "polarization": 0.4}
IN_PLANE = {"spin1x": 0.5, "spin1y": -0.3, "spin2x": 0.2}
PRECESSING = ["P", "Pv2", "Pv3", "XP", "XPHM", "XO4a", "XPNR"]


def overlap_with_pycbc(template):
    expected = pycbc_waveform(template, 1 / 16)[20 * 16 : 300 * 16]
    frequencies = 20 + np.arange(len(expected)) / 16
    expected, ours = (one / CURVE.at(frequencies) ** 0.5 for one in (expected, next(waveforms(template))(frequencies)))
    return np.vdot(expected, ours) / np.vdot(expected, expected)


@pytest.mark.parametrize("name", [*PRECESSING, "HM", "XHM"])
def test_each_model_is_pycbcs_and_keeps_its_snr(name):
    spins = IN_PLANE if name in PRECESSING else {}
    bank = Bank.of(40, 8, 0.3, -0.2, 20, f"IMRPhenom{name}", **ANGLES, **spins).resolved(20)
    require_waveforms(bank, "bank")
    assert overlap_with_pycbc(bank) == pytest.approx(1, abs=5e-3)
    assert measured_loss(factors_of(bank).groups[0], 0, bank, CURVE, 960) < 1e-3


@given(*[st.floats(-0.55, 0.55)] * 3, *[st.floats(-7, 7)] * 3, st.booleans())
def test_any_spin_and_orientation_means_what_it_does_in_pycbc(x, y, z, inclination, phase, polarization, swapped):
    masses, angles = (9, 30) if swapped else (30, 9), dict(zip(ANGLES, (inclination, phase, polarization), strict=True))
    bank = Bank.of(*masses, z, 0.1, 20, spin1x=x, spin1y=y, spin2y=0.3, **angles).resolved(20)
    assert bank.approximant[0] == "IMRPhenomXP" and overlap_with_pycbc(bank) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", ["precessing", "higher-modes"])
def test_snr_and_time_are_those_of_pycbcs_filter(kind):
    bank = population(kind, 8, np.random.default_rng(5), width=1).resolved(15)
    errors, delays = against_pycbc(factors_of(bank), list(range(8)))
    assert np.abs(errors).max() < 5e-3 and np.abs(delays).max() < 1e-3


def test_a_light_binarys_higher_modes_are_followed_from_long_before_the_dominant_one():
    factors = factors_of(Bank.of([14, 15], 2, 0.2, 0, 30, "IMRPhenomXPHM", **ANGLES, **IN_PLANE).resolved(30))
    errors, delays = against_pycbc(factors, [0])
    assert factors.durations[0] > 35 and abs(errors[0]) < 5e-3 and abs(delays[0]) < 1e-3


def test_a_later_start_does_not_turn_the_spins():
    given = Bank.of(30, 6, f_lower=15, **ANGLES, **IN_PLANE)
    early, late = (next(waveforms(given.resolved(f_low)))(np.array([40.0, 90.0])) for f_low in (15, 30))
    np.testing.assert_allclose(early, late, rtol=1e-9)


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    parts = [random_bank(5, (20, 40), (5, 10)), *(population(kind, 6, rng) for kind in ("precessing", "higher-modes"))]
    return Bank.joined(parts)[rng.permutation(17)].resolved(20)


@pytest.mark.parametrize("whole_bank", [False, True])
def test_all_kinds_share_a_bank_and_its_files(mixed, whole_bank, tmp_path):
    write_bank(tmp_path / "bank.hdf", mixed, {})
    made = factors_of(read_bank(tmp_path / "bank.hdf"), whole_bank=whole_bank)
    write_factors(tmp_path / "f.h5", made.bank, made.psd, made.recipe, made.groups)
    factors = read_factors(tmp_path / "f.h5")
    np.testing.assert_array_equal(factors.bank.template_hash, mixed.template_hash)
    for group in factors.groups:
        assert max(measured_loss(group, n, mixed, CURVE, 960) for n in range(len(group.sigmas))) < 4e-3


@pytest.mark.parametrize("snr", [20, 800])
def test_a_signal_passes_the_signal_tests_and_the_gate_through_a_refresh(mixed, snr):
    rows = [int(mixed.precesses.argmax()), int(mixed.has_higher_modes.argmax())]
    chirps = [chirp_like(mixed, row, at(time), snr, CURVE) for row, time in zip(rows, (70.3, 90.3), strict=True)]
    results = search(
        factors_of(mixed, type(CURVE)(CURVE.frequencies, CURVE.values * CURVE.frequencies, "")),
        Injected(noise(96), chirps),
        CURVE,
    )
    for row, time in zip(rows, (70.3, 90.3), strict=True):
        event = max((one for one in results.events if abs(event_time(one) - time) < 0.5), key=lambda one: one["snr"])
        assert event["template_id"] == row and event["reweighted_snr"] > 0.85 * snr
        assert (
            event["template_phase"] == mixed.column("coa_phase")[row] and event["spin1x"] == mixed.column("spin1x")[row]
        )


def test_a_precessing_template_warns_early():
    bank = Bank.of(6, 1.4, 0.2, 0, 25, **ANGLES, **IN_PLANE).resolved(25)
    strain = Injected(noise(50), [chirp_like(bank, 0, at(45), 50, CURVE)])
    event = max(
        search(factors_of(bank, f_high=50.0, early_warning=True), strain, CURVE).events, key=lambda one: one["snr"]
    )
    assert event["lead"] > 3 and event["snr"] > 15 and event_time(event) == pytest.approx(45, abs=0.02)


def test_any_number_of_precessing_templates_leaves_the_aligned_ones_their_weight():
    aligned = population("precessing", 30, np.random.default_rng(0)).with_columns(spin1x=0, spin1y=0, approximant="")
    both = Bank.joined([aligned, population("precessing", 20_000, np.random.default_rng(1))])
    mergers = default_model().population
    assert np.all(prior_weights(both, mergers)[:30] > 0.7 * prior_weights(aligned, mergers))


def test_a_spin_longer_than_one_is_refused(tmp_path):
    (path := tmp_path / "bank.csv").write_text("m1,m2,s1x,s1z\n10,2,0.6,0.6\n10,2,0.8,0.8\n")
    with pytest.raises(InputError, match=r"row 1: spin1x, spin1y, spin1z make a spin of 1\.13"):
        read_bank(path)
