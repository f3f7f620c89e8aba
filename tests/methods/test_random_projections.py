import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import pdist

import rpstream
from rpstream import RandomProjection, RpstreamError, block_correlations, jl_dimension, sliding_correlations
from rpstream.factors.projection import KINDS, Sketcher

sizes = {"length": st.integers(1, 70), "count": st.integers(1, 40), "dimension": st.integers(1, 300)}


def omega(projection):
    return projection.project(np.eye(projection.length)).astype(float)


def rows_and_data(length, count):
    rng = np.random.default_rng(length)
    return rng.normal(size=(3, length)) + 1j * rng.normal(size=(3, length)), rng.normal(size=length + count - 1)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-5 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize(
    ("kind", "kurtosis", "zeros"), [("gaussian", 3, 0), ("rademacher", 1, 0), ("sparse", 3, 2 / 3)]
)
def test_entries_follow_their_distribution(kind, kurtosis, zeros):
    entries = omega(RandomProjection(kind, 500, 400)) * 20
    moments = [entries.mean(), entries.var(), np.mean(entries**4) / kurtosis, np.mean(entries == 0)]
    assert moments == pytest.approx([0, 1, 1, zeros], abs=0.025)
    assert np.abs(np.corrcoef(entries.T) - np.eye(400)).max() < 0.3
    assert not np.array_equal(entries, omega(RandomProjection(kind, 500, 400, seed=1)) * 20)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_keeps_every_distance(kind):
    points = np.random.default_rng(0).normal(size=(60, 2000))
    projected = RandomProjection(kind, 2000, jl_dimension(60, 0.3)).project(points)
    assert 0.1 < np.abs(pdist(projected, "sqeuclidean") / pdist(points, "sqeuclidean") - 1).max() < 0.3


@given(kind=st.sampled_from(KINDS), **sizes)
def test_sliding_form_is_the_product_of_projected_rows_and_windows(kind, length, count, dimension):
    projection, (rows, data) = RandomProjection(kind, length, dimension), rows_and_data(length, count)
    expected = (rows @ omega(projection)).conj() @ (sliding_window_view(data, length) @ omega(projection)).T
    assert_same(sliding_correlations(rows, data, projection), expected)


@given(kind=st.sampled_from(KINDS), **sizes)
def test_block_form_is_the_product_with_partial_circulant_matrices(kind, length, count, dimension):
    rows, data = rows_and_data(length, count)
    projection = RandomProjection(kind, len(data), dimension)
    circulants = np.array([[np.pad(row, (shift, count - 1 - shift)) for shift in range(count)] for row in rows])
    expected = (circulants.conj() @ omega(projection)) @ (data @ omega(projection))
    assert_same(block_correlations(rows, data, projection), expected)


@given(kept_bytes=st.sampled_from([0, 10**5, 10**9]), **sizes)
def test_every_other_sketch_is_right_whatever_is_kept(kept_bytes, length, count, dimension):
    projection, data = RandomProjection("sparse", length, dimension), rows_and_data(length, 2 * count)[1]
    sketcher = Sketcher(projection, count, 2, kept_bytes)
    for series in data, data[::-1]:
        expected = sliding_window_view(series, length)[::2] @ omega(projection)
        assert_same(np.concatenate(list(sketcher.sketches(series))).T, expected)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: RandomProjection("normal", 8, 4), "one of gaussian"),
        (lambda: RandomProjection("sparse", 8, 0), "positive"),
        (lambda: RandomProjection("sparse", 8, 4).project(np.ones(9)), "9 samples"),
        (lambda: sliding_correlations(np.ones((1, 8)), np.ones(7), RandomProjection("sparse", 8, 4)), "no shorter"),
        (lambda: jl_dimension(100, 1.5), "distortion"),
    ],
)
def test_bad_arguments_are_explained(call, cause):
    with pytest.raises(RpstreamError, match=cause):
        call()


def test_every_public_name_resolves():
    assert [getattr(rpstream, name).__name__ for name in rpstream.__all__] == rpstream.__all__
