"""Changing noise, gaps and glitches, replayed through the chain."""

import numpy as np
import pytest
from support import CURVE, at, event_time, factors_of, noise, random_bank, search
from testbed.drifting import Altered, blended, glitch, raised_below_60_hz, reshaped
from testbed.reference import DirectFilter, chirp_like

from rpstream.bank.templates import Bank
from rpstream.elements import refresher
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected


def epochs(results):
    return results.of("status")[-1]["factor_epoch"]


def assert_accounted_for(results, seconds):
    spans = sorted(span[:2] for status in results.of("status") for span in status["searched"] + status["gaps"])
    assert (spans[0][0], spans[-1][1]) == (at(0), at(seconds))
    assert [span[1] for span in spans[:-1]] == [span[0] for span in spans[1:]]


def gaps_of(results):
    """Seconds for each reason."""
    totals = {}
    for start, stop, reason in (gap for status in results.of("status") for gap in status["gaps"]):
        totals[reason] = totals.get(reason, 0) + (stop - start) / 1e9
    return totals


def test_thirty_minutes_of_stationary_noise_cause_no_refresh(heavy):
    results = search(heavy, noise(1800), stride=8.0)
    assert epochs(results) == 0
    assert max(status["drift"] for status in results.of("status")) < 0.005
    assert results.of("status")[-1]["range_mpc"] == pytest.approx(CURVE.neutron_star_range(25, 960), rel=0.02)


@pytest.mark.parametrize(
    ("after", "share"),
    [
        (reshaped(CURVE, lambda f: (f / 100) ** -0.7), lambda t: np.clip((t - 130) / 300, 0, 1)),
        (raised_below_60_hz(CURVE), lambda t: np.clip(t - 300, 0, 1)),
    ],
    ids=["slow tilt", "sudden rise"],
)
def test_drift_causes_a_few_refreshes_after_which_snrs_are_right(heavy, after, share):
    times = [at(600 + 20.3 * n) for n in range(4)]
    chirps = [chirp_like(heavy.bank, row, time, 60, after) for row, time in enumerate(times)]
    results = search(heavy, Injected(blended(noise(680), noise(680, psd=after), share), chirps), stride=2.0)
    assert 1 <= epochs(results) <= 4
    assert_accounted_for(results, 680)
    direct = DirectFilter(Injected(noise(680, psd=after), chirps), after, 25, 10)
    for row, time in enumerate(times):
        assert results.trigger_near(row, time)["snr"] == pytest.approx(
            direct.peaks(heavy.bank[row], 55)[1].max(), rel=0.02
        )


def test_a_long_inspiral_loses_nothing_to_a_switch():
    factors = factors_of(Bank.of(1.4, [1.38, 1.381]).resolved(25))
    assert factors.durations[0] == pytest.approx(90, abs=1)
    strain = Injected(noise(128), [chirp_like(factors.bank, 0, at(120), 25, CURVE)])
    wrong = type(CURVE)(CURVE.frequencies, CURVE.values * np.where(CURVE.frequencies < 60, 1.7, 1))  # A drift.
    switched = search(factors, strain, wrong, refresher={"warm_up": 64.0, "normalize": False})
    first_new = next(status for status in switched.of("status") if status["factor_epoch"] == 1)
    assert at(60) < first_new["start_ns"] < at(100)
    assert epochs(switched) == 1

    psd = switched.of("psd")[-1]
    final = type(CURVE)(psd["frequencies"], psd["values"])
    throughout = search(factors, strain, final, refresher={"drift_threshold": 1.0, "normalize": False})
    assert switched.trigger_near(0, at(120))["snr"] == pytest.approx(
        throughout.trigger_near(0, at(120))["snr"], rel=1e-4
    )
    # From the switch on, no trigger is lost or doubled.
    later = [r.triggers["time_ns"][r.triggers["time_ns"] >= first_new["start_ns"]] for r in (switched, throughout)]
    np.testing.assert_array_equal(*later)


