"""The network on made-up triggers."""

import pickle
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import at, event_time
from testbed.made_up import Archived, messages, stream, table

from rpstream.coincidence.announced import Announced
from rpstream.coincidence.network import Network
from rpstream.coincidence.slides import Stretch, all_slides
from rpstream.io.results.journal import Journal, JournalError
from rpstream.pipeline.network.pacing import Pacer
from rpstream.pipeline.network.replay import with_candidates
from rpstream.pipeline.network.saved_background import KEY, SavedBackground
from rpstream.stream import wire


def network_of(factors, ifos=("H1", "L1")):
    return Network(factors, ifos, max_far=1e-3, loud_snr=8, window=1, hold=0.0625)


def found(network, **streams):
    return [message for message in with_candidates(network, streams) if message["type"] == "candidate"]


def planted_pair(factors, first, second, rate=0):
    streams = {"H1": stream(factors, "H1", 0, 40, first, rate), "L1": stream(factors, "L1", 0, 40, second, rate)}
    return found(network_of(factors), **streams)


@pytest.mark.parametrize("time", [20.5, 20.996, 20.9999, 21.0])
def test_a_pair_is_found_once_wherever_the_stride_ends(heavy, time):
    (candidate,) = planted_pair(heavy, [(time, 0, 7, 0)], [(time + 0.007, 0, 6.5, 3)], rate=5)
    assert candidate["ifos"] == ["H1", "L1"] and event_time(candidate) == pytest.approx(time)
    assert candidate["far_is_limit"] and candidate["far_is_extrapolated"] and candidate["far"] < 1e-6


@pytest.mark.parametrize("other", [(20.53, 0, 7, 3), (20.5, 1, 7, 3)])
def test_another_time_or_template_is_no_coincidence(heavy, other):
    assert all(one["single_detector"] for one in planted_pair(heavy, [(20.5, 0, 7, 0)], [other]))


def test_hanford_and_livingston_should_see_opposite_phases(heavy):
    (opposite,), (equal,) = (planted_pair(heavy, [(20.5, 0, 7, 0)], [(20.5, 0, 7, phase)]) for phase in (np.pi, 0))
    assert opposite["statistic"] > equal["statistic"] + 1.5


def test_a_template_that_often_triggers_ranks_lower(heavy):
    ringing = [(half / 2 + 0.1, 0, 4.5 + half % 8 / 10, 0) for half in range(36)]
    (quiet,), (noisy,) = (planted_pair(heavy, [*more, (20.5, 0, 7, 0)], [(20.5, 0, 7, 3)]) for more in ([], ringing))
    assert quiet["statistic"] > noisy["statistic"] + 0.5


def test_a_third_detector_joins_in(heavy):
    streams = {ifo: stream(heavy, ifo, 0, 30, [(20.5, 0, 7, 0)], 0) for ifo in ("H1", "L1", "V1")}
    (candidate,) = found(network_of(heavy, streams), **streams)
    assert candidate["ifos"] == ["H1", "L1", "V1"] and candidate["snr"] == pytest.approx(7 * 3**0.5)


def test_a_loud_event_is_reported_while_the_other_detector_is_down(heavy):
    hanford = stream(heavy, "H1", 0, 60, [(30.5, 0, 14, 0)])
    (one,) = found(network_of(heavy), H1=hanford, L1=stream(heavy, "L1", 0, 10))
    assert one["single_detector"] and one["observing"] == ["H1"] and one["p_astro"]["BBH"] > 0.5
    assert one["far_is_limit"] and one["far_is_extrapolated"]


def test_lone_triggers_that_keep_coming_are_learnt_to_be_glitches(heavy):
    hanford = stream(heavy, "H1", 0, 300, [(10.5 + 24 * n, 0, 14, 0) for n in range(12)])
    loud = [one for one in found(network_of(heavy), H1=hanford, L1=stream(heavy, "L1", 0, 5)) if one["snr"] > 13]
    assert len(loud) == 12 and loud[0]["far"] < 1e-6 and loud[-1]["far"] > 0.01
    assert all(one["p_astro"]["Terrestrial"] > 0.9 for one in loud[4:]) and not loud[-1]["far_is_extrapolated"]


