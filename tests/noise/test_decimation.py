import numpy as np
import pytest
from scipy import signal

from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.decimation import Decimator


@pytest.mark.parametrize("rate", [1024, 4096, 16384])
def test_pieces_of_any_length_give_what_sosfilt_gives_for_the_whole(rate):
    random, conditioning = np.random.default_rng(rate), Conditioning(rate, 20)
    factor = conditioning.filter_rate // RATE
    lengths = factor * np.array([2048, 2, 0, 16, 128, *random.integers(1, 5000, 8)])
    # Real strain is this much louder below the band than within it.
    strain = random.normal(size=lengths.sum()) + 1e5 * np.sin(np.arange(lengths.sum()) * 30 / rate)
    decimator = Decimator(conditioning.low_pass, factor)
    pieces = [decimator.apply(piece) for piece in np.split(strain, np.cumsum(lengths)[:-1])]
    expected = signal.sosfilt(conditioning.low_pass, strain)[::factor]
    np.testing.assert_allclose(np.concatenate(pieces), expected, rtol=0, atol=1e-7)