def test_refreshes_are_repeatable(heavy):
    first, second = (search(heavy, noise(64), raised_below_60_hz(CURVE), lanes=lanes) for lanes in (1, 2))
    assert epochs(first) == 1
    np.testing.assert_equal(first.messages, second.messages)


def test_a_failed_refresh_keeps_the_old_factors_and_raises_an_alarm(heavy, monkeypatch):
    fit, calls = refresher.Refresher._fit, iter([True])
    monkeypatch.setattr(refresher.Refresher, "_fit", lambda *args: fit(*args) if next(calls, False) else 1 / 0)
    strain = Injected(noise(64), [chirp_like(heavy.bank, 0, at(58), 20, CURVE)])
    results = search(heavy, strain, raised_below_60_hz(CURVE))
    assert epochs(results) == 0
    assert "the refresh failed" in results.of("status")[-1]["alarms"][0]
    assert [round(event_time(event)) for event in results.events] == [58]


def test_a_refresh_that_takes_too_long_raises_an_alarm_until_it_is_done(heavy, monkeypatch):
    monkeypatch.setattr(refresher, "_LONGEST_REFRESH", 3)  # A replay's takes 8 s.
    statuses = search(heavy, noise(64), raised_below_60_hz(CURVE)).of("status")
    alarms = [status["alarms"] for status in statuses if status["refreshing"]]
    assert (alarms[0], alarms[-1]) == ([], ["the refresh has taken over 3 s, and the old factors stay"])
    assert not any(status["alarms"] for status in statuses if not status["refreshing"])
    assert statuses[-1]["factor_epoch"] == 1


@pytest.mark.parametrize(("scale", "refreshes"), [(1.3, {0}), (0.85, {0}), (0.5, {1, 2, 3})])
def test_the_snr_stays_normalized_when_the_noise_level_changes(heavy, scale, refreshes):
    changed = Altered(noise(260), lambda t, x: x * np.interp(t, [60, 61], [1, scale]))
    results = search(
        heavy, Injected(changed, [chirp_like(heavy.bank, 0, at(250), 100 * scale, CURVE)]), CURVE, stride=2.0
    )
    steady = search(heavy, Injected(noise(260), [chirp_like(heavy.bank, 0, at(250), 100, CURVE)]), CURVE, stride=2.0)
    assert epochs(results) in refreshes
    ours, expected = results.trigger_near(0, at(250)), steady.trigger_near(0, at(250))
    assert ours["snr"] == pytest.approx(expected["snr"], rel=0.02)
    assert ours["sigmasq"] == pytest.approx(expected["sigmasq"] / scale**2, rel=0.04)


def test_data_that_fade_in_do_not_flood_the_search(heavy):
    faded = search(heavy, Altered(noise(64), lambda t, x: x * np.sin(np.minimum(t / 20, 1) * np.pi / 2) ** 2), CURVE)
    assert 0.5 < len(faded.triggers["snr"]) / len(search(heavy, noise(64), CURVE).triggers["snr"]) < 1


@pytest.mark.parametrize(
    ("value", "reason"),
    [(np.nan, "not finite"), (np.inf, "not finite"), (0.0, "constant"), (1e200, "too large to be strain")],
)
def test_bad_samples_become_a_gap(heavy, value, reason):
    strain = Injected(noise(48), [chirp_like(heavy.bank, 0, at(time), 20, CURVE) for time in (19.7, 27)])
    results = search(heavy, Altered(strain, lambda t, x: np.where((t >= 20.25) & (t < 23.5), value, x)))
    assert gaps_of(results) == {"settling after a gap": 4, reason: 3.25}
    assert_accounted_for(results, 48)
    assert [round(event_time(event), 1) for event in results.events] == [19.7, 27]


