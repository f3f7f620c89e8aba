"""Short holes, noise with an empty band, and long signals cost only what they must."""

import numpy as np
import pycbc.noise
import pycbc.psd
import pytest
from live import Live
from support import CURVE, START, at, event_time, factors_of, noise, search
from testbed.drifting import Altered

from rpstream.bank.templates import Bank
from rpstream.injections.signals import Chirp
from rpstream.io.strain import open_strain
from rpstream.io.strain.injected import Injected
from rpstream.noise.curves import design_curve

GW150914 = 1126259462.43 - START


class Cut(Altered):
    """It has no files for a stretch."""

    def __init__(self, archive, first, last):
        super().__init__(archive, lambda t, x: x)
        ((start, stop),), rate = archive.segments, archive.sample_rate
        vars(self)["segments"] = [(start, start + round(first * rate)), (start + round(last * rate), stop)]


def zeroed(seconds, samples, first, last, taper=1e-9):
    return samples * np.sin(np.pi / 2 * np.clip(np.maximum(first - seconds, seconds - last) / taper, 0, 1)) ** 2


HOLES = {
    "zeros": (lambda strain: Altered(strain, lambda t, x: zeroed(t, x, 15.25, 15.5)), 0.25),
    "across two pieces": (lambda strain: Altered(strain, lambda t, x: np.where(abs(t - 10) < 0.1, np.nan, x)), 0.2),
    "one sample": (lambda strain: Altered(strain, lambda t, x: np.where(t == 15.75, np.inf, x)), 0.001),
    "two": (lambda strain: Altered(strain, lambda t, x: zeroed(t, zeroed(t, x, 14.8, 15), 15.5, 15.6)), 0.3),
    "a missing second": (lambda strain: Cut(strain, 14.5, 15.5), 1),
}


@pytest.fixture(scope="module")
def real(data, heavy):
    (strain,) = open_strain([data / "strain" / "H-H1_LOSC_4_V2-1126259446-32.hdf5"])
    return strain, max(event["snr"] for event in search(heavy, strain).events)


@pytest.mark.parametrize("name", HOLES)
def test_a_short_hole_before_gw150914_costs_only_its_own_time(heavy, real, name):
    (damage, seconds), (strain, snr) = HOLES[name], real
    results = search(heavy, damage(strain))
    assert [(event_time(one), one["snr"]) for one in results.events] == [
        (pytest.approx(GW150914, abs=0.02), pytest.approx(snr, rel=0.04))
    ]
    lost = sum(stop - start for status in results.of("status") for start, stop, _ in status["gaps"]) / 1e9
    assert lost == pytest.approx(2 + seconds, abs=0.005)


def test_live_a_tapered_gate_needs_no_settling_and_an_abrupt_one_does(tmp_path, heavy_file):
    strain = Injected(noise(24), [Chirp(at(9.3), 35, 35, 20, CURVE, 25)])
    strain = Altered(strain, lambda t, x: zeroed(t, zeroed(t, x, 7.9, 8.15, taper=0.25), 15, 15.25))
    with Live(tmp_path, heavy_file, strain) as live:
        live.write(0, 22)
        live.until_second(21)
    assert live.event_times == [9.3]
    assert [round(first) for first, _, reason in live.gaps() if reason.startswith("settling")] == [0, 15]
    assert (pytest.approx(7.9, abs=0.01), pytest.approx(8.15, abs=0.01), "constant") in live.gaps()


@pytest.mark.parametrize("noise_from", [24, 30, 45, 70])
def test_noise_that_starts_inside_the_band_is_searched_where_it_is(tmp_path, heavy, noise_from):
    psd = pycbc.psd.aLIGOZeroDetHighPower(16385, 1 / 16, noise_from)
    series = pycbc.noise.noise_from_psd(96 * 2048, 1 / 2048, psd, seed=noise_from)
    series.start_time = START
    series.save(str(tmp_path / "H1.hdf"))
    strain = Injected(open_strain([tmp_path / "H1.hdf"])[0], [Chirp(at(70.3), 35, 35, 25, CURVE, noise_from)])
    results = search(heavy, strain, stride=4)
    assert [round(event_time(one), 1) for one in results.events] == [70.3]
    assert results.events[0]["snr"] == pytest.approx(25, rel=0.15)


@pytest.mark.parametrize(("mass1", "mass2", "f_low"), [(40, 30, 6), (12, 10, 7)])
def test_one_long_signal_is_not_taken_for_noise(mass1, mass2, f_low):
    curve = design_curve("EinsteinTelescopeP1600143")
    factors = factors_of(Bank.of(mass1, mass2).resolved(f_low), curve)
    strain = Injected(noise(128, psd=curve), [Chirp(at(100), mass1, mass2, 46, curve, f_low)])
    assert max(event["snr"] for event in search(factors, strain).events) == pytest.approx(46, rel=0.08)
