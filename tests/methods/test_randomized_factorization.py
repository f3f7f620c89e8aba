import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.waveform import get_fd_waveform
from scipy import linalg
from support import CURVE, json_lines, random_bank
from support import rpstream as command

from rpstream import (
    RandomProjection,
    RpstreamError,
    bilateral_svd,
    loss_bound,
    projected_svd,
    randomized_qb,
    svd_from_qb,
    template_matrix,
)
from rpstream.factors import blocks, factorize
from rpstream.factors.model import Recipe
from rpstream.factors.real_form import real_matrix
from rpstream.factors.verification import measured_loss
from rpstream.io.banks import write_bank
from rpstream.io.results.job_cache import JobCache
from rpstream.pipeline.workers import local_workers

BANK = random_bank(60, (10, 20), (10, 20), f_low=30)
VALUES = 0.7 ** np.arange(40)


def with_known_values(dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    parts = [rng.normal(size=(size, 40, 2)) for size in (60, 90)]
    left, right = (linalg.orth(part @ [1, 1j] if dtype is complex else part[..., 0]) for part in parts)
    return (left * VALUES @ right.T).astype(dtype)


@given(st.sampled_from([np.float32, float, complex]), st.floats(-5, -1), st.integers(0, 99))
def test_a_tolerance_is_met_at_nearly_the_least_rank(dtype, exponent, seed):
    matrix, energy = with_known_values(dtype, seed), np.sum(VALUES**2)
    coefficients, surrogates = randomized_qb(matrix, tolerance=10**exponent, seed=seed)
    loss = np.linalg.norm(matrix - coefficients @ surrogates) ** 2 / energy
    assert loss <= 10**exponent + 1e-6
    assert loss_bound(surrogates, energy) == pytest.approx(loss, abs=1e-6)
    assert len(surrogates) <= np.log(10**exponent) / np.log(0.49) + 3
    np.testing.assert_allclose(coefficients.conj().T @ coefficients, np.eye(len(surrogates)), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_the_svd_is_recovered(dtype):
    matrix = with_known_values(dtype)
    for left, values, right in svd_from_qb(*randomized_qb(matrix, rank=25)), bilateral_svd(matrix, 25):
        np.testing.assert_allclose(values[:12], VALUES[:12], rtol=1e-3)
        np.testing.assert_allclose(right @ right.conj().T, np.eye(25), atol=2e-3)
        assert np.linalg.norm(left * values @ right - matrix) < 5 * VALUES[25]


def test_oversampling_and_power_iterations_each_help():
    def error(oversampling, power_iterations):
        options = {"oversampling": oversampling, "power_iterations": power_iterations}
        return loss_bound(randomized_qb(with_known_values(), rank=8, **options)[1], np.sum(VALUES**2))

    assert error(0, 0) > 1.5 * max(error(6, 0), error(0, 1))
    assert error(6, 1) == pytest.approx(0.49**8, rel=1e-3)


def test_the_projected_bank_keeps_the_spectrum_roughly():
    values = projected_svd(with_known_values(), RandomProjection("gaussian", 90, 4000))[1]
    np.testing.assert_allclose(values[:20], VALUES[:20], rtol=0.05)


def test_the_real_form_holds_pycbcs_quadratures(tmp_path):
    write_bank(tmp_path / "bank.hdf", BANK[:3], {})
    matrix = np.asarray(template_matrix(tmp_path / "bank.hdf", duration=4))
    source = {name: column[2].item() for name, column in BANK.columns().items()}
    waveform = get_fd_waveform(delta_f=0.25, f_final=1024, **source)[0].numpy()[:4097]
    whitened = waveform / np.sqrt(CURVE.at(np.arange(4097) / 4))
    expected = np.roll([np.fft.irfft(whitened), np.fft.irfft(-1j * whitened)], -256, axis=1)
    np.testing.assert_allclose(matrix[4:] @ expected.T / np.linalg.norm(expected[0]), np.eye(2), atol=1e-3)


def test_a_streamed_matrix_gives_the_same_factors_without_being_held(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2**18)
    streamed = real_matrix(BANK, CURVE, 8)
    whole = np.asarray(streamed)
    tracemalloc.start()
    found = randomized_qb(streamed, rank=4, oversampling=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole.nbytes / 2
    np.testing.assert_allclose(np.matmul(*found), np.matmul(*randomized_qb(whole, rank=4, oversampling=2)), atol=1e-4)
    np.testing.assert_allclose(bilateral_svd(streamed, 20)[1], bilateral_svd(whole, 20)[1], rtol=1e-3)


@pytest.mark.parametrize(("recipe", "workers"), [({"rank": 40}, 2), ({"tolerance": 1e-3}, 1)])
def test_a_large_whole_bank_goes_through_the_mapper_in_blocks(monkeypatch, recipe, workers):
    recipe, jobs = Recipe(whole_bank=True, **recipe), []
    (held,) = factorize.factorize(BANK, CURVE, recipe)
    monkeypatch.setattr(factorize, "LARGEST_MATRIX", 0)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 16 * 20 * len(held.nodes))
    with local_workers(workers, JobCache(None)) as pool:
        mapper = pool.map

        def counting(function, work):
            jobs.append(len(work := list(work)))
            return mapper(function, work)

        (streamed,) = factorize.factorize(BANK, CURVE, recipe, counting)
    assert set(jobs[1:]) == {3}
    assert (streamed.rank, streamed.loss_bound) == (held.rank, pytest.approx(held.loss_bound, rel=0.05))
    np.testing.assert_allclose(streamed.power, held.power, rtol=1e-5)
    assert measured_loss(streamed, 7, BANK, CURVE, 960) < streamed.worst_loss + 1e-4


def test_the_letters_bank_at_rank_200(data, tmp_path):
    bank = data / "benchmark" / "bbh.hdf"
    flags = "--psd", "aLIGOZeroDetHighPower", "--whole-bank", "--rank", 200, "--json"
    (result,) = json_lines(command("factorize", bank, *flags, "-o", tmp_path / "factors.h5").stdout)
    assert result["rank"] == 200 and result["measured_loss"] < result["loss_bound"] <= 3e-4
    matrix = np.asarray(template_matrix(bank))
    coefficients, surrogates = randomized_qb(matrix, rank=200)
    assert loss_bound(surrogates, len(matrix)) <= 3e-4
    np.testing.assert_allclose(svd_from_qb(coefficients, surrogates)[1][:100], linalg.svdvals(matrix)[:100], rtol=1e-3)


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (np.eye(4), {}, "either a rank"),
        (np.eye(4), {"rank": 2, "tolerance": 0.1}, "either a rank"),
        (np.eye(4), {"rank": 0}, "positive"),
        (np.ones(4), {"rank": 1}, "rows and columns"),
        (np.full((4, 4), np.nan), {"rank": 1}, "not finite"),
    ],
)
def test_bad_arguments_are_explained(matrix, options, cause):
    with pytest.raises(RpstreamError, match=cause):
        randomized_qb(matrix, **options)
