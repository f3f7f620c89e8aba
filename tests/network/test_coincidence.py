"""The network on made-up triggers."""

import pickle
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import at, event_time

from rpstream.coincidence.matching import clustered, same_template
from rpstream.coincidence.network import Network
from rpstream.io.results.journal import Journal, JournalError
from rpstream.pipeline.network.pacing import Pacer
from rpstream.pipeline.network.replay import with_candidates
from rpstream.pipeline.network.saved_background import KEY, SavedBackground
from rpstream.ranking.traits import log_weights
from rpstream.stream import wire


def stream(factors, ifo, first, last, planted=(), rate=40, variance=1):
    """Noise triggers, a second at a time. `planted` are more, each (seconds, row, SNR, phase)."""
    rng, sigmas = np.random.default_rng([first, *ifo.encode()]), np.empty(len(factors.bank))
    for group in factors.groups:
        sigmas[group.template_ids] = group.sigmas
    weights = log_weights(factors)
    for second in range(first, last):
        count = rng.poisson(rate)
        snrs = np.sqrt(4.5**2 + rng.exponential(2 * variance, count))
        noise = second + rng.random(count), rng.integers(len(sigmas), size=count), snrs, rng.uniform(-3, 3, count)
        times, rows, snr, phase = np.column_stack([noise, *(one for one in planted if int(one[0]) == second)])
        span = {"ifo": ifo, "start_ns": at(second), "stop_ns": at(second + 1)}
        yield span | {
            "type": "triggers",
            "searched": [[at(second), at(second + 1)]],
            "time_ns": at(0) + np.rint(times * 1e9).astype(np.int64),
            "template_id": rows.astype(np.int32),
            **{
                "snr": snr,
                "reweighted_snr": snr,
                "ranking_snr": np.sqrt(snr**2 + 2 * weights[rows.astype(int)]),
                "coa_phase": phase,
                "chisq": np.ones(len(snr)),
            },
            **{"sigmasq": sigmas[rows.astype(int)] ** 2, "flags": np.zeros(len(snr), np.uint8)},
        }
        yield span | {"type": "status"}


def network_of(factors, ifos=("H1", "L1")):
    return Network(factors, ifos, max_far=1e-3, loud_snr=8, window=1, hold=0.0625)


def found(network, **streams):
    return [message for message in with_candidates(network, streams) if message["type"] == "candidate"]


def planted_pair(factors, first, second, rate=0):
    streams = {"H1": stream(factors, "H1", 0, 40, first, rate), "L1": stream(factors, "L1", 0, 40, second, rate)}
    return found(network_of(factors), **streams)


rows = st.lists(st.integers(0, 6), max_size=12).map(lambda values: np.array(values, np.int32))


@given(rows, rows)
def test_every_pair_of_one_template_is_found_once(first, second):
    pairs = sorted(np.transpose(same_template(first, second)).tolist())
    assert pairs == np.argwhere(first[:, None] == second).tolist()


@given(st.lists(st.tuples(st.integers(-2, 2), st.integers(0, 60)), min_size=1, max_size=30))
def test_clustering_keeps_every_local_maximum_and_no_two_neighbours(places):
    slide, time = np.transpose(places)
    statistic = np.random.default_rng(0).permutation(len(time))
    rivals = (slide[:, None] == slide) & (np.abs(time[:, None] - time) <= 10)
    kept = np.isin(statistic, clustered(slide, time, statistic, 10))
    assert kept[(rivals * statistic).max(axis=1) == statistic].all()
    assert (rivals[kept][:, kept].sum(axis=1) == 1).all()


@pytest.mark.parametrize("time", [20.5, 20.996, 20.9999, 21.0])
def test_a_pair_is_found_once_wherever_the_stride_ends(heavy, time):
    (candidate,) = planted_pair(heavy, [(time, 0, 7, 0)], [(time + 0.007, 0, 6.5, 3)], rate=5)
    assert candidate["ifos"] == ["H1", "L1"] and event_time(candidate) == pytest.approx(time)
    assert candidate["far_is_limit"] and candidate["far"] == pytest.approx(0.125 / 21**2, rel=0.15)


@pytest.mark.parametrize("other", [(20.53, 0, 7, 3), (20.5, 1, 7, 3)])
def test_another_time_or_template_is_no_coincidence(heavy, other):
    assert all(one["single_detector"] for one in planted_pair(heavy, [(20.5, 0, 7, 0)], [other]))


def test_hanford_and_livingston_should_see_opposite_phases(heavy):
    (opposite,), (equal,) = (planted_pair(heavy, [(20.5, 0, 7, 0)], [(20.5, 0, 7, phase)]) for phase in (np.pi, 0))
    assert opposite["statistic"] > equal["statistic"] + 1.5


def test_a_template_that_often_triggers_ranks_lower(heavy):
    ringing = [(second + 0.1, 0, 5, 0) for second in range(19)]
    (quiet,), (noisy,) = (planted_pair(heavy, [*more, (20.5, 0, 7, 0)], [(20.5, 0, 7, 3)]) for more in ([], ringing))
    assert quiet["statistic"] > noisy["statistic"] + 0.5


def test_a_third_detector_joins_in(heavy):
    streams = {ifo: stream(heavy, ifo, 0, 30, [(20.5, 0, 7, 0)], 0) for ifo in ("H1", "L1", "V1")}
    (candidate,) = found(network_of(heavy, streams), **streams)
    assert candidate["ifos"] == ["H1", "L1", "V1"] and candidate["snr"] == pytest.approx(7 * 3**0.5)


def test_a_loud_event_is_reported_while_the_other_detector_is_down(heavy):
    hanford = stream(heavy, "H1", 0, 60, [(30.5, 0, 12, 0), (50.5, 0, 10, 0)], 5)
    first, second = found(network_of(heavy), H1=hanford, L1=stream(heavy, "L1", 0, 10, rate=5))
    assert first["single_detector"] and first["observing"] == ["H1"] and first["far_is_limit"]
    assert second["far"] == pytest.approx(1 / (50 + 300), rel=0.05) and not second["far_is_limit"]
    assert first["far_is_extrapolated"] and not second["far_is_extrapolated"]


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
    streams = {"H1": stream(heavy, "H1", 0, 2001), "L1": stream(heavy, "L1", 0, 50)}
    for message in with_candidates(network, streams):
        if message["type"] == "status" and message["stop_ns"] in (at(400), at(2000)):
            sizes.append(len(pickle.dumps(network)))
    assert sizes[1] < 1.02 * sizes[0]


def test_the_background_outlives_a_restart_and_nothing_is_repeated(heavy, tmp_path):
    def run(first, last):
        network, loud = network_of(heavy), [(90.5, 0, 9, 0), (105.5, 0, 9, 0)]
        with closing(Journal(tmp_path / "journal")) as journal:
            (saved := SavedBackground(network, heavy)).resume(journal, None)
            candidates = found(network, **{ifo: stream(heavy, ifo, first, last, loud, 5) for ifo in ("H1", "L1")})
            saved.save(journal)
        return [one for one in candidates if one["snr"] > 12]

    (before,), (after,) = run(0, 100), run(80, 110)
    assert event_time(after) == pytest.approx(105.5) and after["far"] < before["far"]


@pytest.mark.parametrize(("change", "cause"), [({"version": 3}, "version 3"), ({"background": 3}, "damaged")])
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
