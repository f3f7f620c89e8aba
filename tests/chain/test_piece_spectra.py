import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpstream.elements.piece_spectra import LowBins


@given(st.integers(6, 13), st.floats(0, 1), st.floats(0.01, 1), st.integers(0, 99))
def test_the_low_bins_are_those_of_the_whole_transform(power, bin_share, sample_share, seed):
    rng, length = np.random.default_rng(seed), 2**power
    samples = rng.normal(size=max(1, round(sample_share * length)))
    count = round(bin_share**3 * length / 2) + 1
    responses = np.exp(2j * np.pi * rng.random(count)).astype(np.complex64)
    expected = np.fft.rfft(np.pad(samples, (length - len(samples), 0)))[:count] * responses
    np.testing.assert_allclose(LowBins(responses, length).of(samples), expected, atol=1e-5 * len(samples) ** 0.5)
