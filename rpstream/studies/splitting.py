"""How many more basis vectors a split bank needs (the Letter's Fig. 1), and what each way costs online."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from rpstream.factors.grouping import online_cost
from rpstream.studies.banks import FIG_2_BANK, QUICK_BANK, Setup
from rpstream.studies.results import Result

LOSSES = np.logspace(-5, -1, 17)
_USUAL = 8  # the place of 1e-3


def run(setup: Setup) -> Result:
    bank, blocks = setup.templates(FIG_2_BANK._replace(templates=4209) if setup.full else QUICK_BANK)
    matrix, part = np.asarray(blocks), 500 if setup.full else 25
    gram = matrix @ matrix.T
    result = Result(f"Splitting a bank by chirp mass into sub-banks of {part}")
    growth, costs = result.panels(
        ("mean loss", "β = basis vectors, split / whole"), ("mean loss", "cost, split / whole")
    )
    for size in sorted({-(-len(bank) // divisor) for divisor in (4, 2, 1)}):
        whole = _ranks(gram, 0, size)
        pieces = [(first, min(first + part, size)) for first in range(0, size, part)]
        split = [_ranks(gram, *piece) for piece in pieces]
        beta = np.sum(split, axis=0) / whole
        sizes = np.array([stop - first for first, stop in pieces])
        split_cost = sum(_cost(count, ranks) for count, ranks in zip(sizes, split, strict=True))
        cost = split_cost / _cost(size, whole)
        result.add(f"{size} templates: β at a loss of 0.1", beta[-1], papers="about 2 for 4209")
        result.add(f"{size} templates: β at a loss of 0.001", beta[_USUAL], papers="3 to 4 for moderate banks")
        result.add(f"{size} templates: reconstruction flops, split / whole", (sizes @ split / size / whole)[_USUAL])
        result.add(f"{size} templates: modelled online cost, split / whole", cost[_USUAL], papers="dearer when split")
        growth.semilogx(LOSSES, beta, label=f"{size} templates")
        costs.semilogx(LOSSES, cost, label=f"{size} templates")
    return result


def _ranks(gram: NDArray, first: int, stop: int) -> NDArray[np.int64]:
    """The least ℓ at which Eq. 3 gives each of LOSSES, for a run of templates."""
    rows = slice(2 * first, 2 * stop)
    energies = np.maximum(linalg.eigvalsh(gram[rows, rows].astype(float)), 0)
    return len(energies) - np.searchsorted(np.cumsum(energies) / energies.sum(), LOSSES, side="right")


def _cost(templates: int, ranks: NDArray) -> NDArray[np.float64]:
    """By the model that chooses the search's groups, whose ranks are complex."""
    return np.array([online_cost(templates, rank / 2) for rank in ranks])
