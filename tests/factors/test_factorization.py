import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.waveform import get_fd_waveform
from support import CURVE, factors_of, json_lines, random_bank, rpstream
from testbed.drifting import reshaped

from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.factors.fitting import Usage, fit_factors
from rpstream.factors.nodes import NodeWeights, interpolation
from rpstream.factors.randomized import randomized_qb
from rpstream.io.banks import write_bank
from rpstream.io.banks.factor_file import read_factors
from rpstream.noise.conditioning import Conditioning
from rpstream.noise.whitening import WhiteningFilter


@given(st.integers(1, 80), st.integers(1, 80), st.floats(0.3, 0.95), st.sampled_from([1e-2, 1e-3, 1e-5]))
def test_qb_meets_its_tolerance_at_nearly_the_least_rank(rows, columns, decay, tolerance):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(rows, 160)).view(complex) * decay ** np.arange(80) @ rng.normal(size=(80, columns))
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    basis, projected = randomized_qb(matrix, tolerance=tolerance)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(len(projected)), atol=1e-9)
    assert np.linalg.norm(matrix - basis @ projected) ** 2 <= tolerance * rows
    left = np.cumsum(np.linalg.svd(matrix, compute_uv=False)[::-1] ** 2)
    assert len(projected) <= np.sum(left > tolerance * rows / 10) + 1


def test_rows_of_qb_are_pycbcs_waveforms_whatever_their_band():
    rng, bank = np.random.default_rng(0), random_bank(60, (2.7, 3.3), (2.6, 2.9), spin=0.1)
    factors = factors_of(
        Bank.of(bank.mass1, bank.mass2, bank.spin1z, bank.spin2z, rng.uniform(30, 34, 60)).resolved(20)
    )
    assert set(factors.bank.approximant) == {"TaylorF2", "IMRPhenomD"}
    frequencies = np.arange(29 * 32, 960 * 32) / 32
    losses = []
    for group in factors.groups:
        inside = (frequencies >= group.nodes[0]) & (frequencies <= group.nodes[-1])
        rows = (interpolation(group.nodes, frequencies) @ group.surrogates.T).T * group.tracks.carrier(frequencies)
        for row, rebuilt in zip(group.template_ids, group.coefficients @ rows * inside, strict=True):
            source = {name: column[row].item() for name, column in factors.bank.columns().items()}
            waveform = get_fd_waveform(delta_f=1 / 32, **source)[0]
            waveform.resize(960 * 32)
            exact, rebuilt = (one / np.sqrt(CURVE.at(frequencies)) for one in (waveform.numpy()[29 * 32 :], rebuilt))
            losses.append(1 - np.vdot(exact, rebuilt).real / np.linalg.norm(exact) / np.linalg.norm(rebuilt))
    assert len(losses) == 60
    assert np.mean(losses) < 1e-3
    assert np.max(losses) < 5e-3


def test_a_fit_reweights_where_it_can_and_factorizes_again_where_it_must(heavy):
    def fitted(psd):
        return fit_factors(heavy, WhiteningFilter(Conditioning(4096, 25), psd), Usage(1.0))

    assert fitted(reshaped(CURVE, lambda f: 3 + 0 * f)).refactorized == 0
    high_band = reshaped(CURVE, lambda f: np.interp(f, [150, 250], [1e3, 1]))
    fit, weights = fitted(high_band), NodeWeights(high_band, 960)
    assert fit.refactorized > 0
    assert max(group.loss_bound_for(weights.at(group.nodes)) for group in heavy.groups) > 1e-3
    assert max(group.loss_bound_for(weights.at(group.nodes)) for group in fit.factors.groups) <= 1e-3


def test_the_factor_file_holds_everything_and_refuses_a_later_version(heavy, heavy_file, tmp_path):
    loaded = read_factors(heavy_file)
    np.testing.assert_equal(vars(loaded.bank), vars(heavy.bank))
    np.testing.assert_equal(loaded.psd.values, heavy.psd.values)
    assert loaded.recipe == heavy.recipe
    for ours, original in zip(loaded.groups, heavy.groups, strict=True):
        np.testing.assert_equal(vars(ours) | {"tracks": None}, vars(original) | {"tracks": None})
        np.testing.assert_equal(ours.tracks.cycles(ours.nodes), original.tracks.cycles(original.nodes))
    (later := tmp_path / "later.h5").write_bytes(heavy_file.read_bytes())
    with h5py.File(later, "r+") as file:
        file.attrs["version"] = 3
    with pytest.raises(InputError, match="version 3"):
        read_factors(later)


def test_the_command_is_repeatable_on_any_number_of_workers_and_obeys_a_rank(heavy, tmp_path):
    write_bank(bank := tmp_path / "bank.hdf", heavy.bank, {})

    def factorize(name, *flags):
        printed = rpstream("factorize", bank, "--psd", "aLIGOZeroDetHighPower", "-o", tmp_path / name, "--json", *flags)
        return json_lines(printed.stdout)[0], (tmp_path / name).read_bytes()

    (result, contents) = factorize("one.h5", "--workers", 1)
    assert (result, contents) == factorize("two.h5", "--workers", 2)
    assert result["templates"] == 300
    assert result["measured_loss"] < result["loss_bound"] <= 1e-3
    fixed, _ = factorize("fixed.h5", "--rank", 20, "--whole-bank")
    assert (fixed["rank"], fixed["groups"]) == (20, 1)
    assert fixed["loss_bound"] > result["loss_bound"]
