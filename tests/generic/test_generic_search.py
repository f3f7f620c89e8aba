"""Placing precessing and higher-mode templates, and finding their sources in a network."""

import csv
import re

import numpy as np
import pytest
from gwpy.table import EventTable
from pycbc.filter import match
from pycbc.waveform.bank import TemplateBank
from support import CURVE, at, event_time, factors_of, json_lines, noise, rpstream
from testbed.generic_sources import noise_series, series
from testbed.simulated_network import PINNED, replayed

from rpstream.bank.fitting_factors import fitting_factors
from rpstream.bank.placement import place_bank
from rpstream.bank.placement.comb import Comb
from rpstream.bank.placement.generic import with_generic_templates
from rpstream.bank.placement.harmonics import Harmonics, turned
from rpstream.bank.sources import random_sources
from rpstream.bank.space import Space
from rpstream.bank.templates import Bank
from rpstream.coincidence.p_astro import face_on_gain
from rpstream.injections.signals import Chirp
from rpstream.io.banks import read_bank
from rpstream.io.strain.injected import Injected

EDGE_ON = {"spin1x": 0.85, "inclination": 1.3, "coa_phase": 0.5}


@pytest.mark.parametrize("model", ["IMRPhenomXP", "IMRPhenomXHM", "IMRPhenomXPHM"])
def test_a_binarys_harmonics_make_each_of_its_orientations(model):
    binary = Bank.of(17, 3, -0.3, 0.1, 25, model, spin1y=0.7 * ("XP" in model))
    comb, picks = Comb(CURVE, binary), np.arange(0, 1000, 97)
    (harmonics,) = Harmonics.of(binary, comb)
    exact = comb.sampled(turned(binary, 0 * picks, harmonics.angles[:, picks]))
    np.testing.assert_allclose(harmonics.sampled(picks), exact, atol=1e-3)


@pytest.mark.parametrize("kind", ["precessing", "higher_modes"])
def test_the_median_source_is_covered(kind):
    space = Space((60, 62), (10, 10.5), 0.8, f_low=25, **{kind: True})
    aligned = place_bank(space, CURVE, 0.96).resolved(25)
    bank, sources = with_generic_templates(aligned, space, CURVE, 0.96, 0), random_sources(space, 60, 1)
    medians = []
    for templates in aligned, bank:
        rows = [row for row, _ in fitting_factors(sources, templates, CURVE)]
        pairs = ((series(sources[n], 4), series(templates[row], 4)) for n, row in enumerate(rows))
        medians.append(
            np.median([match(*pair, noise_series(4), 25, 1000, subsample_interpolation=True)[0] for pair in pairs])
        )
    assert medians[0] < 0.95 < 0.957 < medians[1]
    assert bank.is_generic.tolist() == [False] * len(aligned) + [True] * (len(bank) - len(aligned))


def test_nothing_is_added_where_the_aligned_bank_will_do():
    space = Space((30, 32), (30, 32), 0.1, f_low=25, precessing=True)
    aligned = place_bank(space, CURVE)
    assert len(with_generic_templates(aligned, space, CURVE, 0.97, 0)) == len(aligned)


def test_sources_and_templates_keep_to_the_ratios_and_chirp_masses():
    space = Space((10, 80), (10, 80), 0.2, max_ratio=5, f_low=25, min_ratio=3, chirp_mass=(20, 22))
    for binaries in place_bank(space, CURVE), random_sources(space, 200, 0):
        assert np.all(np.abs(1 / binaries.mass_ratio - 4) < 1.001) and np.all(np.abs(binaries.chirp_mass - 21) < 1.001)