def test_a_short_gap_does_not_blind_a_long_template():
    factors = factors_of(Bank.of(1.4, 1.4).resolved(25))
    strain = Injected(noise(112), [chirp_like(factors.bank, 0, at(104), 40, CURVE)])
    whole = search(factors, strain, CURVE).trigger_near(0, at(104))
    holed = search(factors, Altered(strain, lambda t, x: np.where((t > 80) & (t < 82), np.nan, x)), CURVE)
    assert 0.95 < holed.trigger_near(0, at(104))["snr"] / whole["snr"] < 0.999


def test_a_gap_of_years_is_one_status(heavy):
    class Apart:
        ifo, sample_rate, read = "H1", 2048, noise(1).read
        segments = [(at(first) // 10**9 * 2048, at(first + 20) // 10**9 * 2048) for first in (0, 10**8)]  # noqa: RUF012

    results = search(heavy, Injected(Apart(), [chirp_like(heavy.bank, 0, at(10**8 + 10), 20, CURVE)]))
    assert len(results.of("status")) < 50
    assert_accounted_for(results, 10**8 + 20)
    assert [round(event_time(event)) for event in results.events] == [10**8 + 10]


@pytest.mark.parametrize("time", [20.4, 20.995, 21.0, 21.01])
def test_a_glitch_is_gated_wherever_the_stride_ends_and_its_neighbours_are_flagged(heavy, time):
    strain = Injected(noise(32), [chirp_like(heavy.bank, 0, at(time + 1.05), 15, CURVE)])
    results = search(heavy, Altered(strain, lambda t, x: x + glitch(t, time, 5e-20)), CURVE)
    ((start, stop),) = [gate for status in results.of("status") for gate in status["gates"]]
    assert start < at(time - 0.05) < at(time) < stop < at(time + 1)
    (event,) = results.events
    assert (round(event_time(event) - time, 2), event["flags"]) == (1.05, ["gate"])
    assert results.triggers["snr"].max() < 18
    since = results.triggers["time_ns"] >= start
    np.testing.assert_array_equal(
        results.triggers["flags"][since] == 1, results.triggers["time_ns"][since] < stop + 10**9
    )


@pytest.mark.parametrize(("snr", "stride"), [(100, 1.0), (160, 4.0), (1000, 1.0), (1000, 0.25), (20_000, 1.0)])
def test_a_loud_merger_is_never_gated(heavy, snr, stride):
    times = [at(time) for time in (20.5, 40.99, 61.02, 80.86)]
    results = search(
        heavy, Injected(noise(96), [Chirp(time, 35, 35, snr, CURVE, 25) for time in times]), CURVE, stride=stride
    )
    assert not any(status["gates"] for status in results.of("status"))
    for time in times:
        best = max(
            (event for event in results.events if abs(at(event_time(event)) - time) < 1e9),
            key=lambda e: e["reweighted_snr"],
        )
        assert best["snr"] == pytest.approx(snr, rel=0.03)


def test_a_cap_on_triggers_keeps_the_best_and_is_reported():
    factors = factors_of(random_bank(300, (10, 12), (10, 12)))
    strain = Injected(noise(16), [chirp_like(factors.bank, 0, at(10.3), 50, CURVE)])
    whole, capped = (
        search(factors, strain, CURVE, lanes=2, reconstructor={"max_trigger_rate": rate}) for rate in (1e6, 40.0)
    )
    assert max(status["triggers"] for status in capped.of("status")) == 40
    assert sum(status["triggers_dropped"] for status in capped.of("status")) == len(whole.triggers["snr"]) - len(
        capped.triggers["snr"]
    )
    assert capped.triggers["ranking_snr"].max() == whole.triggers["ranking_snr"].max()
    np.testing.assert_equal(capped.events, whole.events)


def test_a_psd_with_an_absurd_range_is_not_adopted(heavy):
    results = search(heavy, noise(64, psd=raised_below_60_hz(CURVE)), CURVE, refresher={"range_limits": [1.0, 20.0]})
    assert epochs(results) == 0
    assert "range is outside 1 to 20 Mpc" in results.of("status")[-1]["alarms"][0]
