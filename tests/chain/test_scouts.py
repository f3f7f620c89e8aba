"""A bank of light templates with a high threshold is searched through scouts."""

import math

import numpy as np
import pytest
from support import CURVE, Results, at, factors_of, noise, random_bank, search
from testbed import accuracy, reference
from testbed.drifting import Altered, glitch
from testbed.nearby_lanes import NearbyLink, messages_through
from testbed.screen_check import twins, without_scouts

from rpstream.bank.sources import random_sources
from rpstream.bank.space import Space
from rpstream.factors.fitting import Usage, fit_factors
from rpstream.factors.scouting import ScoutedShard, scouted_groups
from rpstream.io.banks.shard_file import read_shards, write_shards
from rpstream.io.results.job_cache import JobCache
from rpstream.io.strain.injected import Injected
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.whitening import WhiteningFilter
from rpstream.pipeline.dask_replay import on_workers
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Settings
from rpstream.pipeline.workers import local_workers

THRESHOLD = 5.3
KEYS = {
    "reconstructor": {"snr_threshold": THRESHOLD, "flood_budget": math.inf},
    "refresher": {"drift_threshold": 1.0, "normalize": False},
}
# The first three are at the edge between two strides' mergers, and the last at that between their scouts' columns.
MERGERS = {5: 30.8125, 700: 33.812, 1300: 36.8135, 1900: 39.4, 2100: 42.875}


@pytest.fixture(scope="module")
def light():
    return factors_of(random_bank(2200, (2.9, 3.3), (1.55, 1.6), spin=0.1, f_low=27))


@pytest.fixture(scope="module")
def strain(light):
    chirps = [reference.chirp_like(light.bank, row, at(time), 12, CURVE) for row, time in MERGERS.items()]
    return Altered(Injected(noise(64), chirps), lambda t, x: x + glitch(t, 50.3, 2e-21) + glitch(t, 56.1, 1e-19))


@pytest.fixture(scope="module")
def scouted(light, strain):
    return search(light, strain, CURVE, **KEYS)


@pytest.fixture(scope="module")
def direct(light, strain):
    with without_scouts():
        return search(light, strain, CURVE, **KEYS).triggers


def fitted(light, thresholds):
    usage = Usage(1.0, thresholds=np.broadcast_to(np.float32(thresholds), len(light.groups)))
    return fit_factors(light, WhiteningFilter(Conditioning(2048, 27), CURVE), usage)


@pytest.mark.parametrize("stride", [0.25, 1.0, 4.0])
def test_scouts_find_the_peaks_that_all_rows_give(light, strain, direct, scouted, stride):
    found = (scouted if stride == 1 else search(light, strain, CURVE, stride=stride, **KEYS)).triggers
    rows, is_clear = twins(direct, found), direct["snr"] > THRESHOLD + 0.2
    assert is_clear.sum() > 1000 and np.mean(rows[is_clear] >= 0) > 0.99
    assert np.all(rows[direct["snr"] > 7] >= 0)
    assert len(found["snr"]) < 1.01 * len(direct["snr"])
    for name, spread in ("snr", 0.006), ("sigmasq", 0.002), ("chisq", 0.03):
        ratios = found[name][rows[rows >= 0]] / direct[name][rows >= 0]
        assert abs(ratios.mean() - 1) < spread / 5 and ratios.std() < spread, name


def precessing_bank():
    space = Space((10, 12), (1.8, 2), 0.9, 0.05, f_low=30, chirp_mass=(3.6, 3.62), precessing=True)
    return random_sources(space, 300, 0).resolved(30)


@pytest.mark.parametrize(
    ("make_bank", "rate", "f_high"),
    [
        (precessing_bank, 2048, 960),
        (lambda: random_bank(300, (4, 12), (2, 5), spin=0.9, f_low=24), 1024, 960),
        (lambda: random_bank(300, (2.0, 2.02), (1.9, 1.92), f_low=45), 4096, 200),
    ],
    ids=["precessing", "sparse, in slow strain", "a narrow band"],
)
def test_so_do_those_of_other_banks_and_bands(make_bank, rate, f_high, monkeypatch):
    monkeypatch.setattr("rpstream.factors.scouting.FEWEST_TEMPLATES", 1)
    factors = factors_of(make_bank(), f_high=f_high)
    assert len(scouted_groups(factors, np.full(len(factors.groups), THRESHOLD), 1)) > len(factors.groups) / 2
    chirps = [reference.chirp_like(factors.bank, 7 * n, at(18 + 0.7 * n), 7.5, CURVE) for n in range(40)]
    strain = Injected(noise(48, rate=rate), chirps)
    found = search(factors, strain, CURVE, **KEYS).triggers
    with without_scouts():
        direct = search(factors, strain, CURVE, **KEYS).triggers
    rows = twins(direct, found)[is_clear := direct["snr"] > THRESHOLD + 0.2]
    assert is_clear.sum() > 30 and np.mean(rows >= 0) > 0.99
    np.testing.assert_allclose(found["snr"][rows[rows >= 0]], direct["snr"][is_clear][rows >= 0], rtol=0.03)


