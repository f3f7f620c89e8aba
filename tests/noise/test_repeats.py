"""Strain that comes again is found, and nothing else is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream.noise.repeats import REPEATED, Repeats


def flagged(strain, rate=2048, piece=1.0):
    """For each sample, whether it was taken for a repeat."""
    repeats, step, parts = Repeats(), round(piece * rate), []
    for first in range(0, len(strain), step):
        parts += repeats.classify(strain[first : first + step], first * 2048 // rate, rate)
    np.testing.assert_array_equal(np.concatenate([samples for _, samples in parts]), strain)
    return np.concatenate([np.full(len(samples), span.label == REPEATED) for span, samples in parts])


def white(samples, seed=0):
    return 1e-21 * np.random.default_rng(seed).normal(size=samples)


@given(
    st.sampled_from([1024, 2048, 16384]),
    st.sampled_from([1 / 16, 1, 16]),
    st.sampled_from([np.float32, np.float64]),
    st.floats(0, 3),
    st.floats(7, 11),
    st.floats(0.5, 3),
)
def test_a_copy_is_found_at_any_offset_and_the_original_is_kept(rate, piece, stored, source, target, seconds):
    source, target, length = (round(one * rate) for one in (source, target, seconds))
    strain = white(16 * rate, source).astype(stored).astype(float)
    strain[target : target + length] = strain[source : source + length]
    found, margin = flagged(strain, rate, piece), rate // 4 + 16
    # A piece that is over before the copy's first anchor cannot be called back.
    assert found[target + margin * (piece < 16) : target + length].all()
    assert not found[: target - margin].any() and not found[target + length + margin :].any()


@pytest.mark.parametrize("period", [2, 3, 16, 100, 777, 2048])
def test_a_frozen_buffer_of_any_length_is_found(period):
    strain = np.concatenate([white(4096), np.resize(white(period, 1), 8 * 2048), white(4096, 2)])
    found = flagged(strain)
    assert found[4096 + period + 1024 : -4096 - 512].all() and not found[:3500].any() and not found[-3500:].any()


def test_a_loop_of_an_hour_is_found_and_the_hour_itself_is_clean():
    hour = white(3600 * 1024)
    found = flagged(np.concatenate([hour, hour[: 64 * 1024]]), 1024, 16)
    assert found[len(hour) :].all() and not found[: len(hour)].any()


def test_coarsely_rounded_noise_and_runs_of_zeros_are_no_repeat():
    strain = np.round(white(64 * 2048) / 5e-22) * 5e-22
    strain[4096:8192] = strain[20480:24576] = 0
    assert not flagged(strain).any()
