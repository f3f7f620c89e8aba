"""Lasting changes of the noise level, and strain that has no noise to speak of in part of the band."""

import re

import numpy as np
import pytest
from scipy import signal
from support import CURVE, START, at, event_time, noise, search

from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected
from rpstream.noise.psd import Psd

STEP, END, RATE = 70, 200, 2048
MERGERS = [131.5, 150.5, 171.5, 190.5]


class Changing:
    """One archive up to STEP, then a gap, then another."""

    def __init__(self, before, after, gap=0):
        self._before, self._after, self._gap = before, after, gap

    def __getattr__(self, name):
        return getattr(self._before, name)

    def read(self, start, stop):
        seconds = np.arange(start, stop) / RATE - START
        later = np.where(seconds < STEP + self._gap, np.nan, self._after.read(start, stop))
        return np.where(seconds < STEP, self._before.read(start, stop), later)


def changed(factor, low=0, high=np.inf):
    inside = (CURVE.frequencies >= low) & (CURVE.frequencies < high)
    return Psd(CURVE.frequencies, CURVE.values * np.where(inside, factor**2, 1))


@pytest.mark.parametrize(
    ("psd", "gap"),
    [
        (changed(100), 4),
        (changed(15), 4),
        (changed(10), 4),
        (changed(10), 0),
        (changed(3), 0),
        (changed(0.01), 4),
        (changed(0.1), 0),
        (changed(30, 30, 60), 0),
        (changed(0.1, 60, 120), 0),
    ],
    ids=["100", "15", "10", "10 at once", "3 at once", "0.01", "0.1 at once", "30 in a band", "0.1 in a band"],
)
def test_a_new_level_is_followed_within_a_minute_with_no_false_event(heavy, psd, gap):
    after = Injected(noise(END, 1, psd), [Chirp(at(time), 35, 35, 20, psd, 25) for time in MERGERS])
    results = search(heavy, Changing(noise(END), after, gap), CURVE, emitter={"hold": 1.0})
    loud = [event for event in results.events if event["ranking_snr"] > 7]
    assert [event_time(event) for event in loud] == pytest.approx(MERGERS, abs=0.05)
    assert [event["snr"] for event in loud] == pytest.approx([20] * len(MERGERS), abs=4)
    assert all(stop <= at(STEP + gap + 60) for one in results.of("status") for _, stop, _ in one["gaps"])


def test_gated_time_is_not_searched_and_long_gating_is_blind(heavy):
    statuses = search(heavy, Changing(noise(90), noise(90, 1, changed(100)), 2), CURVE).of("status")
    blind = [one for one in statuses if at(STEP + 12) <= one["start_ns"] < at(STEP + 16)]
    assert blind and not any(one["searched"] or one["state"] == "searching" for one in blind)
    assert "gated" in {reason for one in statuses for *_, reason in one["gaps"]}


def filtered_search(factors, order, band, kind):
    """The loudest event and the last status, of a merger of SNR 25 at 45 s."""

    class Filtered(Changing):
        def read(self, start, stop):
            return passed[start - START * RATE : stop - START * RATE]

    whole = Injected(noise(60), [Chirp(at(45), 35, 35, 25, CURVE, 25)])
    sections = signal.butter(order, band, kind, fs=RATE, output="sos")
    passed = signal.sosfiltfilt(sections, whole.read(START * RATE, (START + 60) * RATE))
    results = search(factors, Filtered(whole, whole))
    return max(results.events, key=lambda event: event["snr"]), results.of("status")[-1]


def test_band_passed_strain_is_searched_where_it_has_data(heavy):
    best, status = filtered_search(heavy, 16, (50, 250), "bandpass")
    assert event_time(best) == pytest.approx(45, abs=0.05) and best["snr"] > 16
    assert status["range_mpc"] < 250 and "the strain has been filtered" in status["alarms"][0]


@pytest.mark.parametrize(("order", "band"), [(4, (58, 62)), (8, (40, 50)), (8, (80, 120)), (8, (490, 520))])
def test_a_notch_costs_only_the_snr_within_it(heavy, order, band):
    best, status = filtered_search(heavy, order, band, "bandstop")
    assert event_time(best) == pytest.approx(45, abs=0.05) and best["snr"] > 20
    named = re.fullmatch(r"the strain has been filtered: (\d+) to (\d+) Hz are left out", status["alarms"][0])
    assert status["range_mpc"] < 200 and tuple(map(int, named.groups())) == pytest.approx(band, abs=4)