@settings(max_examples=8)
@given(st.sampled_from([0.25, 0.5, 2, 8]), st.sampled_from([0.25, 1, 4, 8]))
def test_the_candidates_do_not_depend_on_the_strides(heavy, first_stride, second_stride):
    planted = {"H1": [(9.99, 0, 7, 0), (26.2, 3, 9, 0), (27.1, 5, 9.5, 0)], "L1": [(9.995, 0, 6.5, 3)]}

    def candidates(*strides):
        streams = {
            ifo: messages(ifo, table(heavy, ifo, 0, 40, planted[ifo], 10), np.arange(0, 40.1, stride))
            for ifo, stride in zip(planted, strides, strict=True)
        }
        return found(Network(heavy, streams, 0.05, 8, 1, None), **streams)

    assert candidates(first_stride, second_stride) == (expected := candidates(1, 1)) and len(expected) >= 3


def test_a_candidate_never_replaces_a_better_one():
    def candidate(name, statistic):
        return {"id": name, "statistic": statistic, "end_time": 100, "end_time_ns": 0, "lead": 0, "observing": ["H1"]}

    announced, best = Announced(10**9), candidate("best", 70)
    assert announced.admit(candidate("late", 60)) and not announced.admit(candidate("on time", 20))
    assert announced.admit(best) and best["replaces"] == "late"


def test_slides_reach_far_beyond_the_last_two_minutes_and_keep_their_rates(heavy):
    network = network_of(heavy)
    found(network, **{ifo: messages(ifo, table(heavy, ifo, 0, 1600), range(0, 1601, 8)) for ifo in ("H1", "L1")})
    slides = network.background.pages.histograms["H1L1"]
    statistic, stretches = network.statistic, []
    for ifo in "H1", "L1":
        tested = Archived(statistic, table(heavy, ifo, 0, 1600), 0, 1600).stretch
        stretches.append(Stretch(statistic.scored(tested.triggers, network.background.models[ifo]), tested.searched))
    every = all_slides(statistic, ("H1", "L1"), *stretches, 10**9, 10**7)
    assert slides.exposure[-1] > 0.5 * every.exposure[-1] > 3 * 1600 * 256 / 0.08
    np.testing.assert_allclose(slides.rates[slides.louder > 100], every.rates[slides.louder > 100], rtol=0.25)


def test_a_signal_does_not_hide_the_next(heavy):
    hanford, livingston = [(10.5, 0, 30, 0), (35.5, 1, 7, 0)], [(10.5, 0, 30, 3), (35.5, 1, 7, 3)]
    assert [one["far_is_limit"] for one in planted_pair(heavy, hanford, livingston, rate=20)] == [True, True]


def test_a_flood_of_loud_triggers_does_not_outrank_a_signal(heavy):
    streams = {ifo: stream(heavy, ifo, 0, 30, [(20.5, 0, 6.5, 0)], 5) for ifo in ("H1", "L1")}
    streams["V1"] = stream(heavy, "V1", 5, 30, rate=3000, variance=16)
    best = max(found(network_of(heavy, streams), **streams), key=lambda one: one["statistic"])
    assert event_time(best) == pytest.approx(20.5) and {"H1", "L1"} <= set(best["ifos"])


def test_what_is_kept_does_not_grow_with_a_detector_down(heavy):
    network, sizes = network_of(heavy), []
    streams = {"H1": stream(heavy, "H1", 0, 2001, rate=100), "L1": stream(heavy, "L1", 0, 50)}
    for message in with_candidates(network, streams):
        if message["type"] == "status" and message["stop_ns"] in (at(400), at(2000)):
            sizes.append(len(pickle.dumps(network)))
    assert sizes[1] < 1.02 * sizes[0]


