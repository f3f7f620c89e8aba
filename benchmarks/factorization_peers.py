"""Time and memory of the whole-bank factorization, alone at the Letter's size and beside other SVDs.

python benchmarks/factorization_peers.py [--small]
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from testbed.harness import machine
from threadpoolctl import threadpool_limits

from rpstream import loss_bound, randomized_qb, svd_from_qb
from rpstream.studies.banks import FIG_2_BANK, FIG_S3_BANK, QUICK_BANK, BankSize, Setup

ACCURACY = 1e-3
"""Of the leading half of the singular values, relative to LAPACK's."""

OVERSAMPLING = 10


def streamed(size: BankSize, rank: int) -> None:
    """It runs first, as a process's peak memory never falls."""
    matrix = Setup().templates(size)[1]
    began = time.process_time()
    coefficients, surrogates = randomized_qb(matrix, rank=rank)
    svd_from_qb(coefficients, surrogates)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    rows, columns = matrix.shape
    print(f"{rows} x {columns} streamed at rank {rank}, waveforms included: {seconds:.1f} s")
    print(f"  peak memory {peak / 1e9:.2f} GB (H is {4 * rows * columns / 1e9:.2f} GB)")
    print(f"  loss bound {loss_bound(surrogates, rows):.1e}")


def beside_peers(size: BankSize, rank: int) -> None:
    """Each returns U, σ and V of the same matrix in memory, with the fewest power iterations that are enough."""
    matrix = np.asarray(Setup().templates(size)[1])
    print(f"{matrix.shape[0]} x {matrix.shape[1]} in memory at rank {rank}, leading {rank // 2} values to {ACCURACY}")
    # LAPACK is quicker on the tall transpose, so it is given that.
    seconds, exact = timed(lambda: linalg.svd(matrix.T, full_matrices=False, check_finite=False))
    print(f"  scipy.linalg.svd: {seconds:.2f} s")

    def ours(iterations: int) -> tuple:
        return svd_from_qb(*randomized_qb(matrix, rank=rank, oversampling=OVERSAMPLING, power_iterations=iterations))

    methods: dict[str, Callable] = {"rpstream": ours}
    try:
        from sklearn.utils.extmath import randomized_svd
    except ImportError:
        print("  scikit-learn is not installed")
    else:

        def theirs(transpose: bool, iterations: int) -> tuple:
            options = {"n_oversamples": OVERSAMPLING, "n_iter": iterations, "transpose": transpose, "random_state": 0}
            return randomized_svd(matrix, rank, **options)

        methods |= {f"scikit-learn, transpose={choice}": partial(theirs, choice) for choice in (True, False)}
    for name, method in methods.items():
        for iterations in range(8):
            seconds, values = timed(partial(method, iterations))
            if (error := np.abs(values[: rank // 2] / exact[: rank // 2] - 1).max()) <= ACCURACY:
                break
        print(f"  {name}: {seconds:.2f} s, error {error:.1e}, {iterations} power iterations")


def timed(svd: Callable[[], tuple]) -> tuple[float, NDArray]:
    """The least processor time of three runs, and the singular values."""
    times = []
    for _ in range(3):
        began = time.process_time()
        values = svd()[1]
        times.append(time.process_time() - began)
    return min(times), values


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a trial that takes seconds")
    small = parser.parse_args().small
    print(machine())
    with threadpool_limits(1):
        streamed(FIG_S3_BANK if small else FIG_2_BANK, 200)
        beside_peers(*((QUICK_BANK, 70) if small else (FIG_S3_BANK, 200)))
