"""A loud glitch costs a signal only the SNR that lies under it."""

import numpy as np
import pytest
from support import CURVE, START, at, factors_of, search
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
