"""Drawn populations and their volume-time, against integrals over astropy's cosmology."""

import logging
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import click
import h5py
import numpy as np
import pytest
from astropy.cosmology import Planck15
from scipy import integrate, stats
from support import CURVE, START, at
from testbed.candidates import candidate

from rpstream.bank.space import Space
from rpstream.cli.injections import command
from rpstream.errors import InputError
from rpstream.injections import cosmology, from_pycbc
from rpstream.injections.found_missed import ONE_A_MONTH, FoundMissed
from rpstream.injections.optimal_snr import noise_weights, optimal_snr
from rpstream.injections.population import Population, chirp_mass, draw, spaced_times
from rpstream.injections.signals import Merger
from rpstream.injections.volume import volume_time
from rpstream.injections.weights import weights_of
from rpstream.io.injection_file import read_injections
from rpstream.messages.status import blank_status

YEAR = 31_557_600
FACTORS = SimpleNamespace(f_low=20.0, recipe=SimpleNamespace(f_high=960.0))
REDSHIFTS = np.linspace(0, 3, 601)
DISTANCES = Planck15.luminosity_distance(REDSHIFTS).value
SHELLS = 4 * np.pi * Planck15.differential_comoving_volume(REDSHIFTS).value / (1 + REDSHIFTS) / 1e9


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("rpstream"), "propagate", True)
    return lambda: [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def injections(*arguments):
    command.main(list(map(str, arguments)), standalone_mode=False)


def mergers(columns):
    """Only what the weights need, as a real one is slower to make."""
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return [SimpleNamespace(**{"inclination": 1.0} | row, others=row, origin="a row") for row in rows]


def efficiency(distance, observed_chirp_mass):
    return 1 / (1 + (distance / (100 * observed_chirp_mass ** (5 / 6))) ** 8)


def searched(columns, rng):
    """The rows of a search with that efficiency, for a year."""
    chance = efficiency(columns["distance"], chirp_mass(columns["mass1"], columns["mass2"]))
    fars = np.where(rng.random(len(chance)) < chance, 1e-9, np.inf)
    return volume_time(weights_of(mergers(columns)), fars, [1e-8], YEAR)


def true_volume(chirp_masses, is_source_frame):
    observed = chirp_masses[:, None] * (1 + REDSHIFTS * is_source_frame)
    return integrate.simpson(efficiency(DISTANCES, observed) * SHELLS, x=REDSHIFTS).mean()


def true_distance(chirp_masses):
    """∫ 3 x² / (1 + x⁸) dx = (3π/8) / sin(3π/8)."""
    return np.cbrt(np.mean((100 * chirp_masses ** (5 / 6)) ** 3) * (3 * np.pi / 8) / np.sin(3 * np.pi / 8))


def test_the_cosmology_is_astropys():
    np.testing.assert_allclose(cosmology.redshift(DISTANCES), REDSHIFTS, rtol=1e-6)
    np.testing.assert_allclose(cosmology.luminosity_distance(REDSHIFTS), DISTANCES, rtol=1e-6)
    assert cosmology.dilated_volume(DISTANCES[-1]) == pytest.approx(integrate.simpson(SHELLS, x=REDSHIFTS), rel=1e-6)


@pytest.mark.parametrize("detector_frame", [False, True])
@pytest.mark.parametrize(("law", "far"), [("chirp-distance", 350), ("volume-time", 9000), ("distance", 9000)])
def test_every_draw_gives_the_true_volume_within_its_error(law, far, detector_frame):
    rng = np.random.default_rng(1)
    population = Population(Space((5, 40), (5, 40)), law, (0, far), detector_frame=detector_frame)
    columns = draw(population, np.arange(20_000.0), rng)
    masses = chirp_mass(*rng.uniform(5, 40, (2, 4000)))
    for row in searched(columns, rng):
        low, high = row["chirp_mass"] or (0, np.inf)
        expected = true_volume(masses[(masses >= low) & (masses < high)], not detector_frame)
        assert row["volume_time"] == pytest.approx(expected, abs=3.5 * row["volume_time_error"] + 0.03 * expected)
        if not row["chirp_mass"]:
            assert row["volume_time_error"] < 0.06 * expected
            assert not detector_frame or row["sensitive_distance"] == pytest.approx(true_distance(masses), rel=0.04)
    drawn = columns.get("chirp_distance", columns["distance"]) / far
    if law == "volume-time":
        drawn = cosmology.dilated_volume(columns["distance"]) / cosmology.dilated_volume(far)
    assert stats.kstest(drawn, "uniform").pvalue > 1e-3


def test_the_error_is_the_scatter_of_repeated_draws():
    rng, population = np.random.default_rng(0), Population(Space((5, 40), (5, 40)), "chirp-distance", (0, 300))
    rows = [searched(draw(population, np.arange(400.0), rng), rng)[0] for _ in range(100)]
    scatter = np.std([row["volume_time"] for row in rows])
    assert scatter == pytest.approx(np.mean([row["volume_time_error"] for row in rows]), rel=0.2)


@pytest.mark.parametrize("power", [1, 1 / 3])
@pytest.mark.parametrize(("exponent", "far", "warns"), [(0, 5000, False), (5 / 6, 250, False), (0.4, 1200, True)])
def test_the_draw_of_a_foreign_file_is_inferred(warnings, power, exponent, far, warns):
    rng = np.random.default_rng(2)
    mass1, mass2 = rng.uniform(5, 40, (2, 8000))
    masses = chirp_mass(mass1, mass2)
    distance = far * rng.random(len(masses)) ** power * masses**exponent
    row = searched({"mass1": mass1, "mass2": mass2, "distance": distance}, rng)[0]
    assert row["sensitive_distance"] == pytest.approx(true_distance(masses), rel=0.04)
    assert row["volume_time"] == pytest.approx(true_volume(masses, False), abs=3 * row["volume_time_error"])
    assert bool(warnings()) == warns


def test_a_hollow_draw_does_not_hang_on_its_nearest_injection():
    distance = np.cbrt(np.linspace(130**3, 350**3, 1000))
    weights = weights_of(mergers({"mass1": np.full(1000, 9.0), "mass2": np.full(1000, 9.0), "distance": distance}))
    fars = np.r_[np.inf, np.where(distance[1:] < 200, 0, np.inf)]
    assert volume_time(weights, fars, [1e-8], YEAR)[0]["sensitive_distance"] == pytest.approx(200, rel=0.01)


@pytest.mark.skipif(not shutil.which("lalapps_inspinj"), reason="it needs lalapps_inspinj")
def test_lalapps_chirp_distances_are_recognized(tmp_path, warnings):
    flags = (
        f"--gps-start-time {START} --gps-end-time {START + 20_000} --time-step 10 --f-lower 20 --seed 1 --output i.xml "
        "--waveform IMRPhenomDpseudoFourPN --l-distr random --i-distr uniform --disable-spin --m-distr componentMass "
        "--min-mass1 5 --max-mass1 40 --min-mass2 5 --max-mass2 40 --min-mtotal 10 --max-mtotal 80 "
        "--dchirp-distr uniform --min-distance 1000 --max-distance 300000"
    )
    subprocess.run(["lalapps_inspinj", *flags.split()], cwd=tmp_path, check=True, capture_output=True)
    weights = weights_of(read_injections(tmp_path / "i.xml", 20))
    assert weights.depth.max() == pytest.approx(300, rel=0.01) and not warnings()


def test_pycbc_injects_what_the_command_draws(tmp_path):
    from pycbc.inject import InjectionSet
    from pycbc.types import TimeSeries

    path = tmp_path / "i.hdf"
    injections("--preset", "bbh", "--mass2", 20, 30, "--precessing", "--start", START, "--end", START + 95, "-o", path)
    theirs, ours = InjectionSet(str(path)), read_injections(path, 20)
    assert len(theirs.table) == len(ours) == 3 and set(theirs.table.approximant) == {"IMRPhenomXP"}
    np.testing.assert_allclose(theirs.table.mass1, theirs.table.mass1_source * (1 + theirs.table.redshift))
    strain = TimeSeries(np.zeros(100 * 2048), 1 / 2048, epoch=START)
    theirs.apply(strain, "L1")
    first, last = ours[1].span
    made, added = ours[1].strain("L1", 2048), strain.numpy()[(first - START) * 2048 : (last - START) * 2048]
    assert made @ added == pytest.approx(made @ made, rel=0.01, abs=0) and made.any()
    assert weights_of(ours).is_source_frame and list(weights_of(ours).dilated) == list(theirs.table.volume_weight)


@pytest.mark.parametrize(("preset", "spins"), [("bns", (0.4, 0.4)), ("nsbh", (0.4, 0.05))])
def test_flags_override_a_preset(tmp_path, preset, spins):
    flags = "--preset", preset, "--spin", 0.4, "--f-low", 50, "--start", START, "--end", START + 20_000
    injections(*flags, "-o", tmp_path / "i.hdf")
    with h5py.File(tmp_path / "i.hdf") as file:
        assert [np.abs(file[f"spin{body}z"]).max() for body in "12"] == pytest.approx(spins, rel=0.05)


def test_times_fall_in_the_strain(tmp_path):
    from gwpy.timeseries import TimeSeries

    for start, rate in (START, 1024), (START + 10**6, 2048):
        samples = np.random.default_rng(0).normal(0, 1e-21, 40 * rate)
        TimeSeries(samples, t0=start, sample_rate=rate, name="H1:STRAIN").write(tmp_path / f"{rate}.h5")
    injections(*tmp_path.glob("*.h5"), "--preset", "bbh", "--spacing", 10, "-o", tmp_path / "i.hdf")
    with h5py.File(tmp_path / "i.hdf") as file:
        assert ((file["tc"][()] - START) // 10).tolist() == [0, 1, 2, 3, *range(10**5, 10**5 + 4)]
    assert np.diff(spaced_times([(0, 1e4)], 10, np.random.default_rng(0))).min() >= 5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--distance 100 10", "the nearer first"),
        ("--distance nan 10", "the nearer first"),
        ("--mass1 50 10", "lower mass must come first"),
        ("--mass1 50 1000", "give solar masses"),
        ("--spacing 1000", "hold 0 injections"),
        ("--end 1", "not after --start"),
        ("--approximant Nonesuch", "no waveform"),
        ("--precessing --approximant IMRPhenomD", "cannot make"),
        ("--distance 9e4 1e5", "merge below"),
    ],
)
def test_bad_flags_are_explained(tmp_path, flags, cause):
    given = {"--preset": "bbh", "--start": START, "--end": START + 100, "-o": tmp_path / "i.hdf"}
    with pytest.raises((InputError, click.UsageError), match=cause):
        injections(*(part for pair in given.items() if pair[0] not in flags.split() for part in pair), *flags.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("model", ["IMRPhenomD", "IMRPhenomXPHM", "IMRPhenomPv2", "IMRPhenomT"])
def test_optimal_snr_is_that_of_the_strain_injected(model):
    spins = (0.5 * ("P" in model[5:]), 0, 0.3, 0, 0, -0.2)
    merger = Merger(at(5), 30, 9, 500, 1.0, 0.5, 1.1, 0.7, 0.3, spins, f_lower=18, f_ref=18, approximant=model)
    weights, squares = noise_weights(CURVE, 20, 960), []
    for ifo in "H1", "V1":
        strain = merger.strain(ifo, 2048)
        f = np.fft.rfftfreq(len(strain), 1 / 2048)
        power = np.abs(np.fft.rfft(strain)) ** 2 / CURVE.at(f) * ((f >= 20) & (f <= 960))
        squares.append(4 * power.sum() / 2048 / len(strain))
    assert optimal_snr(merger, {"H1": weights}) == pytest.approx(squares[0] ** 0.5, rel=0.01)
    assert optimal_snr(merger, {"H1": weights, "V1": weights}) == pytest.approx(sum(squares) ** 0.5, rel=0.01)


def fed(signals, candidates, **options):
    watcher = FoundMissed(signals, FACTORS, "candidate", **options)
    for ifo in "H1", "L1":
        watcher.add(
            {"type": "psd", "ifo": ifo, "frequencies": CURVE.frequencies, "values": CURVE.values, "f_high": 960}
        )
        for start, stop in (0, 25), (25, 45):
            watcher.add(blank_status({"ifo": ifo}, "searching", 0, 0) | {"searched": [[at(start), at(stop)]]})
    for one in candidates:
        watcher.add(one)
    return list(watcher.results())


def test_a_distance_is_quoted_at_a_rate_that_was_measured(monkeypatch, warnings):
    made, making = [], from_pycbc.get_fd_waveform
    monkeypatch.setattr(from_pycbc, "get_fd_waveform", lambda **given: made.append(given) or making(**given))
    first = Merger(at(10), 30, 30, 100, 1.0, 0.5)
    signals = [replace(first, time_ns=at(10 * n), distance=100 * n) for n in range(1, 6)]
    found = [
        candidate(at(10), 1e-10),
        candidate(at(20), 1e-7),
        candidate(at(30), 1e-4),
        candidate(at(20.1), 1e-3, snr=30),
    ]
    *each, total = fed(signals, found)
    assert [one["far"] for one in each] == [1e-10, 1e-7, 1e-4, None, None] and len(made) == 4
    assert (total["found"], total["missed"], total["not_searched"], total["seconds"]) == (3, 1, 1, 45)
    assert (total["far"], total["sensitive_distance"]) == (ONE_A_MONTH, pytest.approx(250))
    rows = [row for row in total["volume_time"] if row["chirp_mass"] is None]
    assert [row["found"] for row in rows] == [3, 2, 2, 1, 1, 1, 0, 0] and not warnings()
    assert rows[0]["volume_time"] == pytest.approx(cosmology.dilated_volume(350) * 45 / YEAR)

    total = fed(signals, [candidate(at(10 * n), 1e-6, far_is_limit=True) for n in range(1, 5)], max_far=1e-4)[-1]
    assert {row["far"] for row in total["volume_time"]} == {total["far"]} == {1 / 86_400}
    assert total["sensitive_distance"] == pytest.approx(400) and "farthest" in warnings()[0]
