"""The cascade of second-order sections, against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rpstream.kernels import _loops
from rpstream.kernels.sections import Cascade


@given(st.integers(1, 18), st.lists(st.integers(0, 500), max_size=4), st.integers(1, 3))
def test_pieces_of_any_length_give_what_scipy_does_for_the_whole(order, cuts, step):
    sections = signal.ellip(order, 0.01, 90, 0.2, output="sos")
    samples = np.random.default_rng(order).standard_normal(500 * step)[::step]
    kept, cascade = samples.copy(), Cascade(sections)
    filtered = np.concatenate([cascade.apply(piece) for piece in np.split(samples, sorted(cuts))])
    np.testing.assert_allclose(filtered, signal.sosfilt(sections, samples), rtol=0, atol=1e-11)
    np.testing.assert_array_equal(samples, kept)


@pytest.mark.parametrize(("sections", "states", "name"), [(3, 3, "sections"), (4, 3, "states"), (8, 4, "states")])
def test_the_loop_refuses_arrays_that_do_not_fit(sections, states, name):
    with pytest.raises(ValueError, match=name):
        _loops.filter_sections(np.ones((sections, 6)), np.zeros((states, 2)), np.zeros(10))
