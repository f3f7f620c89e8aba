"""Precessing and higher-mode templates up to a budget of cores."""

import logging
import re
from dataclasses import replace
from itertools import product

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CURVE, rpstream

from rpstream.bank.fitting_factors import fitting_factors
from rpstream.bank.placement import place_bank
from rpstream.bank.placement.budget import USED_SHARE, Survey, allot, within_budget
from rpstream.bank.placement.cells import slices_of_cells
from rpstream.bank.placement.search_cost import search_cores
from rpstream.bank.sources import as_detected, lie_in, random_sources
from rpstream.bank.space import PRESETS, Space
from rpstream.bank.templates import Bank
from rpstream.io.banks import read_bank, write_bank
from rpstream.model import default_model
from rpstream.pipeline.factorizing import load_bank

POPULATION = default_model().population
LIMITS = ["--mass1", 50, 56, "--mass2", 10, 11, "--spin", 0.9, "--f-low", 25, "--precessing"]
SPACE = Space((50, 56), (10, 11), 0.9, f_low=25, precessing=True)
CORES = 0.068  # some 600 templates more than the fixed cost


@pytest.fixture(scope="module")
def aligned():
    return place_bank(SPACE, CURVE).resolved(25)


@pytest.fixture(scope="module")
def extended(aligned):
    return within_budget(aligned, SPACE, CURVE, POPULATION, CORES, 0.97, 0)


def test_the_budget_is_spent_and_buys_what_was_foretold(aligned, extended):
    assert search_cores(extended.bank) == pytest.approx(USED_SHARE * CORES, rel=1e-3)
    assert search_cores(extended.bank) <= USED_SHARE * CORES
    np.testing.assert_array_equal(extended.bank.mass1[: len(aligned)], aligned.mass1)
    sources = as_detected(random_sources(SPACE, 60, 1), SPACE, np.random.default_rng(1))
    before, after = (
        np.mean([min(match, 0.97) ** 3 for _, match in fitting_factors(sources, bank, CURVE)])
        for bank in (aligned, extended.bank)
    )
    assert after / before > 1.03 and extended.gains["BBH"] == pytest.approx(after / before, abs=0.05)


@given(
    st.lists(
        st.tuples(*[st.floats(0.05, 0.5), st.floats(1, 30), st.floats(1, 3), st.floats(0.1, 1)]), min_size=2, max_size=2
    ),
    st.floats(0, 300),
)
def test_no_other_division_of_a_budget_gains_more(cells, cores):
    surveys = [Survey(loss, 1000 * half, cost / 1000) for loss, half, cost, _ in cells]
    worth = np.array([cell[-1] for cell in cells])
    counts, gains = allot(surveys, worth, cores)
    spent = counts @ [one.cores for one in surveys]
    assert spent <= cores
    choices = [
        [(0, 0), *((gain, one.count_for(gain) * one.cores) for gain in np.linspace(0.01, 0.8 * one.loss, 40))]
        for one in surveys
    ]
    best = max(worth @ [a[0], b[0]] for a, b in product(*choices) if a[1] + b[1] <= spent)
    assert gains @ worth > best - 2e-3


def test_a_cell_that_loses_nothing_or_wins_nothing_back_gets_no_templates():
    surveys = [Survey(0.005, 10, 1e-6), Survey(0.3, np.inf, 1e-6), Survey(0.3, 1000, 1e-6)]
    counts, gains = allot(surveys, np.ones(3), 1.0)
    assert counts[:2].tolist() == [0, 0] and counts[2] == pytest.approx(8000, abs=1) and gains[2] == pytest.approx(0.24)


@pytest.mark.parametrize(
    "space",
    [
        PRESETS["all-sky-generic"],
        replace(SPACE, mass1=(10, 11), mass2=(50, 56), precessing=False, higher_modes=True),
        replace(SPACE, mass1=(50, 50), mass2=(10, 10)),
        Space((0.5, 0.9), (0.2, 0.3), 0.5, f_low=60, precessing=True),
    ],
    ids=["the preset", "the lighter body first", "one pair of masses", "outside the population"],
)
def test_the_draws_of_every_cell_keep_to_the_space(space):
    cells, rng = [cell for own in slices_of_cells(space, POPULATION, 0) for cell in own], np.random.default_rng(0)
    drawn = Bank.joined([cell.draw(40, cell.chirp_mass, rng) for cell in cells])
    assert lie_in(space, drawn).all() and drawn.is_generic.all() and drawn.precesses.all() == space.precessing
    sizes = np.linalg.norm([[drawn.column(f"spin{body}{axis}") for body in "12"] for axis in "xyz"], axis=0)
    assert np.all(sizes <= np.where(np.array([drawn.mass1, drawn.mass2]) > 3, space.spin, space.neutron_star_spin))
    if space.precessing and space.higher_modes:  # Only templates that are too short for scouts get modes.
        assert (
            11 < drawn.chirp_mass[drawn.has_higher_modes].min() < 16 > drawn.chirp_mass[~drawn.has_higher_modes].max()
        )
        assert all(sum(cell.shares[kind] for cell in cells) > 0.85 for kind in POPULATION.rates)


def test_the_command_adds_to_a_bank_that_is_there(aligned, extended, tmp_path):
    write_bank(tmp_path / "aligned.hdf", aligned, {})
    flags = ["--add-to", "aligned.hdf", "--cores-per-detector", CORES, "--workers", 1, "-o", "whole.hdf"]
    printed = rpstream("bank", *LIMITS, *flags, cwd=tmp_path).stdout
    assert re.search(rf"{len(aligned)} are aligned, {len(extended.bank) - len(aligned)} precess, and 0 have", printed)
    np.testing.assert_equal(read_bank(tmp_path / "whole.hdf").columns(), extended.bank.columns())
    with h5py.File(tmp_path / "whole.hdf") as file:
        assert file.attrs["cores_per_detector"] == CORES


def test_an_angle_of_a_whole_turn_does_not_pass_for_an_idle_column(tmp_path, caplog):
    angles = {"coa_phase": [1, 2 * np.pi - 1e-6], "polarization": [1, np.pi - 1e-6], "inclination": 1}
    write_bank(path := tmp_path / "bank.hdf", Bank.of([20, 21], 5, spin1x=0.5, **angles), {})
    with caplog.at_level(logging.WARNING, "rpstream"):
        assert len(load_bank(path, None, None)) == 2
    assert not caplog.text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--cores-per-detector 0.05", "the aligned templates alone need at least 0.067"),
        ("--add-to generic.hdf", "generic.hdf: row 1 precesses"),
        ("--add-to weighted.hdf", "weighted.hdf: it has a prior_weight"),
        ("--add-to out.hdf", "it is also an input"),
        ("--check generic.hdf --cores-per-detector 1", "not for --check"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(flags, cause, tmp_path):
    write_bank(tmp_path / "generic.hdf", Bank.of([50, 51], 10, spin1x=[0, 0.5]), {})
    write_bank(tmp_path / "weighted.hdf", Bank.of([50, 51], 10, prior_weight=[1, 2]), {})
    (tmp_path / "out.hdf").write_text("mine")
    result = rpstream("bank", *LIMITS, *flags.split(), "-o", "out.hdf", check=False, cwd=tmp_path)
    assert result.returncode and cause in result.stderr and "Traceback" not in result.stderr
    assert (tmp_path / "out.hdf").read_text() == "mine"