def test_a_confirmed_peak_is_that_of_a_plain_matched_filter(light):
    chirps = {row: reference.chirp_like(light.bank, row, at(time), 100, CURVE) for row, time in MERGERS.items()}
    loud = Injected(noise(48), list(chirps.values()))
    triggers = accuracy.triggers_of(light, loud, 1.0, 60)
    losses = reference.snr_losses(reference.DirectFilter(loud, CURVE, 27, 40), light.bank, chirps, triggers)
    assert abs(losses.mean()) < 5e-4 and np.abs(losses).max() < 2e-3


def test_a_flood_of_suspects_is_cut_and_declared_and_keeps_its_best(light):
    loud = Injected(noise(40), [reference.chirp_like(light.bank, 700, at(33.3), 100, CURVE)])
    results = search(light, loud, CURVE, **KEYS | {"reconstructor": {"snr_threshold": THRESHOLD, "flood_budget": 0}})
    assert results.trigger_near(700, at(33.3))["snr"] == pytest.approx(100, abs=4)
    flooded = [one for one in results.of("status") if one["flooded"]]
    assert flooded and all(at(20) < one["stop_ns"] < at(37) and one["flood_threshold"] > THRESHOLD for one in flooded)


def test_jobs_and_lanes_give_the_same_results_while_the_gains_move(light):
    rising = Altered(noise(40), lambda t, x: x * (1 + t / 60))
    keys = KEYS | {"refresher": {"drift_threshold": 1.0}}
    local = search(light, rising, CURVE, **keys)
    assert len(local.triggers["snr"]) > 500
    nodes = replay_nodes(Settings.model_validate(keys | {"lanes": 2}), light, rising, psd=CURVE)
    with local_workers(1, JobCache(None)) as workers:
        np.testing.assert_equal(list(messages_of(on_workers(nodes, workers, 3 * 2048))), local.messages)


def test_a_lane_that_joins_late_is_sent_the_strain_that_it_confirms_in(light, strain, scouted):
    nodes = replay_nodes(Settings.model_validate(KEYS | {"lanes": 2}), light, strain, psd=CURVE)
    results = Results(messages_through([NearbyLink(absences=20)], nodes))
    assert 15 < sum(bool(one["blind"]) for one in results.of("status")) < 25
    np.testing.assert_equal(
        *([one for one in run.of("triggers") if one["start_ns"] > at(28)] for run in (results, scouted))
    )


def test_only_groups_with_high_thresholds_are_scouted_and_both_kinds_are_stored(light, tmp_path, monkeypatch):
    monkeypatch.setattr("rpstream.factors.scouting.FEWEST_TEMPLATES", 1)
    fit = fitted(light, np.where(np.arange(len(light.groups)) % 2, 4.5, 5.5))
    for shard in fit.shards:
        assert set(shard.members.groups % 2) == {0 if isinstance(shard, ScoutedShard) else 1}
    np.testing.assert_allclose(fit.band_power, fitted(light, 4.5).band_power)
    write_shards(tmp_path / "shards", fit.shards)
    stored = read_shards(tmp_path / "shards")
    np.testing.assert_equal(
        *([[vars(part) for part in vars(one).values()] for one in run] for run in (stored, fit.shards))
    )


@pytest.fixture(scope="module")
def spinning():
    space = Space((7, 14), (1.3, 2.3), 0.9, 0.05, f_low=30, chirp_mass=(3.3, 3.45))
    return factors_of(random_sources(space, 2000, 0))


@pytest.mark.parametrize("threshold", [8, 50])
def test_a_high_threshold_loses_no_signal_above_it(spinning, threshold):
    factors = spinning
    assert len(scouted_groups(factors, np.full(len(factors.groups), threshold), 1)) == len(factors.groups)
    rows = range(0, 2000, 125)
    chirps = [reference.chirp_like(factors.bank, row, at(14 + 0.0086 * row), 1.4 * threshold, CURVE) for row in rows]
    strain = Injected(noise(34), chirps)
    found = accuracy.triggers_of(factors, strain, 1.0, threshold)
    with without_scouts():
        direct = accuracy.triggers_of(factors, strain, 1.0, threshold)
    is_clear = direct["snr"] > 1.1 * threshold
    assert is_clear.sum() >= len(rows) and np.all(twins(direct, found)[is_clear] >= 0)
