"""Pairs, clusters and time slides, against plain loops over everything."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import at
from testbed.made_up import Archived, table

from rpstream.coincidence.archive import ArchiveRanker
from rpstream.coincidence.background import LEVELS, Histogram, RollingBackground, bins_of
from rpstream.coincidence.noise_model import NoiseCounts, NoiseModel
from rpstream.coincidence.p_astro import SourceClassifier
from rpstream.coincidence.pairing import LoudPairs, pairs_within, slide_step_ns
from rpstream.coincidence.seeds import SeedRule
from rpstream.coincidence.slides import Stretch, all_slides
from rpstream.coincidence.statistic import Statistic
from rpstream.coincidence.verdict import Verdicts
from rpstream.model import default_model
from rpstream.ranking.clustering import cluster
from rpstream.ranking.triggers import joined, selected

IFOS, DAY = ("H1", "L1"), 86400


@pytest.fixture(scope="module")
def statistic(heavy):
    return Statistic(heavy, default_model())


def scored(statistic, ifo, seconds, **more):
    stretch = Archived(statistic, table(statistic.factors, ifo, 0, seconds, **more), 0, seconds).stretch
    noise = NoiseModel(statistic.regions, NoiseCounts.none(statistic.regions))
    return Stretch(statistic.scored(stretch.triggers, noise), stretch.searched)


def ranker(statistic, max_far=0.01):
    verdicts = Verdicts(statistic, SourceClassifier(statistic, {}), max_far, 8)
    return ArchiveRanker(statistic, SeedRule.of(statistic, max_far, 8, 10**9), verdicts)


@given(
    st.lists(
        st.tuples(st.integers(-2, 2), st.integers(0, 60), st.integers(0, 9)), max_size=30, unique_by=lambda x: x[:2]
    )
)
def test_the_winners_are_those_with_no_better_item_in_their_window(items):
    slide, time, value = np.array(items, int).reshape(-1, 3).T
    better = (value > value[:, None]) | ((value == value[:, None]) & (time < time[:, None]))
    beaten = (better & (slide[:, None] == slide) & (np.abs(time[:, None] - time) <= 10)).any(axis=1)
    assert sorted(cluster(time, value.astype(float), 10, slide)) == np.flatnonzero(~beaten).tolist()


def test_a_slide_is_clustered_as_zero_lag_is():
    times, values = np.array([0, 900, 1100, 1990]), np.array([1.0, 5, 6, 7])
    assert cluster(times, values, 1000).tolist() == cluster(times, values, 1000, np.full(4, 3)).tolist() == [3]


@pytest.mark.parametrize("slides", [range(1), range(-40, -7), None])
def test_every_coincidence_is_found_once(statistic, slides):
    first, second = (scored(statistic, ifo, 30, rate=60).triggers for ifo in IFOS)
    step = slide_step_ns(IFOS)
    lag = second["time_ns"] - first["time_ns"][:, None]
    slide, windows = np.rint(lag / step).astype(int), statistic.windows_ns(IFOS, first["template_id"])[:, None]
    wanted = (first["template_id"][:, None] == second["template_id"]) & (np.abs(lag - slide * step) <= windows)
    if slides:
        pairs, wanted = pairs_within(statistic, IFOS, first, second, slides, step), wanted & np.isin(slide, slides)
    else:
        pairs = LoudPairs(statistic, IFOS, first, second).above(-np.inf)
    assert wanted.sum() > 5 and sorted(zip(pairs.first, pairs.second, strict=True)) == list(
        map(tuple, np.argwhere(wanted))
    )
    np.testing.assert_array_equal(pairs.slide, slide[pairs.first, pairs.second])


def test_a_budget_loses_no_pair_above_the_level_that_it_claims(statistic):
    first, second = (scored(statistic, ifo, 200, rate=20, variance=1.5).triggers for ifo in IFOS)
    loud = LoudPairs(statistic, IFOS, first, second)
    least = loud.least_for(10_000)
    some, every, level = loud.above(least).statistic, loud.above(-np.inf).statistic, least + statistic.headroom(IFOS)
    assert len(some) < len(every) / 3 and np.sum(some >= level) == np.sum(every >= level) > 20


def test_thinned_slides_give_the_rates_of_all_slides(statistic):
    first, second = (scored(statistic, ifo, 3000) for ifo in IFOS)
    whole, thinned = (all_slides(statistic, IFOS, first, second, 10**9, budget) for budget in (10**8, 100_000))
    assert whole.exposure[-1] == thinned.exposure[-1] == pytest.approx(3000**2 / 0.08, rel=0.01)
    assert len(set(thinned.exposure) - {0}) > 1
    counted = (thinned.louder >= 300) & (thinned.exposure > 0)
    np.testing.assert_allclose(thinned.rates[counted], whole.rates[counted], rtol=0.2)


@settings(max_examples=6)
@given(st.integers(0, 2**31), st.integers(1, 9))
def test_ranking_a_table_does_not_depend_on_how_it_is_split_or_ordered(statistic, seed, parts):
    planted = {"H1": [(20.5, 0, 7, 0), (41.5, 3, 9, 0)], "L1": [(20.504, 0, 6.5, 3)]}
    tables = {ifo: table(statistic.factors, ifo, 0, 90, planted[ifo]) for ifo in IFOS}

    def verdicts(tables):
        detectors = {ifo: Archived(statistic, one, 0, 90) for ifo, one in tables.items()}
        return [(one.coincidence, one.rate, one.p_astro) for one in ranker(statistic).rank(detectors).verdicts]

    rng = np.random.default_rng(seed)
    mixed = {
        ifo: joined([selected(one, rows) for rows in np.array_split(rng.permutation(len(one["snr"])), parts)])
        for ifo, one in reversed(tables.items())
    }
    assert verdicts(mixed) == (expected := verdicts(tables)) and len(expected) >= 2


def test_signals_are_taken_out_of_an_archives_background_and_the_rate_is_given_both_ways(statistic):
    signals = [(20.5, 20), (150.5, 14), (300.5, 6.3)]
    tables = {
        ifo: table(statistic.factors, ifo, 0, 2000, [(time, 0, snr, phase) for time, snr in signals])
        for ifo, phase in zip(IFOS, (0, 3), strict=True)
    }
    ranking = ranker(statistic).rank({ifo: Archived(statistic, one, 0, 2000) for ifo, one in tables.items()})
    found = {one.coincidence.clustered_ns: one for one in ranking.verdicts}
    assert all(ranking.is_signal(found[at(time)]) for time, _ in signals)
    second, weak = (found[at(time)] for time, _ in signals[1:])
    assert second.rate.is_limit and not second.rate.is_extrapolated
    assert second.rate.far == pytest.approx(0.08 / 2000**2, rel=0.03)
    assert ranking.inclusive.curve(IFOS).at(weak.coincidence.statistic).far > 5 * weak.rate.far


def background_of(day):
    background = RollingBackground()
    background.move_to(at(day * DAY))
    background.add({"H1L1": Histogram.of(100, [3.0])})
    return background


def test_a_page_expires_across_a_pause_and_not_before():
    for pause, seconds in (3, 100), (365, 0):
        background = background_of(0)
        background.move_to(at(pause * DAY))
        assert background.seconds("H1L1") == seconds


@pytest.mark.parametrize(("day", "keep_date"), [(400, True), (400, False), (-400, False)])
def test_a_background_of_another_date_serves_and_then_expires(day, keep_date):
    background = RollingBackground()
    background.restore(background_of(day).state(), keep_date)
    background.move_to(at(0))
    assert background.histograms["H1L1"].louder[bins_of(3.0)] == 1 and background.histograms["H1L1"].louder[-1] == 0
    background.move_to(at(4 * DAY))
    assert background.seconds("H1L1") == 0


def test_a_bin_counts_only_the_slides_that_were_complete_for_it():
    both = Histogram.of(10, [1.01, 5.01]) + Histogram.of(990, [1.01, 5.01, 5.01], valid=(3, np.inf))
    assert (
        both.rates[bins_of([1.01, 5.01])] == pytest.approx([0.1 + 0.003, 0.003])
        and both.exposure[LEVELS < 2.9].max() == 10
    )
