"""The loops that screen leaders and followers and that confirm suspects, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_support import every_instruction_set, normal  # noqa: F401
from scipy.ndimage import maximum_filter1d

from rpstream.kernels.confirmation import FRACTION_UNIT, NODE_UNIT, PieceSpectra, PiecewiseGroups, confirm
from rpstream.kernels.reconstruction import CHISQ_LAGS, MARGIN, PHASES, SNR_RATE
from rpstream.kernels.screening import FOLLOWERS, Screen, find_suspects, follower_bytes, leader_bytes

SEEDS = st.integers(0, 2**32 - 1)
LEVEL, GATE, FAMILY = 3.2, 0.8, 2 * FOLLOWERS


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def scout(rng, rank, columns, leader_level=0.0):
    """A screen of three families, its rows' series, and each follower's SNR at four times their rate."""
    leaders = unit(normal(rng, 3, rank))
    followers = unit(np.repeat(leaders, FAMILY, axis=0) + 0.3 * unit(normal(rng, 3 * FAMILY, rank)))
    frequencies = np.arange(columns) * 512 / columns
    power = ((frequencies > 25) & (frequencies < 400)) / (1 + (frequencies / 90) ** 3)
    spectra = normal(rng, rank, columns) * np.sqrt(power / power.sum())
    screen = Screen(
        ranks=np.array([rank], np.int32),
        family_counts=np.array([3], np.int32),
        levels=np.array([[leader_level, LEVEL, GATE]], np.float32),
        block_counts=np.full(3, FAMILY // FOLLOWERS, np.int32),
        leaders=leader_bytes(leaders),
        followers=follower_bytes(followers),
    )
    series, fine = (np.fft.ifft(spectra, size, norm="forward") for size in (columns, 4 * columns))
    return screen, series.astype(np.complex64), np.abs(followers @ fine)


def screened(screen, series, gain=1.0):
    suspects, raised = find_suspects(screen, series, np.full(1, gain, np.float32), 10_000, 1)
    assert not raised
    return suspects


@given(SEEDS, st.sampled_from([4, 12, 64]), st.sampled_from([128, 512, 1024]), st.sampled_from([0, 1.2]))
def test_the_suspects_are_the_crests_above_the_level(seed, rank, columns, leader_level):
    screen, series, snr = scout(np.random.default_rng(seed), rank, columns, leader_level)
    suspects = screened(screen, series / 4, gain=4)
    assert len(np.unique(suspects[["follower", "column"]])) == len(suspects)
    for follower, column, height in suspects[(suspects["column"] >= 2) & (suspects["column"] < columns - 2)]:
        assert LEVEL * height == pytest.approx(snr[follower, 4 * column - 1 : 4 * column + 3].max(), abs=0.3)
    is_crest = (snr == maximum_filter1d(snr, 33, mode="wrap")) & (snr > LEVEL + 0.4)
    for follower, sample in np.argwhere(is_crest[:, :-4]):
        assert np.any((suspects["follower"] == follower) & (np.abs(suspects["column"] - sample / 4) <= 2))


def test_followers_are_only_looked_at_where_their_leader_has_a_hit():
    screen, series, _ = scout(np.random.default_rng(0), 12, 1024)
    assert len(screened(screen, series)) > 20
    assert len(screened(replace(screen, levels=np.array([[8, LEVEL, GATE]], np.float32)), series)) == 0


@pytest.mark.parametrize("most", [1, 7, 100])
def test_a_flood_leaves_the_highest_suspects(most):
    screen, series, _ = scout(np.random.default_rng(1), 12, 512)
    everything = np.sort(screened(screen, 30 * series)["height"])
    kept, raised = find_suspects(screen, 30 * series, np.ones(1, np.float32), 500, most)
    assert len(everything) > 1000 and raised == everything[-most]
    np.testing.assert_array_equal(np.sort(kept["height"]), everything[-most:])


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_a_series_that_is_not_finite_stays_in_bounds(value):
    screen, series, _ = scout(rng := np.random.default_rng(2), 4, 128)
    series[rng.random(series.shape) < 0.01] = value
    suspects = screened(screen, series, gain=2)
    assert len(suspects) and suspects["column"].max() < 128 and suspects["follower"].max() < 3 * FAMILY


@pytest.mark.parametrize("field", ["ranks", "family_counts", "levels", "block_counts", "leaders", "followers"])
def test_a_short_array_of_a_screen_is_refused(field):
    screen, series, _ = scout(np.random.default_rng(3), 4, 512)
    with pytest.raises(ValueError, match="wrong size"):
        screened(replace(screen, **{field: getattr(screen, field)[:-1]}), series)


def signal_in_pieces(rng, time, nodes):
    """One group of three templates in pieces of 16 and 2 seconds, and data that hold the last at `time`.

    Also gives the squared norm of that template.
    """
    pieces = np.array([[320, 480], [0, 0], [0, 0], [100, 1600], [0, 0]], np.int32)
    counts, ends = pieces.sum(axis=1, dtype=np.int32), np.array([-4096, 0, 0, 1280, 0], np.int32)
    seconds, piece_ends = (np.repeat(one, pieces[:, 1]) for one in (16 >> np.arange(5), ends))
    bins = np.concatenate([first + np.arange(count) for first, count in pieces])
    frequencies, stored = bins / seconds, bins + np.repeat(np.cumsum(counts) - counts, pieces[:, 1])

    places = np.log(frequencies / 20) / np.log(850 / 20) * (nodes - 1)
    rows = np.exp(1j * np.outer(rng.normal(size=4), np.arange(nodes)) * 8 / nodes)
    coefficients = unit(normal(rng, 3, 4))
    template = np.interp(places, np.arange(nodes), coefficients[2] @ rows)
    cycles, firsts = rng.integers(0, NODE_UNIT, len(bins)), np.clip(places.astype(int) - 1, 0, nodes - 4)
    groups = PiecewiseGroups(
        *(np.array([count], np.int32) for count in (4, 3, nodes)),
        coefficients=np.rint(32767 * coefficients.view(np.float32)).astype(np.int16),
        surrogates=np.rint(32767 * rows.reshape(4, -1, 16).transpose(1, 0, 2).ravel().view(float)).astype(np.int16),
        pieces=pieces,
        carrier=np.stack([np.full(len(bins), NODE_UNIT - 1), cycles], axis=1).astype(np.int16),
        places=(NODE_UNIT * firsts + np.rint(FRACTION_UNIT * (places - firsts))).astype(np.int32),
    )
    power = 1 / seconds / (1 + (frequencies / 90) ** 3)
    norm = power @ np.abs(template) ** 2
    turns = cycles / NODE_UNIT + frequencies * (time - piece_ends) / SNR_RATE
    data, values = 9j * template * power * np.exp(-2j * np.pi * turns) / norm**0.5, np.zeros((3, counts.sum()))
    values[:, stored] = data.real, data.imag, power
    return groups, PieceSpectra(counts, ends, values.astype(np.float32)), norm


def confirmed(groups, spectra, templates, times):
    suspects = np.array(templates, np.int32), np.array(times, np.int32)
    return confirm(groups, spectra, suspects, np.full(1, 2, np.float32), np.full(1, 17.5, np.float32), 1024)


@given(SEEDS, st.floats(MARGIN + 1, MARGIN + 1022), st.integers(-6, 6), st.sampled_from([160, 4000]))
def test_a_suspect_near_a_signal_gives_its_height_time_and_phase_once(seed, time, error, nodes):
    groups, spectra, norm = signal_in_pieces(np.random.default_rng(seed), time, nodes)
    (peak,), norms = confirmed(groups, spectra, [2, 2], [round(time) + error, round(time) + 6])
    assert (peak["template"], peak["position"] / PHASES) == pytest.approx((2, time), abs=0.04)
    assert (abs(peak["snr"]), norms[0]) == pytest.approx((18, norm), rel=3e-3)
    assert np.angle(peak["snr"]) == pytest.approx(np.pi / 2, abs=0.04)
    assert peak["chisq"] < 1 / len(CHISQ_LAGS)


@pytest.mark.parametrize("time", [MARGIN - 3, MARGIN + 1026])
def test_a_peak_outside_the_stride_is_left_to_its_own(time):
    groups, spectra, _ = signal_in_pieces(np.random.default_rng(0), time, 160)
    assert len(confirmed(groups, spectra, [2], [time])[0]) == 0


@pytest.mark.parametrize("field", list(PiecewiseGroups.__dataclass_fields__))
def test_a_short_table_is_refused_and_a_damaged_one_stays_in_bounds(field):
    groups, spectra, _ = signal_in_pieces(rng := np.random.default_rng(4), 500, 160)
    whole = getattr(groups, field)
    with pytest.raises(ValueError, match="wrong size"):
        confirmed(replace(groups, **{field: whole[:-1]}), spectra, [2], [500])
    damaged = replace(groups, **{field: np.frombuffer(rng.bytes(whole.nbytes), whole.dtype)})
    if field in ("coefficients", "surrogates", "carrier", "places"):
        assert len(confirmed(damaged, spectra, [2], [500])[0]) <= 1
    else:
        with pytest.raises(ValueError, match=r"out of range|wrong size"):
            confirmed(damaged, spectra, [2], [500])


@pytest.mark.parametrize(("templates", "times"), [([3], [500]), ([2, 1], [500, 500]), ([2], [-1])])
def test_suspects_that_are_out_of_range_or_order_are_refused(templates, times):
    groups, spectra, _ = signal_in_pieces(np.random.default_rng(5), 500, 160)
    with pytest.raises(ValueError, match=r"out of range|not sorted"):
        confirmed(groups, spectra, templates, times)