def test_the_background_outlives_a_restart_and_nothing_is_repeated(heavy, tmp_path):
    seconds = []

    def run(first, last):
        network, loud = network_of(heavy), [(90.5, 0, 9, 0), (105.5, 0, 9, 0)]
        with closing(Journal(tmp_path / "journal")) as journal:
            (saved := SavedBackground(network, heavy)).resume(journal, None)
            candidates = found(network, **{ifo: stream(heavy, ifo, first, last, loud, 5) for ifo in ("H1", "L1")})
            saved.save(journal)
        seconds.append(network.background.pages.seconds("H1L1"))
        return [one for one in candidates if one["snr"] > 12]

    (before,), (after,) = run(0, 100), run(80, 110)
    assert event_time(after) == pytest.approx(105.5) and event_time(before) == pytest.approx(90.5)
    assert seconds[1] > seconds[0] > 100_000


@pytest.mark.parametrize(("change", "cause"), [({"version": 4}, "version 4"), ({"background": 3}, "damaged")])
def test_an_unreadable_background_is_refused(heavy, change, cause):
    with closing(Journal(None)) as journal:
        (saved := SavedBackground(network_of(heavy), heavy)).save(journal)
        journal.remember({KEY: wire.encode(wire.decode(journal.recall(KEY)) | change)})
        with pytest.raises(JournalError, match=cause):
            saved.resume(journal, None)


@pytest.mark.parametrize(
    ("behind", "delay"),
    [
        (lambda now: 3, 3),
        (lambda now: 60, 0),
        (lambda now: None if now > 20 else 0, 0),
        (lambda now: None if 20 < now < 50 else 3, 3),
    ],
    ids=["a little late", "far behind", "down", "back again"],
)
def test_a_detector_is_waited_for_only_while_that_helps(behind, delay):
    pacer = Pacer(["H1", "L1"], patience=5)
    for now in range(100):
        pacer.hear("H1", at(now), now)
        if behind(now) is not None:
            pacer.hear("L1", at(now - behind(now)), now)
        released = pacer.release(now)
        assert now < 6 or released >= at(now - 6)
    assert released == at(99 - delay)


@settings(max_examples=12)
@given(st.integers(0, 45), st.integers(0, 45), st.floats(20, 21))
def test_detectors_that_lag_within_the_limit_end_with_the_same_candidate(heavy, first_lag, second_lag, time):
    network, limit = Network(heavy, ("H1", "L1", "V1"), 1e-3, 8, 1, 0.0625, late_limit=30), 30
    lags, candidates = {"H1": 0, "L1": first_lag, "V1": second_lag}, []
    streams = {ifo: stream(heavy, ifo, 0, 200, [(time, 3, 12, 0)], 5) for ifo in lags}
    for second in range(80):
        for ifo in (ifo for ifo, lag in lags.items() if second >= lag):
            network.add(next(streams[ifo]))
            next(streams[ifo])
        candidates += [one for one in network.advance(at(second + 1)) if one["snr"] > 11]
    assert [one["replaces"] for one in candidates] == [None, *(one["id"] for one in candidates[:-1])]
    assert {ifo for ifo, lag in lags.items() if lag < limit - 1} <= set(candidates[-1]["ifos"])
    assert all(lags[ifo] <= limit + 1 for ifo in candidates[-1]["ifos"])


def test_a_detector_that_suddenly_sees_further_gives_no_more_false_alarms(heavy):
    hanford, livingston = (table(heavy, ifo, 0, 500) for ifo in ("H1", "L1"))
    hanford["sigmasq"] *= np.where(hanford["time_ns"] > at(400), 100, 1).astype(np.float32)
    streams = {ifo: messages(ifo, one, range(0, 501, 4)) for ifo, one in (("H1", hanford), ("L1", livingston))}
    assert len(found(network_of(heavy), **streams)) <= 2
