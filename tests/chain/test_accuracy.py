"""The chain, through its sockets, against a float64 matched filter and against PyCBC."""

import numpy as np
import pytest
from pycbc.filter import matched_filter, sigma
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.waveform import get_fd_waveform
from scipy.signal.windows import tukey
from support import CURVE, START, at, event_time, factors_of, noise, random_bank, search
from testbed import accuracy
from testbed.reference import chirp_like

from rpstream.bank.templates import Bank
from rpstream.elements.shard_searches import DirectSearch
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected
from rpstream.kernels._loops import instruction_sets

PINNED = {"refresher": {"normalize": False, "drift_threshold": 1.0}}


@pytest.mark.parametrize(
    ("mass1", "mass2", "f_low", "stride"),
    [((5, 15), (5, 15), 30, 1.0), ((1.4, 1.5), (1.4, 1.42), 45, 0.25), ((20, 90), (10, 60), 20, 4.0)],
)
def test_snrs_and_peaks_agree_with_a_direct_filter(mass1, mass2, f_low, stride):
    factors = factors_of(random_bank(300, mass1, mass2, spin=0.05, f_low=f_low))
    result = accuracy.check(factors, 60, stride, injections=10)
    assert result.mean_loss <= 1e-3
    assert result.worst_loss <= 5e-3
    assert result.agreement.peaks >= 15
    assert result.agreement.found >= 0.999 * result.agreement.peaks
    assert result.agreement.repeated == 0
    assert result.agreement.rms_difference < 0.04


def test_every_instruction_set_finds_the_same_triggers(heavy, monkeypatch):
    found = []
    for name in instruction_sets():
        monkeypatch.setenv("RPSTREAM_SIMD", name)
        found.append(search(heavy, noise(60), CURVE).triggers)
    assert len(found[0]["snr"]) > 100
    for other in found[1:]:
        np.testing.assert_array_equal(other["template_id"], found[0]["template_id"])
        np.testing.assert_allclose(other["snr"], found[0]["snr"], rtol=1e-4)


@pytest.mark.parametrize(
    ("template", "rate"),
    [
        (Bank.of(30, 22, 0.4, -0.2, 25), 1024),
        (Bank.of(9, 6, -0.3, 0.1, 25), 16384),
        (Bank.of(1.6, 1.3, 0.02, 0, 40), 4096),
        (Bank.of(30, 22, 0.1, 0.1, 25, "IMRPhenomXAS"), 2048),
        (Bank.of(12, 9, 0.1, 0.1, 25, "IMRPhenomC"), 2048),  # cannot be evaluated at nodes
    ],
)
def test_time_phase_and_sigma_are_pycbcs(template, rate):
    template = template.resolved(20)
    strain = Injected(noise(64, rate=rate), [chirp_like(template, 0, at(44.3217), 40, CURVE, phase=1.1)])
    ours = search(factors_of(template), strain, CURVE, **PINNED).trigger_near(0, at(44.3217))

    samples = strain.read(*strain.segments[0]) * tukey(64 * rate, 0.1)
    data = TimeSeries(samples, 1 / rate, epoch=START).to_frequencyseries()
    psd = FrequencySeries(CURVE.at(data.sample_frequencies.numpy()), data.delta_f)
    source = {name: column[0].item() for name, column in template.columns().items()}
    waveform = get_fd_waveform(delta_f=data.delta_f, **source)[0]
    waveform.resize(len(data))
    band = {"low_frequency_cutoff": source["f_lower"], "high_frequency_cutoff": min(960, 0.469 * rate)}
    spectrum = np.fft.fft(matched_filter(waveform, data, psd, **band).numpy())
    times = (ours["time_ns"] - at(0)) / 1e9 + np.arange(-10, 11) * 5e-5
    snr = (
        np.exp(2j * np.pi * np.outer(times, np.arange(64 * 960) / 64)[:, : 32 * rate])
        @ spectrum[: min(64 * 960, 32 * rate)]
    )
    snr /= len(spectrum)
    assert abs(np.abs(snr).argmax() - 10) <= 2
    assert ours["snr"] == pytest.approx(abs(snr[10]), rel=0.006)
    assert abs(np.angle(snr[10] * np.exp(-1j * ours["coa_phase"]))) < 0.01
    assert np.sqrt(ours["sigmasq"]) == pytest.approx(sigma(waveform, psd, **band), rel=0.005)


