"""The noise model, single-detector rates, and what a detector says below its threshold."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import CURVE, at, factors_of, json_lines, noise, rpstream, search
from testbed.simulated_network import PINNED, detectors, replayed, small_factors

from rpstream.bank.templates import Bank
from rpstream.coincidence.coherence import evidence
from rpstream.coincidence.network import Network
from rpstream.coincidence.noise_model import NoiseCounts, NoiseModel
from rpstream.coincidence.statistic import Statistic
from rpstream.factors.snr_series import snr_series
from rpstream.injections.signals import Chirp, Merger
from rpstream.io.strain.injected import Injected
from rpstream.model import default_model
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.pipeline.settings import Reconstructor


@pytest.fixture(scope="module")
def regions():
    """Four, of 100 templates each."""
    masses = np.repeat([4.0, 12.0, 40.0, 130.0], 100) * np.tile(np.linspace(1, 1.05, 100), 4)
    return Statistic(factors_of(Bank.of(masses, masses).resolved(30)), default_model()).regions


def test_the_noise_model_learns_each_regions_rate_and_slope(regions):
    rng, seconds = np.random.default_rng(0), 20_000
    # Gaussian; twice the rate; a variance of 1.25; Gaussian.
    rows = np.repeat(np.arange(400), rng.poisson(regions.rates * seconds * np.repeat([1, 2, 1, 1], 100)))
    snr = np.sqrt(4.5**2 + rng.exponential(np.where(rows // 100 == 2, 2.6, 2.1))).astype(np.float32)
    triggers = {"time_ns": rng.integers(seconds * 10**9, size=len(rows)), "template_id": rows, "reach": snr**0}
    counts = NoiseCounts.none(regions).added(regions, triggers | {"snr": snr, "clean_snr": snr}, seconds)
    model = NoiseModel(regions, counts)
    for region in range(4):
        for low in 4.8, 5.4:
            snrs, own = np.tile(np.linspace(low, low + 0.2, 11), 100), np.repeat(100 * region + np.arange(100), 11)
            expected = np.exp(model.log_density(own, snrs)).sum() / 11 * 0.2 * seconds
            seen = np.sum((rows // 100 == region) & (snr >= low) & (snr < low + 0.2))
            assert abs(seen - expected) < 0.1 * expected + 3 * expected**0.5


def test_a_signals_own_weak_triggers_do_not_make_it_look_like_noise(regions):
    rng, rows = np.random.default_rng(0), np.tile(np.arange(100), 3)
    snr = np.append(rng.uniform(4.5, 7, len(rows) - 1), 10).astype(np.float32)
    times_ns = at(20) + rng.integers(-(10**8), 10**8, len(rows))
    signal = {"time_ns": times_ns, "template_id": rows, "reach": snr**0, "snr": snr, "clean_snr": snr}
    counts = NoiseCounts.none(regions).added(regions, signal, 30)
    (with_signal, _), (gaussian, _) = (
        NoiseModel(regions, one).log_core_and_tail(rows[-1:], snr[-1:]) for one in (counts, NoiseCounts.none(regions))
    )
    assert gaussian - 2 < with_signal <= gaussian


def test_the_tail_is_learnt_for_each_region_and_quiet_data_lower_it(regions):
    def tail(**learnt):
        model = NoiseModel(regions, NoiseCounts.none(regions), **learnt)
        return model.log_core_and_tail(np.arange(0, 400, 100), np.full(4, 12.0))[1]

    snrs = 7 + np.random.default_rng(0).exponential(3, 200)
    glitches = {"time_ns": np.arange(200), "template_id": np.full(200, 200), "clean_snr": snrs, "weight": snrs**0}
    shipped, quiet, glitchy = tail(), tail(seconds=1e6), tail(glitches=glitches, seconds=1e6)
    assert (
        np.all(quiet < shipped - 3) and glitchy[2] > shipped[2] + 3 and glitchy[0] == pytest.approx(quiet[0], abs=0.1)
    )
    true_density = 200 / 1e6 * np.exp(-5 / 3) / 3 / 100
    assert true_density < np.exp(glitchy[2]) < 10 * true_density


@pytest.fixture(scope="module")
def virgo(heavy):
    """Whitened strain of 200 s, with a merger at 190 s, and its triggers."""
    record, strain = WhitenedRecord(), Injected(noise(200, ifo="V1"), [Chirp(at(190), 35, 35, 20, CURVE, 25)])
    results = search(heavy, strain, CURVE, stride=4.0)
    record.take_psd(results.of("psd")[0])
    for message in results.of("whitened"):
        record.take_whitened(message)
    return record, results


def test_a_series_from_the_factors_is_the_chains_snr(heavy, virgo):
    record, results = virgo
    for row in 0, 1:
        trigger = results.trigger_near(row, at(190))
        centre = round(trigger["time_ns"] * 2048e-9)
        series = snr_series(heavy, row, record, centre - 20, centre + 21)
        value = CubicSpline(series.times_ns - trigger["time_ns"], series.values)(0)
        assert value == pytest.approx(trigger["snr"] * np.exp(1j * trigger["coa_phase"]), rel=0.005)
        assert series.sigmasq == pytest.approx(trigger["sigmasq"], rel=0.005)


@pytest.mark.parametrize("ifos", [["H1"], ["H1", "L1"]])
def test_the_evidence_of_another_detector_averages_one_in_noise(heavy, virgo, ifos):
    statistic, factors = Statistic(heavy, default_model()), []
    for second in np.add.outer(range(40, 185, 30), [0, 0.04, 0.08]).ravel():
        common = {"snr": 6.0, "sigmasq": 9 * heavy.sigmas[0] ** 2, "template_id": 0}
        triggers = {ifo: common | {"time_ns": at(second + 0.004 * n), "coa_phase": 3 * n} for n, ifo in enumerate(ifos)}
        factors += np.exp(evidence(statistic, triggers, "V1", virgo[0], 5.5).in_slides).tolist()
    assert len(factors) > 3000 and np.mean(factors) == pytest.approx(1, abs=0.15) and np.std(factors) > 0.4


def seed_at(heavy, second, snr):
    return {
        "H1": {"snr": snr, "sigmasq": heavy.sigmas[0] ** 2, "template_id": 0, "time_ns": at(second), "coa_phase": 0}
    }


@pytest.mark.parametrize("scale", [3, 10])
def test_a_sudden_rise_of_the_noise_bears_out_no_trigger(heavy, virgo, scale):
    statistic, record, first = Statistic(heavy, default_model()), virgo[0].snapshot(), round(at(100) * 2048e-9)
    record.take_samples(first, scale * record.samples(first, first + 4 * 2048))
    seeds = (seed_at(heavy, second, 6.0) for second in np.arange(100.2, 103, 0.2))
    assert max(evidence(statistic, seed, "V1", record, 5.5).log_bayes for seed in seeds) < 3


def test_a_series_above_its_limit_bears_out_a_loud_trigger_more_than_a_weak_one(heavy, virgo):
    statistic = Statistic(heavy, default_model())
    weak, loud = (evidence(statistic, seed_at(heavy, 190, snr), "V1", virgo[0], 5.5).log_bayes for snr in (4.5, 12.0))
    assert weak + 3 < loud < 5.5**2 / 2


def test_rates_allow_for_the_follow_up_before_any_seed_has_had_one(heavy):
    network = Network(heavy, ["H1", "L1"], max_far=1e-3, loud_snr=8, window=1, hold=None)

    def seeds_far():
        """The pairs' part is the model's, for two detectors of the factors' own volume."""
        curve = network.background.significance.curve(["H1", "L1"])
        return curve.at(6.01).far - 2 * default_model().significance.pair_rate * np.exp(-6)

    alone = seeds_far()
    for ifo in "H1", "L1":
        network.add({"type": "whitened", "ifo": ifo, "start_ns": at(0), "samples": np.ones(2048, np.float32)})
    assert seeds_far() / alone == pytest.approx(default_model().coincidence.seed_weight, rel=0.4)


