from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_support import every_instruction_set, normal  # noqa: F401
from scipy.ndimage import maximum_filter1d

from rpstream.errors import InputError
from rpstream.kernels.correlation import BLOCK, Tiles, correlate, correlate_twin
from rpstream.kernels.dispatch import instruction_set
from rpstream.kernels.reconstruction import (
    CHISQ_LAGS,
    MARGIN,
    PHASES,
    SNR_RATE,
    Mixing,
    find_peaks,
    find_peaks_twin,
    screen_ranks,
)

RANKS = st.lists(st.integers(1, 40), min_size=1, max_size=3)
STRIDES = st.sampled_from([256, 512, 1024, 2048, 4096, 8192])
SEEDS = st.integers(0, 2**32 - 1)


def correlation_inputs(rng, ranks, stride):
    length = stride + SNR_RATE
    counts = rng.integers(0, 300, len(ranks), dtype=np.int32)
    tiles = Tiles(
        ranks=np.array(ranks, np.int32),
        block_counts=counts,
        scales=rng.random(counts.sum(), np.float32),
        block_lags=rng.integers(0, 7, counts.sum(), dtype=np.int32),
        block_bins=rng.integers(0, length // BLOCK, counts.sum(), dtype=np.int32),
        values=rng.integers(-127, 128, counts @ ranks * 2 * BLOCK, dtype=np.int8),
    )
    return tiles, normal(rng, 9, length), rng.permutation(9)[:7].astype(np.int32), stride


def spectrum_of_a_chirp(length):
    frequencies = np.arange(length) * SNR_RATE / length
    power = ((frequencies > 25) & (frequencies < 960)) / (1 + (frequencies / 90) ** 3)
    return frequencies, power / power.sum()


def reconstruction_inputs(rng, ranks, stride, loudness=1.0, size=12):
    length = stride + 2 * MARGIN
    frequencies, power = spectrum_of_a_chirp(length)
    noise = np.fft.ifft(normal(rng, sum(ranks), length) * np.sqrt(power), norm="forward")
    noise = (loudness * noise).astype(np.complex64)
    shape = np.exp(2j * np.pi * np.outer([1, *CHISQ_LAGS], frequencies) / SNR_RATE) @ power
    coefficients = [normal(rng, size, rank) * np.geomspace(1, 0.03, rank, dtype=np.float32) for rank in ranks]
    mixing = Mixing(
        ranks=np.array(ranks, np.int32),
        sizes=np.full(len(ranks), size, np.int32),
        coherence=np.full(len(ranks), abs(shape[0]), np.float32),
        screen_ranks=np.concatenate([screen_ranks(q) for q in coefficients]),
        coefficients=np.concatenate([(q / np.linalg.norm(q, axis=1)[:, None]).ravel() for q in coefficients]),
        autocorrelation=np.tile(shape[1:], (size * len(ranks), 1)).astype(np.complex64),
    )
    gains = rng.uniform(0.9, 1.1, len(ranks)).astype(np.float32)
    return mixing, noise[:, : 2 * MARGIN].copy(), noise[:, 2 * MARGIN :].copy(), gains


@given(SEEDS, RANKS, STRIDES)
def test_correlation_equals_its_twin(seed, ranks, stride):
    inputs = correlation_inputs(np.random.default_rng(seed), ranks, stride)
    expected = correlate_twin(*inputs)
    np.testing.assert_allclose(correlate(*inputs), expected, atol=1e-5 * np.abs(expected).max())


@given(SEEDS, RANKS, STRIDES)
def test_a_low_band_can_be_correlated_at_every_other_sample(seed, ranks, stride):
    tiles, *rest = correlation_inputs(np.random.default_rng(seed), ranks, stride)
    low_band = replace(tiles, block_bins=tiles.block_bins // 2)
    expected = correlate_twin(low_band, *rest)[:, ::2]
    np.testing.assert_allclose(correlate(low_band, *rest, step=2), expected, atol=1e-5 * np.abs(expected).max())


@given(SEEDS, RANKS, st.sampled_from([256, 1024]), st.sampled_from([1.5, 3.0, 100.0, 1e5]))
def test_peaks_equal_their_twins_however_loud_the_data(seed, ranks, stride, loudness):
    inputs = reconstruction_inputs(np.random.default_rng(seed), ranks, stride, loudness, size=3)
    found, expected = find_peaks(*inputs, 4.5), find_peaks_twin(*inputs, 4.5)
    same = (found["template"][:, None] == expected["template"]) & (
        np.abs(found["position"][:, None] - expected["position"]) <= 1
    )
    assert np.all(same.sum(axis=1) == 1)
    assert np.all(same.sum(axis=0)[np.abs(expected["snr"]) > 4.5 + min(loudness, 3)] == 1)
    twins = expected[np.nonzero(same)[1]]
    np.testing.assert_allclose(np.abs(found["snr"]), np.abs(twins["snr"]), rtol=1e-3)
    exact = found["position"] == twins["position"]
    np.testing.assert_allclose(found["snr"][exact], twins["snr"][exact], rtol=1e-4)
    np.testing.assert_allclose(found["chisq"][exact], twins["chisq"][exact], rtol=1e-3)


def test_every_sample_that_tops_its_neighbourhood_has_a_peak_at_least_as_high():
    mixing, tail, series, gains = reconstruction_inputs(np.random.default_rng(0), [1] * 150, 8192, 2.2, size=1)
    peaks = find_peaks(mixing, tail, series, gains, 4.5)
    snr = np.abs(np.hstack([tail, series])) * gains[:, None]
    tops = (snr == maximum_filter1d(snr, 129)) & (snr > 6)
    tops[:, : 2 * MARGIN] = tops[:, -2 * MARGIN :] = False
    assert tops.sum() > 3000
    for template, sample in np.argwhere(tops):
        near = (peaks["template"] == template) & (np.abs(peaks["position"] / PHASES - sample) < 64)
        assert np.abs(peaks["snr"][near]).max() >= snr[template, sample] * (1 - 1e-5)


@given(st.floats(MARGIN, MARGIN + 255), st.floats(-3, 3))
def test_a_peak_between_samples_keeps_its_height_time_and_phase(sample, phase):
    mixing, tail, _, _ = reconstruction_inputs(np.random.default_rng(0), [1], 256, size=1)
    frequencies, power = spectrum_of_a_chirp(256 + 2 * MARGIN)
    signal = np.fft.ifft(power * np.exp(1j * phase - 2j * np.pi * frequencies * sample / SNR_RATE), norm="forward")
    row = (8 * signal / mixing.coefficients[0]).astype(np.complex64)[None]
    tail, series = row[:, : 2 * MARGIN].copy(), row[:, 2 * MARGIN :].copy()
    (peak,) = find_peaks(mixing, tail, series, np.ones(1, np.float32), 4.5)
    assert abs(peak["snr"]) == pytest.approx(8, rel=1e-3)
    assert peak["position"] / PHASES == pytest.approx(sample, abs=0.03)
    assert np.angle(peak["snr"]) == pytest.approx(phase, abs=0.03)
    assert peak["chisq"] < 0.01


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_values_that_are_not_finite_stay_in_bounds(value):
    rng = np.random.default_rng(1)
    mixing, tail, series, gains = reconstruction_inputs(rng, [3], 1024, loudness=10)
    series[rng.random(series.shape) < 0.002] = value
    peaks = find_peaks(mixing, tail, series, gains, 4.5)
    assert len(peaks) > 0
    assert np.all(np.abs(peaks["position"] / PHASES - MARGIN - 512) <= 513)


@pytest.mark.parametrize("field", ["ranks", "block_counts", "block_lags", "block_bins"])
@pytest.mark.parametrize("value", [-1, 10**6, 2**31 - 1])
def test_an_index_out_of_range_is_refused(field, value):
    tiles, *rest = correlation_inputs(np.random.default_rng(2), [3, 4], 1024)
    getattr(tiles, field)[-1] = value if field != "ranks" else min(value, 20_000)
    with pytest.raises(ValueError, match=r"out of range|wrong size"):
        correlate(tiles, *rest)


@pytest.mark.parametrize("field", ["ranks", "sizes", "coherence", "screen_ranks", "coefficients", "autocorrelation"])
def test_a_short_array_is_refused(field):
    mixing, *rest = reconstruction_inputs(np.random.default_rng(3), [3, 4], 1024)
    with pytest.raises(ValueError, match="wrong size"):
        find_peaks(replace(mixing, **{field: getattr(mixing, field)[:-1]}), *rest, 4.5)


def test_an_unknown_instruction_set_is_named(monkeypatch):
    monkeypatch.setenv("RPSTREAM_SIMD", "mmx")
    with pytest.raises(InputError, match=r"RPSTREAM_SIMD=mmx.*portable"):
        instruction_set()
