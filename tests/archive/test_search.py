"""`rpstream search`, through the command and from Python."""

import json
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from gwpy.table import EventTable
from gwpy.timeseries import TimeSeries
from pycbc.types import TimeSeries as PycbcSeries
from support import CURVE, RPSTREAM, START, at, event_time, factors_of, json_lines, noise, random_bank, rpstream
from support import search as replay
from testbed.drifting import Altered

import rpstream as package
from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import write_factors
from rpstream.io.model_file import read_model
from rpstream.io.strain.injected import Injected
from rpstream.model import default_model

MERGERS = 100.3, 900.6
PHASES = {"H1": 0, "L1": np.pi}


def strain(ifo, seconds, mergers=MERGERS, snr=10, rate=1024):
    chirps = [Chirp(at(time), 35, 35, snr, CURVE, 25, phase=PHASES[ifo]) for time in mergers]
    return Injected(noise(seconds, ifo=ifo, rate=rate), chirps)


def series(archive, first=0, last=None):
    rate, (start, stop) = archive.sample_rate, archive.segments[0]
    values = archive.read(start + first * rate, start + last * rate if last else stop)
    return TimeSeries(values, t0=START + first, sample_rate=rate, name=f"{archive.ifo}:STRAIN")


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A folder with factors, the settings and 1,200 s of two detectors, in two files each."""
    folder, bank = tmp_path_factory.mktemp("archive"), random_bank(30, (30, 40), (30, 40))
    bank.mass1[0] = bank.mass2[0] = 35
    factors = factors_of(bank)
    write_factors(folder / "f.h5", factors.bank, factors.psd, factors.recipe, factors.groups)
    (folder / "p.toml").write_text("coincidence.estimates.enabled = false\n")
    for ifo in PHASES:
        for first, last in (0, 300), (400, 1200):
            series(strain(ifo, 1200), first, last).write(
                folder / f"{ifo[0]}-{ifo}_X-{START + first}-{last - first}.hdf5"
            )
    return folder


@pytest.fixture(scope="module")
def first_run(small):
    return rpstream(
        "search", "*.hdf5", "--factors", "f.h5", "--pipeline", "p.toml", "-o", "first", "--workers", 1, cwd=small
    )


def again(small, first_run, tmp_path, files="*.hdf5", **more):
    """Search on from a copy of the first run. Returns the results and the names of the new jobs."""
    before = {path.name for path in shutil.copytree(small / "first", tmp_path / "again").glob("jobs/*")}
    results = package.search(small / files, small / "f.h5", tmp_path / "again", pipeline=small / "p.toml", **more)
    return results, sorted({path.name for path in (tmp_path / "again/jobs").iterdir()} - before)


def test_an_archive_becomes_a_catalogue(small, first_run):
    assert (
        "2024-05-17 16:54:42.30" in first_run.stdout and "BBH >99%" in first_run.stdout and "1 in " in first_run.stdout
    )
    for name in "catalogue.h5", "catalogue.csv":
        table = EventTable.read(small / "first" / name)
        assert sorted(table["gps"][:2] - START) == pytest.approx(MERGERS, abs=0.01) and all(table["removed"][:2])
        assert all(np.diff(table["far"]) >= 0) and all(table["far_inclusive"] >= table["far"])
    results = package.read_results(small / "first")
    assert {path.stem for path in (small / "first/coincs").iterdir()} == set(results.candidates["id"])
    assert f"{START + 900}." in (small / "first/report.html").read_text()
    assert np.sum(results.searched["end"] - results.searched["start"]) == pytest.approx(2 * (1100 - 4), abs=1)
    assert results.background.meta["slide_seconds"] == pytest.approx(1092**2 / 0.08, rel=0.02)
    best = results.candidates[0]
    assert np.abs(results.snr_series(best["id"])["L1"].value).max() == pytest.approx(best["snr_L1"], rel=0.01)


def test_killed_and_run_again_on_two_workers_it_gives_the_same_catalogue(small, first_run):
    arguments = ["search", "*.hdf5", "--factors", "f.h5", "--pipeline", "p.toml", "-o", "killed", "--workers", "2"]
    with subprocess.Popen([*RPSTREAM, *arguments], cwd=small, stdout=subprocess.DEVNULL) as process:
        while not list(small.glob("killed/jobs/H1*.h5")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    printed = rpstream(*arguments, "--json", cwd=small)
    assert "jobs were filtered before" in printed.stderr
    assert (small / "killed/catalogue.csv").read_text() == (small / "first/catalogue.csv").read_text()
    assert [one["id"] for one in json_lines(printed.stdout, "candidate")] == list(
        package.read_results(small / "first").candidates["id"]
    )


def test_a_veto_or_another_model_filters_nothing_again(small, first_run, tmp_path):
    (tmp_path / "veto.txt").write_text(f"{START + 895} {START + 905}\n")
    (tmp_path / "model.toml").write_text(
        "version = 1\npopulation.bbh_rate = 1e-12\npopulation.unexpected_rate = 1e-12\n"
    )
    results, new = again(small, first_run, tmp_path, vetoes=f"L1:{tmp_path}/veto.txt", model=tmp_path / "model.toml")
    (alone,) = results.candidates[np.abs(results.candidates["gps"] - START - MERGERS[1]) < 1]
    assert new == [] and alone["ifos"] == alone["observing"] == "H1" and alone["p_astro"] < 0.5
    assert {path.stem for path in (tmp_path / "again/coincs").iterdir()} == set(results.candidates["id"])


def test_a_gate_or_a_damaged_job_has_only_its_own_job_filtered_again(small, first_run, tmp_path):
    (tmp_path / "gates.txt").write_text(f"{START + MERGERS[0]} 0.5 0.25\n")
    results, new = again(small, first_run, tmp_path, gates=f"H1:{tmp_path}/gates.txt")
    (alone,) = results.candidates[np.abs(results.candidates["gps"] - START - MERGERS[0]) < 1]
    assert [name[:13] for name in new] == [f"H1-{START}"] and alone["ifos"] == "L1"
    (job := tmp_path / "again/jobs" / new[0]).write_bytes(job.read_bytes()[:-1000] + bytes(1000))
    same = package.search(
        small / "*.hdf5",
        small / "f.h5",
        tmp_path / "again",
        gates=f"H1:{tmp_path}/gates.txt",
        pipeline=small / "p.toml",
    )
    assert list(same.candidates["far"]) == list(results.candidates["far"])


def test_injections_are_judged_by_the_clean_background(small, first_run, tmp_path):
    times = np.arange(20, 280, 12.1)
    shutil.copytree(small / "first", tmp_path / "out")
    flags = [f"--inject={time},35,35,9" for time in times]
    printed = rpstream(
        "search",
        "*.hdf5",
        "--factors",
        "f.h5",
        "--pipeline",
        "p.toml",
        *flags,
        "-o",
        tmp_path / "out",
        "--json",
        cwd=small,
    ).stdout
    assert (tmp_path / "out/catalogue.csv").read_text() == (small / "first/catalogue.csv").read_text()
    assert all(one["far"] < 1e-5 for one in json_lines(printed, "injection")) and len(
        json_lines(printed, "injection")
    ) == len(times)
    assert [event_time(one) for one in json_lines(printed, "candidate") if one.get("injected")] == pytest.approx(
        times, abs=0.02
    )
    assert len(json.loads((tmp_path / "out/search.json").read_text())["injected_jobs"]["H1"]) == 1


def test_time_series_give_the_snr_of_a_replay_and_only_the_segments_are_searched(small, tmp_path):
    hanford, livingston = (strain(ifo, 64, [40.3], rate=rate) for ifo, rate in (("H1", 2048), ("L1", 4096)))
    given = {"H1": series(hanford), "L1": PycbcSeries(series(livingston).value, 1 / 4096, START)}
    (tmp_path / "segments.txt").write_text(f"{START + 8} {START + 60}\n")
    results = package.search(given, small / "f.h5", segments=tmp_path / "segments.txt", pipeline=small / "p.toml")
    assert [(row["start"] - START, row["end"] - START) for row in results.searched] == [(10, 60)] * 2
    best, (event,) = results.candidates[0], replay(factors_of(random_bank(1, (35, 35), (35, 35))), hanford).events
    assert best["ifos"] == "H1,L1" and best["snr_H1"] == pytest.approx(event["snr"], rel=0.04)


@pytest.mark.parametrize("scale", [0.1, 10])
def test_a_step_in_the_noise_gets_a_psd_on_each_side(small, scale):
    chirps = [Chirp(at(time), 35, 35, snr, CURVE, 25) for time, snr in ((40.3, 14), (130.3, 14 * scale))]
    stepped = Altered(noise(180), lambda t, x: x * np.interp(t, [88, 91], [1, scale]))
    found = package.search(series(Injected(stepped, chirps)), small / "f.h5", pipeline=small / "p.toml").candidates
    loud = found[found["snr"] > 8]
    assert sorted(loud["gps"] - START) == pytest.approx([40.3, 130.3], abs=0.02) and list(loud["snr"]) == pytest.approx(
        [14, 14], abs=3
    )


def test_the_same_strain_under_two_names_is_no_network(small, caplog):
    same = series(noise(100))
    results = package.search({"H1": same, "L1": same}, small / "f.h5", pipeline=small / "p.toml")
    assert set(results.searched["ifo"]) == {"H1"} and "H1,L1" not in results.candidates["ifos"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda: series(noise(8)), "no H1 strain was searched: 6 s no PSD yet"),
        (lambda: series(noise(40)) * 1e6, "no H1 strain was searched"),
        (lambda: PycbcSeries(np.ones(4096), 1 / 1024), "does not name its detector"),
        (lambda: {"H1": np.ones(9)}, "not a gwpy or PyCBC TimeSeries"),
        (lambda: {"X9": series(noise(40))}, "LAL does not know"),
    ],
)
def test_an_empty_or_impossible_search_is_refused(small, given, cause):
    with pytest.raises(package.RpstreamError, match=cause):
        package.search(given(), small / "f.h5")


def test_files_of_other_years_and_rates_are_one_search_with_no_candidate_at_an_edge(data, heavy_file, small):
    files = [
        path
        for name in ("GW150914", "GW170608", "GW170727", "GW191204_171526")
        for path in data.glob(f"noise/*{name}*")
    ]
    results = package.search(files, heavy_file, pipeline=small / "p.toml")
    times = results.candidates["gps"][results.candidates["far"] < 1e-4]
    assert times[0] == pytest.approx(1126259462.43, abs=0.02)
    assert set(np.floor(times)) <= {1126259462, 1180922494, 1185152688, 1259514944}


def test_fit_writes_a_model_from_a_search(small, first_run, heavy_file, tmp_path):
    printed = rpstream("fit", "first", "--factors", "f.h5", "-o", tmp_path / "model.toml", cwd=small).stdout
    assert "held out" in printed and "they need 30 injections" in printed
    model = read_model(tmp_path / "model.toml")
    assert model.noise.tail_seconds > default_model().noise.tail_seconds + 500 and "Fitted to" in model.source
    refused = rpstream("fit", "first", "--factors", heavy_file, "-o", tmp_path / "other.toml", cwd=small, check=False)
    assert "another bank" in refused.stderr and not (tmp_path / "other.toml").exists()
