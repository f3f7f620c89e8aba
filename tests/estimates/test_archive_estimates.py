"""Estimates in an archive search, and in its report."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from igwn_segments import segment, segmentlist
from support import at
from testbed.simulated_network import detectors, isotropic, small_factors

from rpstream import read_results
from rpstream.estimates.sampler import Estimator
from rpstream.io.results.estimate_files import has_ligo_skymap, read_samples
from rpstream.pipeline.archive.directory import search_into
from rpstream.pipeline.archive.search import Inputs
from rpstream.pipeline.settings import Coincidence, Pipeline, Settings
from rpstream.report.estimates import posterior_pictures
from rpstream.report.messages import Estimate
from rpstream.report.page import write_report

CHIRP_MASS = (30 * 30) ** 0.6 / 60**0.2


def test_the_best_are_estimated_once_and_shown(tmp_path, monkeypatch, logged):
    factors, made, original = small_factors(12, 25, 35), [], Estimator.__call__
    signals = [
        replace(isotropic(np.random.default_rng(1), 0, 30, 30, distance), time_ns=at(second), inclination=0.3)
        for second, distance in ((20, 1200), (40, 1500))
    ]
    inputs = Inputs(detectors(["H1", "L1"], signals, seed=3, seconds=56))

    def counted(self, candidate, segments):
        made.append((candidate["id"], sorted(segments.detectors)))
        return original(self, candidate, segments)

    def searched(vetoed):
        vetoes = {ifo: segmentlist([segment(at(second - 2), at(second + 2))]) for ifo, second in vetoed.items()}
        settings = Settings(refresher={"psd": "aLIGOZeroDetHighPower"})
        pipeline = Pipeline(settings, Coincidence(estimates={"max_candidates": 1}), {})
        search_into(tmp_path / "out", pipeline, factors, replace(inputs, vetoes=vetoes))
        return read_results(tmp_path / "out")

    monkeypatch.setattr(Estimator, "__call__", counted)
    first = searched({})
    (row,), best = first.estimates, first.candidates["id"][0]
    assert made == [(best, ["H1", "L1"])] and row["candidate"] == best and "and 1 more are not" in logged.text
    assert row["chirp_mass"][0] - 1 < CHIRP_MASS < row["chirp_mass"][2] + 1
    assert np.median(read_samples(Path(row["samples_file"]))["distance"]) == pytest.approx(row["distance"][1], rel=0.02)

    assert list(searched({"H1": 30}).estimates["distance"][0]) == list(row["distance"]) and len(made) == 1

    shutil.copytree(tmp_path / "out", tmp_path / "copy")
    second = round(first.candidates["gps"][0] - at(0) / 1e9)
    (other,) = searched({"H1": second, "L1": second}).estimates
    kept = {path.name.partition(".samples")[0] for path in (tmp_path / "out").glob("coincs/*.samples.h5")}
    assert kept == {other["candidate"]} != {best} and len(list((tmp_path / "out").glob("estimates/*"))) == 1

    searched({"H1": second, "L1": 60 - second})
    assert len(made[-1][1]) == 1  # The vetoed detector is left out.

    # The files that the copy's messages name have gone, but it has its own.
    write_report([tmp_path / "copy"], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert 'alt="Posterior"' in page and ('alt="Sky"' in page) == has_ligo_skymap()
    assert f"distance (Mpc) {row['distance'][1]:.0f} (" in page


def test_a_report_says_which_picture_it_could_not_draw(tmp_path, posterior):

    (tmp_path / "bad.h5").write_text("not HDF5")
    files = {"samples_file": str(tmp_path / "bad.h5"), "sky_map_file": str(tmp_path / "gone.fits")}
    shown = posterior_pictures(Estimate(**posterior.message() | files), [])
    assert not shown.pictures and "bad.h5" in shown.notes[0] and "gone.fits: there is no such file" in shown.notes[1]
    assert "--coincs" in posterior_pictures(Estimate(**posterior.message()), []).notes[0]
