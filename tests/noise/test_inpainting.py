"""A loud glitch costs a signal only the SNR that lies under it."""

import numpy as np
import pytest
from support import CURVE, START, at, event_time, factors_of, search
from testbed.glitches import add_fitted, coloured

from rpstream.bank.templates import Bank
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected


@pytest.fixture(scope="module")
def light():
    return factors_of(Bank.of(1.4, 1.4).resolved(45))


@pytest.mark.parametrize(("before", "stride"), [(0.45, 1.0), (1.05, 0.25), (4.0, 4.0)])
def test_an_inspiral_survives_a_loud_glitch_before_its_merger(light, before, stride):
    found = []
    for snr in 0, 3000:
        white = np.random.default_rng(0).standard_normal(40 * 2048)
        add_fitted(white, CURVE, 32.3 - before, f0=40, gbw=1.5, phase=1, snr=snr)
        strain = Injected(coloured(white, CURVE, "H1", START), [Chirp(at(32.3), 1.4, 1.4, 30, CURVE, 45)])
        found.append(search(light, strain, CURVE, stride=stride))
    (clean,), (event,) = (results.events for results in found)
    ((start, stop),) = (gate for status in found[1].of("status") for gate in status["gates"])
    assert start < at(32.3 - before) < stop < start + 0.33e9
    # The inspiral's own power within the gate, from the frequencies that it passes at leading order.
    hertz = np.arange(45, 960, 0.1)
    seconds_left = 2.18 * (100 / hertz) ** (8 / 3)
    power, hidden = hertz ** (-7 / 3) / CURVE.at(hertz), (at(32.3) - seconds_left * 1e9 - start) / (stop - start)
    lost = power[(hidden > 0) & (hidden < 1)].sum() / power.sum()
    assert event["snr"] / clean["snr"] == pytest.approx(1 - lost, abs=0.04) and lost < 0.2
    assert event["chisq"] < 1.2 and event["ranking_snr"] > 0.9 * event["snr"]


def merger_after(light, *glitches):
    """The event of an inspiral of SNR 12 at 32.3 s, and the gates. A glitch is (seconds before that, f0, gbw, SNR)."""
    white = np.random.default_rng(0).standard_normal(36 * 2048)
    for before, f0, gbw, snr in glitches:
        add_fitted(white, CURVE, 32.3 - before, f0, gbw, phase=1, snr=snr)
    strain = Injected(coloured(white, CURVE, "H1", START), [Chirp(at(32.3), 1.4, 1.4, 12, CURVE, 45)])
    results = search(light, strain, CURVE, stride=4.0)
    (event,) = (one for one in results.events if abs(event_time(one) - 32.3) < 0.01)
    return event, [gate for status in results.of("status") for gate in status["gates"]]


def test_a_loud_glitch_whose_samples_are_all_low_is_gated(light):
    # It lasts a twentieth of a second, at the frequency that the inspiral then has. Its highest sample is under 40.
    event, ((start, stop),) = merger_after(light, (1.5, 115, 200, 220))
    assert start < at(30.8) < stop and event["ranking_snr"] > 9


def test_scattered_light_below_an_inspirals_track_costs_it_little(light):
    clean, _ = merger_after(light)
    event, gates = merger_after(light, *((before, 52, 300, 25) for before in (0.9, 0.6, 0.3, -0.1)))
    assert not gates and event["ranking_snr"] > 0.7 * clean["ranking_snr"]