def test_detectors_that_see_different_orientations_of_a_binary_make_a_pair():
    angles = np.array([0, np.pi / 4])
    factors = factors_of(Bank.of([14, 14], 2, -0.3, **EDGE_ON, polarization=angles).resolved(30))
    assert match(*(series(factors.bank[row], 16) for row in (0, 1)), noise_series(16), 30)[0] < 0.6
    archives = [
        Injected(
            noise(48, ifo=ifo), [Chirp(at(40), 14, 2, 7.5, CURVE, 30, -0.3, extras=EDGE_ON | {"polarization": angle})]
        )
        for ifo, angle in zip(("H1", "V1"), angles, strict=True)
    ]
    (candidate,) = (one for one in replayed(factors, archives, PINNED) if one["type"] == "candidate")
    assert [(one["triggered"], one["template_id"]) for one in candidate["detectors"].values()] == [(True, 0), (True, 1)]
    assert candidate["far"] < 1e-3 and event_time(candidate) == pytest.approx(40, abs=0.005)
    for one in candidate["detectors"].values():
        assert np.abs(one["snr_series"]["values"]).max() == pytest.approx(one["snr"], rel=0.02)


def test_the_reach_of_a_template_is_taken_face_on():
    factors = factors_of(Bank.of([14, 14], 2, inclination=np.pi / 2, spin1x=[0, 1e-3]).resolved(30))
    assert [face_on_gain(factors, row) for row in (0, 1)] == pytest.approx([4, 4], rel=0.01)


def test_from_a_bank_to_the_report_and_the_exports(tmp_path):
    limits = ["--mass1", 60, 61, "--mass2", 10, 10.2, "--spin", 0.8, "--f-low", 25, "--minimal-match", 0.95]
    placed = rpstream("bank", *limits, "--precessing", "-o", "b.hdf", "--workers", 2, cwd=tmp_path).stdout
    before, after = map(float, re.findall(r"median of ([\d.]+),", placed))
    assert before < 0.94 < after and len(TemplateBank(str(tmp_path / "b.hdf"))) == len(read_bank(tmp_path / "b.hdf"))
    strain = [
        "--simulate",
        30,
        "--ifo",
        "H1",
        "--ifo",
        "L1",
        "--inject",
        "20,60.5,10.1,20,s1x=0.73,s1z=-0.3,inclination=2.2",
    ]
    outputs = ["-o", "t.h5", "--coincs", "coincs", "--json"]
    printed = rpstream("replay", *strain, "--bank", "b.hdf", "--f-low", 25, *outputs, cwd=tmp_path).stdout
    (candidate,) = json_lines(printed, "candidate")
    assert candidate["approximant"] == "IMRPhenomXP" and candidate["snr"] > 25 and candidate["spin1x"]
    rpstream("report", "t.h5", "-o", "r.html", cwd=tmp_path)
    assert "spins in the plane" in (tmp_path / "r.html").read_text()
    for name in "t.csv", "t.xml":
        rpstream("export", "t.h5", "-o", name, cwd=tmp_path)
    with (tmp_path / "t.csv").open() as file:
        row = next(one for one in csv.DictReader(file) if int(one["template_id"]) == candidate["template_id"])
    assert float(row["polarization"]) == candidate["polarization"]
    for path in tmp_path / "t.xml", *(tmp_path / "coincs").iterdir():
        table = EventTable.read(path, tablename="sngl_inspiral", columns=["spin1x", "alpha3"])
        assert np.any(
            np.hypot(table["spin1x"] - candidate["spin1x"], table["alpha3"] - candidate["inclination"]) < 1e-5
        )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bank --mass1 20 30 --mass2 5 6 --precessing --estimate", "without spin do not precess"),
        ("bank --mass1 20 30 --mass2 5 6 --min-ratio 7 --estimate", "from 1 to 6"),
        ("bank --mass1 20 30 --mass2 5 6 --chirp-mass 3 4 --estimate", "no binary within"),
        ("play --simulate 9 --frames f --inject 5,30,9,9,tilt=1", "'tilt': after four numbers"),
        ("play --simulate 9 --frames f --inject 5,30,9,9,spin1x=up", "'up' is not a number"),
        ("play --simulate 9 --frames f --inject 5,30,9,9,spin1x=.5,approximant=IMRPhenomD", "spin1x must be 0"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause, tmp_path):
    result = rpstream(*arguments.split(), check=False, cwd=tmp_path)
    assert result.returncode == 1 and cause in result.stderr and len(result.stderr.splitlines()) == 1
