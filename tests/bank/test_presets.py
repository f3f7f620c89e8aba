"""The limits of a space, and `rpstream bank` as a user runs it."""

import re

import numpy as np
import pytest
from pycbc.filter import match
from pycbc.psd import aLIGOZeroDetHighPower
from pycbc.waveform import get_fd_waveform
from support import CURVE, rpstream

from rpstream.bank.fitting_factors import full_match
from rpstream.bank.placement import place_bank
from rpstream.bank.placement.matching import WaveformMatcher
from rpstream.bank.placement.region import regions
from rpstream.bank.space import PRESETS, Space
from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import starting_frequencies
from rpstream.errors import InputError
from rpstream.factors.tracks import measure_tracks
from rpstream.io.banks import read_bank, write_bank
from rpstream.io.results.job_cache import JobCache
from rpstream.pipeline.workers import local_workers

SMALL = ("--preset", "heavy", "--mass1", 25, 90, "--mass2", 25, 90, "--spin", 0.3, "--f-low", 25)


@pytest.mark.parametrize("name", PRESETS)
def test_proposals_fill_a_preset_and_stay_inside_it(name):
    space = PRESETS[name]
    drawn = [region.draw(30_000, np.random.default_rng(0)) for region in regions(space)]
    masses = np.hstack([[one.mass1, one.mass2] for one in drawn])
    spins = np.abs(np.hstack([[one.spin1z, one.spin2z] for one in drawn]))
    assert masses.min() == pytest.approx(space.mass2[0]) and 0.99 < masses.max() / space.mass1[1] < 1 + 1e-9
    assert 0.95 < np.max(masses[0] / masses[1]) / min(space.max_ratio, space.mass1[1] / space.mass2[0]) < 1 + 1e-9
    assert spins[masses < 2.999].max(initial=0) <= space.ns_spin and spins.max() == space.spin


def test_a_rescaled_waveform_is_that_of_its_own_masses():
    _, mixed, _ = regions(PRESETS["all-sky"])
    copies, matcher = mixed.within(3, 3.2).draw(24_000, np.random.default_rng(0))[:120], WaveformMatcher(CURVE, 15)
    assert len(np.unique(copies.spin1z)) <= 10 < len(np.unique(copies.mass1))
    alone = np.concatenate([matcher.features(copies[row]) for row in range(len(copies))])
    assert matcher.match(matcher.features(copies), alone).min() > 0.9999


def test_no_template_outlasts_the_longest_duration():
    bank = Bank.of([1, 1.4, 3, 20, 20, 40], [1, 1.4, 1, 1, 1, 30], [0, 0, 0.99, 0.99, -0.99, 0]).resolved(15)
    starts = starting_frequencies(bank, 15, 32)
    seconds = [-measure_tracks(bank[row], starts[[row]])[0, 0] for row in range(len(bank))]
    assert all(29 < one <= 32 for one in seconds[:-1]) and starts[-1] == 15


def test_a_duration_that_costs_the_match_is_said(caplog):
    place_bank(Space((1.4, 1.4), (1.4, 1.4), max_duration=20), CURVE)
    assert "--max-duration 20 costs the lightest binaries" in caplog.text


def test_the_check_gives_the_match_that_pycbc_does_at_full_length():
    pair = Bank.of(5, 1.4, 0.3).resolved(22), Bank.of(5.02, 1.3955, 0.3).resolved(24)
    waves = [get_fd_waveform(**{k: v.item() for k, v in one.columns().items()}, delta_f=1 / 128)[0] for one in pair]
    for wave in waves:
        wave.resize(2**18 + 1)
    expected = match(*waves, aLIGOZeroDetHighPower(2**18 + 1, 1 / 128, 10), 22, 1000, subsample_interpolation=True)[0]
    assert 0.5 < expected < 0.995 and full_match(CURVE, pair) == pytest.approx(expected, abs=1e-3)


def test_an_interrupted_placement_resumes_to_the_same_bank(tmp_path, monkeypatch):
    space = Space((30, 100), (30, 100), f_low=30)

    def placed(**options):
        with local_workers(1, JobCache(tmp_path / "pieces")) as workers:
            return place_bank(space, CURVE, mapper=workers.map, **options)

    with pytest.raises(ZeroDivisionError):
        placed(progress=lambda _: 1 / 0)
    (kept,) = (tmp_path / "pieces").iterdir()
    written = kept.stat().st_mtime_ns
    assert np.array_equal(placed().mass1, place_bank(space, CURVE).mass1) and kept.stat().st_mtime_ns == written


def test_the_command_foretells_places_and_checks(tmp_path):
    made = rpstream("bank", *SMALL, "--workers", 2, "-o", path := tmp_path / "bank.hdf")
    bank, expected = read_bank(path), int(re.search(r"about (\d+) templates, \d+ min .* GB", made.stderr)[1])
    assert len(bank) / 2 < expected < 2 * len(bank)
    write_bank(holed := tmp_path / "holed.hdf", bank[np.abs(bank.chirp_mass - 35) > 8], {})
    shares = [
        float(re.search(r"0.97: (.*)%", rpstream("bank", "--check", one, "--sources", 60, cwd=tmp_path).stdout)[1])
        for one in (path, holed)
    ]
    assert shares[0] >= 98 and shares[1] < 90 and (tmp_path / "bank-coverage.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("limits", "flag"),
    [({"max_ratio": 1.5}, "--max-ratio"), ({"ns_spin": 2}, "--ns-spin"), ({"max_duration": np.nan}, "--max-duration")],
)
def test_a_bad_limit_names_its_flag(limits, flag):
    with pytest.raises(InputError, match=flag):
        Space((20, 30), (5, 10), **limits)
