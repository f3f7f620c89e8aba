"""What a projection keeps: norms, distances and inner products (thesis, Table 3.2), and matches (4.4)."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from rpstream.factors.projection import KINDS, RandomProjection
from rpstream.studies.banks import QUICK_BANK, BankSize, Setup, analytic
from rpstream.studies.results import Result

# The errors of norm, distance and inner product, by k.
THESIS = {
    "gaussian": {15_000: (5, 6, 8), 10_000: (7, 7, 10), 5000: (10, 10, 14), 2000: (15, 15, 22)},
    "sparse": {15_000: (5, 5, 8), 10_000: (6, 7, 9), 5000: (9, 10, 13), 2000: (15, 15, 22)},
}
"""In thousandths."""

# The thesis starts at 10 Hz, but the errors depend on k and not on the templates' length.
FULL_BANK = BankSize(500, (8.3, 9), (2, 2.2), 16)


def run(setup: Setup) -> Result:
    result = Result("Errors of random projections")
    vectors, matches = result.panels(("k", "rms error of inner products"), ("match", "match in k dimensions"))
    _random_vectors(setup, result, vectors)
    _templates(setup, result, matches)
    return result


def _random_vectors(setup: Setup, result: Result, axes: Axes) -> None:
    count, length, dimensions = (1000, 20_000, [*THESIS["gaussian"]]) if setup.full else (200, 4000, [2000, 500])
    vectors = np.random.default_rng([setup.seed, 1]).uniform(-1, 1, (count, length))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    norms, distances, products = _geometry(vectors)
    for kind in KINDS:
        plotted = []
        for dimension in dimensions:
            after = _geometry(RandomProjection(kind, length, dimension, setup.seed).project(vectors))
            errors = {
                "norm": (after[0] / norms - 1, 2),
                "distance": (after[1] / distances - 1, 2),
                "inner product": (after[2] - products, 1),
            }
            theirs = THESIS.get(kind, {}).get(dimension, (0, 0, 0))
            for (name, (error, factor)), paper in zip(errors.items(), theirs, strict=True):
                expected, papers = (factor * dimension) ** -0.5, f"{paper / 1000:.3f}" if paper else ""
                result.add(f"{kind}, k = {dimension}: {name}", np.sqrt(np.mean(error**2)), expected, papers)
            plotted.append(result.rows[-1].measured)
        axes.loglog(dimensions, plotted, "o", fillstyle="none", label=kind)
    axes.loglog(dimensions, np.power(dimensions, -0.5), "k:", label="1 / √k")


def _geometry(vectors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    gram = vectors @ vectors.T
    squares, (first, second) = np.diag(gram), np.triu_indices(len(gram), 1)
    return np.sqrt(squares), np.sqrt(squares[first] + squares[second] - 2 * gram[first, second]), gram[first, second]


def _templates(setup: Setup, result: Result, axes: Axes) -> None:
    """Matches are maximized over phase, with the mergers aligned."""
    matrix = np.asarray(setup.templates(FULL_BANK if setup.full else QUICK_BANK)[1])
    dimension = 20_000 if setup.full else 2000
    projected = RandomProjection("gaussian", matrix.shape[1], dimension, setup.seed).project(matrix)
    before, after = (np.abs(analytic(rows) @ rows[::2].T) for rows in (matrix, projected))
    pairs = np.triu_indices(len(before))
    exact, kept = before[pairs], after[pairs]
    relative, name = kept / exact - 1, f"templates, k = {dimension}"
    result.add(f"{name}: mean error of a template's own SNR", np.abs(np.diag(after) - 1).mean(), papers="0.002")
    result.add(f"{name}: rms error of a match", np.sqrt(np.mean((kept - exact) ** 2)), dimension**-0.5)
    result.add(f"{name}: relative error of matches over 0.1", relative[exact > 0.1].std(), papers="0.039, all pairs")
    result.add(f"{name}: share of pairs off by over 10%", np.mean(np.abs(relative) > 0.1), papers="24302 pairs")
    step = -(-len(exact) // 20_000)
    axes.plot(exact[::step], kept[::step], ".", markersize=1, label=f"pairs of {name}")
