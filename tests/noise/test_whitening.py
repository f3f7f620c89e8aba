import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.filter import sigma
from pycbc.types import FrequencySeries
from pycbc.waveform import get_fd_waveform
from scipy import signal
from support import CURVE, noise

from rpstream.elements.sources.archive import ArchiveSource
from rpstream.noise.conditioning import RATE, Conditioning, FilterState
from rpstream.noise.estimation import FREQUENCIES, SEGMENT, estimate_psd, periodogram
from rpstream.noise.spans import Span, complement, from_ns, to_ns
from rpstream.noise.timeline import Timeline, classify
from rpstream.noise.whitening import FILTER_LENGTH, WhiteningFilter

RATES = [1024, 2048, 4096, 8192, 16384]


@given(st.sampled_from(RATES), st.lists(st.integers(1, 3000), max_size=6, unique=True))
def test_conditioning_does_not_depend_on_where_frames_end(rate, cuts):
    strain, conditioning = np.random.default_rng(0).normal(size=3 * rate), Conditioning(rate, 20)
    conditioner = FilterState(conditioning)
    pieces = np.split(strain, np.sort(cuts).astype(int) * (rate // 1024))
    np.testing.assert_array_equal(
        np.concatenate(list(map(conditioner.apply, pieces))), FilterState(conditioning).apply(strain)
    )


@pytest.mark.parametrize("rate", RATES)
def test_the_stated_response_is_what_the_filters_do_to_a_tone(rate):
    whitening = WhiteningFilter(Conditioning(rate, 20), CURVE)
    for frequency in (21, 100, 470):
        tone = np.cos(2 * np.pi * frequency * np.arange(8 * rate) / rate)
        whitened = whitening.apply(FilterState(whitening.conditioning).apply(tone))[-RATE:]
        response = whitening.response(4, 1024)[4 * frequency]
        assert np.fft.rfft(whitened)[frequency] / (RATE / 2) * np.sqrt(RATE / 2) == pytest.approx(response, rel=1e-4)
        assert abs(response) == pytest.approx(CURVE.at(frequency) ** -0.5, rel=0.01)


def test_nothing_aliases_into_the_band():
    tone = np.cos(2 * np.pi * 1500 * np.arange(4 * 16384) / 16384)
    assert np.abs(FilterState(Conditioning(16384, 20)).apply(tone)).max() < 1e-4


def test_whitening_with_a_measured_psd_gives_white_noise_with_no_delay():
    archive = noise(256, rate=4096)
    whitening = WhiteningFilter(Conditioning(4096, 20), ArchiveSource(archive).first_psd(20, 128))
    whitened = whitening.apply(FilterState(whitening.conditioning).apply(archive.read(*archive.segments[0])))
    frequencies, power = signal.welch(whitened, RATE, nperseg=256)
    np.testing.assert_allclose(power[(frequencies > 30) & (frequencies < 950)], 2 / RATE, rtol=0.12)
    assert np.sum(whitening.taps[:20] ** 2) > 0.9 * np.sum(whitening.taps**2)
    assert len(whitening.taps) == FILTER_LENGTH


def test_the_estimate_keeps_lines_and_ignores_glitches():
    rng, times = np.random.default_rng(0), np.arange(SEGMENT) / RATE
    segments = rng.normal(size=(31, SEGMENT)) + np.cos(2 * np.pi * 60 * times)
    segments[::8, SEGMENT // 2] += 3000
    psd = estimate_psd(np.array(list(map(periodogram, segments)))) * RATE / 2
    line = np.abs(FREQUENCIES - 60) < 0.6
    assert np.sum(psd[line] - 1) * FREQUENCIES[1] * 2 / RATE == pytest.approx(0.5, rel=0.05)
    assert np.mean(psd[~line]) == pytest.approx(1, abs=0.02)
    assert np.std(psd[~line]) < 0.07


def test_the_range_is_pycbcs():
    waveform = get_fd_waveform(approximant="TaylorF2", mass1=1.4, mass2=1.4, f_lower=20, delta_f=0.125)[0]
    psd = FrequencySeries(CURVE.at(waveform.sample_frequencies.numpy()), 0.125)
    assert CURVE.neutron_star_range(20, 960) == pytest.approx(sigma(waveform, psd, 20, 960) / 8 / 2.2648, rel=0.005)


@given(st.sampled_from(RATES), st.integers(0, 900), st.integers(8, 120), st.sampled_from([np.nan, 0.0, 1.0]))
def test_runs_cover_the_strain_and_no_bad_sample_is_in_a_good_one(rate, first, count, value):
    strain = 1e-21 * np.random.default_rng(0).normal(size=rate)
    strain[first : first + count] = value
    runs = list(classify(strain, 4096, rate))
    assert complement([span for span, _ in runs], 4096, 4096 + RATE) == []
    good = np.concatenate([samples for span, samples in runs if not span.label])
    assert np.all((np.abs(good) < 1e-19) & (good != 0))
    assert len(good) >= rate - count - 2 * rate // 1024


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 1500)), min_size=1, max_size=12))
def test_a_timeline_remembers_its_recent_past(steps):
    rng, conditioning = np.random.default_rng(0), Conditioning(RATE, 20)
    timeline, expected, conditioner = Timeline(10**6, 2000), [np.zeros(2000)], FilterState(conditioning)
    for is_gap, length in steps:
        if is_gap:
            timeline.add_gap(timeline.stop + 3 * length, "gap")
            expected.append(np.zeros(3 * length))
            conditioner = FilterState(conditioning)
        else:
            timeline.add_strain(strain := rng.normal(size=length), conditioning)
            expected.append(conditioner.apply(strain))
    np.testing.assert_array_equal(
        timeline.samples(timeline.stop - 2000, timeline.stop), np.concatenate(expected)[-2000:]
    )
    assert timeline.gaps(-10, 10) == [Span(-10, 10, "before the data")]


@given(st.integers(0, 2**31 * RATE))
def test_gps_times_survive_the_wire(sample):
    assert from_ns(to_ns(sample)) == sample


@pytest.mark.parametrize("rate", [1024, 2048, 16384])
def test_the_response_for_a_long_template_is_that_of_the_filters(rate):
    whitening = WhiteningFilter(conditioning := Conditioning(rate, 15), CURVE)
    frequencies = np.arange(100 * 1024) / 100
    exact = np.fft.rfft(whitening.taps, 100 * 2048)[:-1] * conditioning.response(frequencies) * 1024**0.5
    band = (frequencies >= 15) & (frequencies <= conditioning.f_high)
    np.testing.assert_allclose(whitening.response(100, 1024)[band], exact[band], rtol=1e-4)