def test_a_series_is_believed_up_to_the_highest_threshold():
    assert default_model().for_threshold(4.5, 6.0).coincidence.untested_snr == (4.5, 6.0)
    assert default_model().for_threshold(4.5, 5.0) == default_model()


def test_one_trigger_is_enough(heavy):
    signals = {"H1": (9, 0), "L1": (3.5, np.pi)}
    archives = [
        Injected(noise(44, ifo=ifo), [Chirp(at(40), 35, 35, snr, CURVE, 25, phase=phase)])
        for ifo, (snr, phase) in signals.items()
    ]
    settings = PINNED.model_copy(update={"reconstructor": Reconstructor(snr_threshold=7)})
    (seen,), (unseen,) = (
        [one for one in replayed(heavy, [archives[0], other], settings) if "far" in one]
        for other in (archives[1], noise(44, ifo="L1"))
    )
    assert seen["ifos"] == ["H1", "L1"] and not seen["single_detector"] and not seen["detectors"]["L1"]["triggered"]
    assert unseen["ifos"] == ["H1"] and seen["statistic"] > unseen["statistic"] + 5 and seen["far"] < unseen["far"] / 30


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
    assert candidate["single_detector"] and candidate["far_is_extrapolated"] and candidate["far"] < 1e-6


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
        "8,35,35,5.5",
        *network,
        "--max-far",
        0.01,
    ]
    (new,), (seasoned,) = (
        json_lines(rpstream(*short, *more, cwd=tmp_path).stdout, "candidate") for more in ([], ["--background", "kept"])
    )
    assert new["far_is_limit"] and new["far_is_extrapolated"] and not seasoned["far_is_limit"]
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
