"""QB and correlation in k dimensions together (the preprint's Fig. 3), without noise and with it."""

import numpy as np
from scipy import signal

from rpstream.factors.projection import RandomProjection, block_correlations
from rpstream.factors.randomized import randomized_qb
from rpstream.noise.conditioning import RATE
from rpstream.studies.banks import QUICK_BANK, BankSize, Setup, analytic, design_matrix
from rpstream.studies.results import Result

# The preprint's Ns, and its ratio of rank to rows. At its rank of 8000, Ω and B alone would take 14 GB.
FULL_BANK = BankSize(250, (8.3, 8.5), (1.69, 1.71), 108, 15.0)
SNR = 10


def run(setup: Setup) -> Result:
    bank, blocks = setup.templates(FULL_BANK if setup.full else QUICK_BANK)
    length, chosen = blocks.shape[1], len(bank) // 2
    coefficients, surrogates = randomized_qb(np.asarray(blocks), rank=len(bank), seed=setup.seed)
    exact = analytic(np.asarray(design_matrix(bank[chosen], length // RATE)))[0]
    # Only one template is shown, and Q commutes with the correlation, so its rows are mixed first.
    rebuilt = analytic(coefficients[2 * chosen : 2 * chosen + 2] @ surrogates)
    margin = RATE // 2
    clean = SNR * np.pad(exact.real, margin)
    noise = np.random.default_rng([setup.seed, 1]).standard_normal(len(clean))
    projection = RandomProjection("gaussian", len(clean), round(length * 25_000 / 221_184), setup.seed)
    direct, direct_noise = (signal.correlate(data, exact, "valid") for data in (clean, noise))
    both, both_noise = (block_correlations(rebuilt, data, projection)[0] for data in (clean, noise))

    result = Result(f"ℓ = {len(surrogates)} of {2 * len(bank)} rows, and k = {projection.dimension} of Ns = {length}")
    peak, spread = abs(both[margin]), np.std(both_noise) / np.sqrt(2)
    result.add("peak error from QB alone", abs(1 - abs(np.vdot(rebuilt, exact.real))))
    result.add("peak error from both, no noise", abs(1 - peak / SNR), np.sqrt(2 / projection.dimension), "4e-3")
    result.add("standard deviation of the noise", spread, 1 / projection.snr_kept)
    result.add(f"what an SNR of {SNR} becomes", peak / spread, SNR * projection.snr_kept)
    times = np.arange(-margin, margin + 1) / RATE
    panels = result.panels(("time (s)", "|ρ| without noise"), ("time (s)", "|ρ| in noise"))
    for axes, noisy in zip(panels, (0, 1), strict=True):
        axes.plot(times, np.abs(both + noisy * both_noise), linewidth=0.5, label="QB, in k dimensions")
        axes.plot(times, np.abs(direct + noisy * direct_noise), "k", linewidth=0.8, label="direct")
    return result