@pytest.mark.parametrize("stride", [0.25, 0.5, 1.0, 2.0, 8.0])
def test_an_injection_slid_over_a_stride_boundary_keeps_its_snr_and_time(heavy, stride):
    # The data's stride ends at each multiple of 8 s, and the span searched 3/16 s earlier.
    offsets = [-0.25, -0.1895, -0.188, -0.1875, -0.187, -0.1855, -0.125, -0.06, -0.0004, 0, 0.03]
    times = [at(8 * (n + 1) + offset) for n, offset in enumerate(offsets)]
    strain = Injected(Faint(noise(96)), [chirp_like(heavy.bank, 1, time, 12, CURVE) for time in times])
    results = search(heavy, strain, CURVE, stride=stride, **PINNED)
    assert [event["template_id"] for event in results.events] == [1] * len(times)
    np.testing.assert_allclose([event["snr"] for event in results.events], 12, rtol=0.005)
    assert np.ptp([event["snr"] for event in results.events]) < 0.012
    np.testing.assert_allclose(
        [at(event_time(event)) - time for event, time in zip(results.events, times, strict=True)], 0, atol=1e5
    )
    own = results.triggers["time_ns"][results.triggers["template_id"] == 1]
    assert [np.sum(np.abs(own - time) < 1e7) for time in times] == [1] * len(times)


class Faint:
    """Noise too weak to matter, which keeps the data from counting as constant."""

    def __init__(self, archive):
        self.ifo, self.sample_rate, self.segments, self._read = (
            "H1",
            archive.sample_rate,
            archive.segments,
            archive.read,
        )

    def read(self, start, stop):
        return 1e-4 * self._read(start, stop)


def test_with_a_measured_psd_noise_has_a_mean_square_snr_of_two(heavy, monkeypatch):
    squares, searched = [], DirectSearch.search

    def spy(shard, stride, budget):
        series, gains = stride.series, stride.gains
        for member in range(0, shard.mixing.sizes.sum(), 20):
            group, rows, coefficients = shard.mixing.of_template(member)
            squares.append(np.mean(np.abs(gains[group] * coefficients @ series[rows]) ** 2))
        return searched(shard, stride, budget)

    monkeypatch.setattr(DirectSearch, "search", spy)
    search(heavy, noise(300, seed=3), stride=2.0)
    assert np.mean(squares[len(squares) // 20 : -len(squares) // 50]) == pytest.approx(2, rel=0.03)


def test_matching_injections_have_a_reduced_chisq_near_one(heavy):
    times = [at(10 + 8.11 * n) for n in range(36)]
    strain = Injected(noise(300, seed=3), [chirp_like(heavy.bank, n, time, 15, CURVE) for n, time in enumerate(times)])
    loud = search(heavy, strain, CURVE, **PINNED)
    assert np.mean([loud.trigger_near(n, time)["chisq"] for n, time in enumerate(times)]) == pytest.approx(1, abs=0.15)


def test_an_events_series_is_centred_on_its_peak(heavy):
    (event,) = search(heavy, Injected(noise(24), [Chirp(at(12.5), 36, 29, 20, CURVE, 25)]), CURVE).events
    series = event["snr_series"]
    middle = len(series["values"]) // 2
    assert np.abs(series["values"]).argmax() == middle
    assert (
        abs(series["start_ns"] + middle * 1e9 / series["rate"] - at(event_time(event))) < 0.5e9 / series["rate"] + 1000
    )
    assert abs(series["values"][middle]) == pytest.approx(event["snr"], rel=0.02)


def test_early_warning_comes_ahead_of_the_merger_and_predicts_its_time_and_phase():
    bank = Bank.of([1.4, 1.4005], 1.4).resolved(25)
    strain = Injected(noise(112), [Chirp(at(108), 1.4, 1.4, 60, CURVE, 25, phase=0.7)])
    messages = search(factors_of(bank, f_high=56, early_warning=True), strain, CURVE, **PINNED).messages
    events = [(message["snr"], place) for place, message in enumerate(messages) if message["type"] == "event"]
    place = max(events)[1]
    event, status = messages[place], next(message for message in messages[place:] if message["type"] == "status")
    assert status["stop_ns"] < at(108 - 8)
    assert event_time(event) == pytest.approx(108, abs=0.005)
    turned = 2 * np.pi * 42 * (event_time(event) - 108)
    assert abs(np.angle(np.exp(1j * (event["coa_phase"] - turned - 0.7)))) < 0.15
