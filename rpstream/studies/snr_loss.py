"""The SNR that injections lose to a whole-bank QB, against the bound of Eq. 3 (the Letter's Fig. S3)."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.templates import Bank
from rpstream.factors.randomized import loss_bound, randomized_qb
from rpstream.noise.conditioning import RATE
from rpstream.studies.banks import FIG_S3_BANK, QUICK_BANK, Setup, analytic, design_matrix
from rpstream.studies.results import Result

SNR = 8


def run(setup: Setup) -> Result:
    bank, blocks = setup.templates(FIG_S3_BANK if setup.full else QUICK_BANK)
    rank, count = (200, 500) if setup.full else (70, 50)
    matrix, rng = np.asarray(blocks), np.random.default_rng([setup.seed, 1])
    coefficients, surrogates = randomized_qb(matrix, rank=rank, seed=setup.seed)
    bound = loss_bound(surrogates, len(matrix))
    exact, rebuilt = _filters(matrix), _filters(coefficients @ surrogates)
    signals = np.asarray(design_matrix(_sources(bank, count, rng), matrix.shape[1] // RATE))[::2]
    losses, best = np.empty(count), np.empty(count)
    for number, signal in enumerate(signals):
        data = fft.rfft(SNR * signal + rng.standard_normal(len(signal), np.float32))[:-1]
        direct = _peaks(exact, data)
        each = 1 - _peaks(rebuilt, data) / direct
        losses[number], best[number] = each.mean(), each[direct.argmax()]

    result = Result(f"{count} injections at SNR {SNR}; {len(bank)} templates at rank {len(surrogates)}")
    result.add("loss bound", bound, papers="2e-4")
    for name, values, papers in ("mean loss over the bank", losses, "2e-4"), ("loss in the best template", best, ""):
        result.add(name, values.mean(), papers=papers)
        result.add(f"{name}: standard error", values.std(ddof=1) / np.sqrt(count))
    (axes,) = result.panels(("loss of peak SNR, averaged over the bank", "injections"))
    axes.hist(losses, 30, color="silver")
    axes.axvline(losses.mean(), color="red", label="mean")
    axes.axvline(bound, color="black", linestyle=":", label="bound")
    return result


def _sources(bank: Bank, count: int, rng: np.random.Generator) -> Bank:
    """Masses uniform over the bank's range, but no longer than its longest template."""
    masses = (rng.uniform(mass.min(), mass.max(), 100 * count) for mass in (bank.mass1, bank.mass2))
    drawn = Bank.of(*masses).resolved(float(bank.f_lower.max()))
    return drawn[np.argsort(drawn.chirp_mass < bank.chirp_mass.min(), kind="stable")[:count]]


def _filters(rows: NDArray) -> NDArray[np.complex64]:
    return fft.fft(analytic(rows))[:, : rows.shape[1] // 2].conj()


def _peaks(filters: NDArray[np.complex64], data: NDArray[np.complex64]) -> NDArray[np.float64]:
    """Of each template's circular correlation, up to a common factor."""
    return np.abs(fft.ifft(filters * data, overwrite_x=True)).max(axis=1).astype(float)
