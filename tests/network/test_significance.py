"""The noise model, single-detector rates, and what a detector says below its threshold."""

import numpy as np
import pytest
from support import CURVE, at, json_lines, noise, rpstream
from testbed.simulated_network import PINNED, detectors, replayed, small_factors

from rpstream.coincidence.background import Tally
from rpstream.coincidence.coherence import evidence
from rpstream.coincidence.follow_up import FollowUp
from rpstream.coincidence.noise_model import NoiseModel
from rpstream.coincidence.singles import SingleRates
from rpstream.coincidence.statistic import Ranking
from rpstream.injections.signals import Chirp, Merger
from rpstream.io.strain.injected import Injected


def test_the_noise_model_learns_each_regions_rate_slope_and_tail():
    masses, rng = np.repeat([2.0, 10.0, 40.0, 150.0], 500), np.random.default_rng(0)
    model = NoiseModel(masses, np.full(2000, 0.04))
    for _ in range(200):
        # Gaussian; twice the rate; a variance of 1.25; Gaussian with a glitch now and then.
        region = np.repeat([0, 1, 2, 3], [160, 320, 160, 160])
        strength = np.sqrt(4.5**2 + rng.exponential(np.where(region == 2, 2.5, 2)))
        strength[-1] = 7 + rng.exponential(2) if rng.uniform() < 0.3 else strength[-1]
        model.learn(
            {"template_id": 500 * region + rng.integers(500, size=800), "strength": strength, "snr": strength}, 8
        )
    low, middle, high = (
        model.rarity(np.arange(2000), np.full(2000, value)).reshape(4, -1).mean(axis=1) for value in (4.5, 6, 12)
    )
    assert low[0] - low[1] == pytest.approx(np.log(2), abs=0.05)
    assert (middle - low)[:3] / (6**2 - 4.5**2) * 2 == pytest.approx([1, 1, 0.8], abs=0.04)
    assert high[3] < high[0] - 10


def test_a_single_is_never_claimed_rarer_than_earlier_ones_show(heavy):
    rates, ranks = SingleRates(Ranking(heavy)), 7 + np.random.default_rng(0).exponential(1.5, 200)
    glitchy, quiet = Tally.of(20_000, ranks), Tally.of(60, [])
    fars = np.array([[rates.far(rank, tally)[0] for tally in (glitchy, quiet)] for rank in range(6, 30)])
    assert np.all(np.diff(fars, axis=0) <= 0)
    assert np.all(fars[1:, 0] >= 0.98 * 0.01 * np.exp(-np.arange(23) / 1.5) * 0.7)
    assert rates.far(14, quiet) == (pytest.approx(2.5e-5), True) and not rates.far(9, glitchy)[1]


def test_the_evidence_of_a_third_detector_averages_one_in_noise(heavy):
    follow_up, ranking, factors = FollowUp(heavy), Ranking(heavy), []
    for message in replayed(heavy, [noise(200, ifo="V1"), noise(8)], PINNED):
        if message["type"] in ("psd", "whitened") and message["ifo"] == "V1":
            (follow_up.take_psd if message["type"] == "psd" else follow_up.take_whitened)(message)
    for second in range(40, 200, 32):
        series = follow_up.snr_series(0, at(second))
        common = {"snr": 6.0, "sigmasq": 9 * series.sigmasq}
        pair = {
            "H1": common | {"time_ns": at(second), "coa_phase": 0},
            "L1": common | {"time_ns": at(second + 0.004), "coa_phase": 3},
        }
        factors += np.exp(evidence(pair, ranking.band(0), "V1", series, 5.5).in_noise).tolist()
    assert len(factors) > 4000 and np.mean(factors) == pytest.approx(1, abs=0.15) and np.std(factors) > 0.4


def test_a_detector_below_threshold_supports_a_real_source_and_not_its_absence():
    factors = small_factors(1, 30, 40)
    masses, rng, signals = (factors.bank.mass1[0], factors.bank.mass2[0]), np.random.default_rng(3), []
    for number in range(16):
        sky = rng.uniform(0, 6), rng.uniform(-1, 1), rng.uniform(0, 0.5)
        signals.append(Merger(at(20.3 + 12 * number), *masses, 3600, *sky))
    settings = PINNED.model_copy(
        update={"reconstructor": PINNED.reconstructor.model_copy(update={"snr_threshold": 5.5})}
    )
    pair = detectors(["H1", "L1"], signals, 0, 212)
    with_signal, without = (
        {
            one["end_time"]: one
            for one in replayed(factors, [*pair, *detectors(["V1"], part, 0, 212)], settings)
            if "far" in one
        }
        for part in (signals, [])
    )
    both = [
        time for time in with_signal.keys() & without.keys() if not with_signal[time]["detectors"]["V1"]["triggered"]
    ]
    gains = [with_signal[time]["statistic"] - without[time]["statistic"] for time in both]
    assert len(both) >= 2 and np.mean(gains) > 3
    assert any("V1" in with_signal[time]["ifos"] for time in both) and not any(
        "V1" in one["ifos"] for one in without.values()
    )


def test_a_signal_in_one_detector_has_an_extrapolated_rate(heavy):
    archives = [Injected(noise(40), [Chirp(at(30), 35, 35, 14, CURVE, 25)]), noise(8, ifo="L1")]
    (candidate,) = (one for one in replayed(heavy, archives, PINNED) if "far" in one)
    assert candidate["single_detector"] and candidate["far_is_extrapolated"] and 1e-5 < candidate["far"] < 1e-4


def test_a_run_starts_from_a_saved_background(heavy_file, tmp_path):
    network = ["--ifo", "H1", "--ifo", "L1", "--factors", heavy_file, "--json"]
    rpstream("replay", "--simulate", 200, "--stride", 8, *network, "--save-background", "kept", cwd=tmp_path)
    short = [
        "replay",
        "--simulate",
        12,
        "--seed",
        2,
        "--psd",
        "aLIGOZeroDetHighPower",
        "--inject",
        "8,35,35,6",
        *network,
        "--max-far",
        0.01,
    ]
    (new,), (seasoned,) = (
        json_lines(rpstream(*short, *more, cwd=tmp_path).stdout, "candidate") for more in ([], ["--background", "kept"])
    )
    assert new["far"] > 1e-3 and seasoned["far"] < 1e-4
    (tmp_path / "text").write_text("no journal" * 100)
    (tmp_path / "bank.txt").write_text("mass1 mass2\n30 30\n")
    other = [*short[:-5], "--bank", "bank.txt"]
    for command, path, cause in (
        (short, "text", "cannot open the journal"),
        (short, "absent", "missing"),
        (other, "kept", "another bank"),
    ):
        result = rpstream(*command, "--background", path, cwd=tmp_path, check=False)
        assert result.returncode == 1 and f"error: {path}: " in result.stderr and cause in result.stderr
