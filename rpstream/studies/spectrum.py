"""Singular values, randomized against exact (the Letter's Fig. 2; thesis, Fig. 5.3)."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rpstream.factors.projection import RandomProjection
from rpstream.factors.randomized import randomized_qb, svd_from_qb
from rpstream.factors.variants import bilateral_svd, projected_svd
from rpstream.studies.banks import FIG_2_BANK, QUICK_BANK, Setup
from rpstream.studies.results import Result


def run(setup: Setup) -> Result:
    matrix = np.asarray(setup.templates(FIG_2_BANK if setup.full else QUICK_BANK)[1])
    exact = linalg.svdvals(matrix, check_finite=False)
    result = Result(f"Singular values of H, {matrix.shape[0]} × {matrix.shape[1]}")
    spectra, errors = result.panels(("index", "σ / σ₁"), ("index", "relative error"))
    spectra.semilogy(exact / exact[0], "k", label="LAPACK")

    def compare(name: str, values: NDArray, rank: int, papers: str = "") -> None:
        error = np.abs(values[:rank] / exact[:rank] - 1)
        result.add(f"{name}: worst error of the leading {rank // 2}", error[: rank // 2].max(), papers=papers)
        spectra.semilogy(values[:rank] / exact[0], linewidth=0.8)
        errors.semilogy(error, linewidth=0.8, label=name)

    ranks = [rank for rank in ((200, 4000) if setup.full else (30, 80)) if rank <= len(exact)] or [len(exact)]
    for rank in ranks:
        plain = randomized_qb(matrix, rank=rank, oversampling=0, power_iterations=0, seed=setup.seed)
        compare(f"ℓ = {rank}, as in the Letter", svd_from_qb(*plain)[1], rank, "close agreement")
        compare(f"ℓ = {rank}, default", svd_from_qb(*randomized_qb(matrix, rank=rank, seed=setup.seed))[1], rank)
    compare(f"ℓ = {rank}, bilateral", bilateral_svd(matrix, rank, seed=setup.seed)[1], rank)
    dimension = 5000 if setup.full else 2000
    projection = RandomProjection("gaussian", matrix.shape[1], dimension, setup.seed)
    compare(f"SVD of HΩ, k = {dimension}", projected_svd(matrix, projection)[1], rank, "close agreement")
    spectra.set_ylim(1e-5, 2)
    return result
