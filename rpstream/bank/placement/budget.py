"""Add precessing and higher-mode templates where they gain the most volume, up to a budget of cores.

No budget covers these sources. In so thin a bank two random templates seldom overlap, so choosing among them gains
nothing, and the templates are plain draws of the sources that would be detected. Only their number in each cell is
chosen: a survey measures what the aligned bank loses there, and how fast a few templates win it back.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.cells import UNEXPECTED, Cell, slices_of_cells, worth_of_classes
from rpstream.bank.placement.comb import Comb
from rpstream.bank.placement.generic import near
from rpstream.bank.placement.region import Range
from rpstream.bank.placement.search_cost import search_cores, template_cores
from rpstream.bank.space import Space
from rpstream.bank.templates import MAX_BANK_ROWS, Bank
from rpstream.errors import InputError
from rpstream.model import Population
from rpstream.noise.psd import Psd

USED_SHARE = 0.75
"""Of the budget. The rest is for refreshes and loud signals."""

GROWTH = 2 / 3
"""n templates win back the share x / (1 + x) of a cell's loss, where x grows as this power of n."""

_LEAST_GAIN = 0.01  # Of a cell's volume. The templates for less would be too sparse to share rows of B.
_MOST_WON = 0.8  # of a cell's loss
_GAIN_STEPS = 100
_JUDGES, _PILOTS = 400, 1500  # sources and trial templates, in each cell
_ALIGNED_TRIES, _PILOT_TRIES = 48, 8
_REACH, _FARTHEST = 0.003, 0.5  # A source's template is within this × (chirp mass)^1.5 in ln(chirp mass), and this.


@dataclass(frozen=True)
class Survey:
    """Of one cell. A volume is the mean cube of the fitting factors, each taken as at most the minimal match."""

    loss: float  # the share of the volume that the aligned bank misses
    halving_count: float  # the templates that would win back half of it
    cores: float  # for each template

    def count_for(self, gains: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.halving_count * (gains / (self.loss - gains)) ** (1 / GROWTH)


@dataclass(frozen=True)
class Extended:
    bank: Bank
    gains: dict[str, float]  # For each class in the space, the volume that fitting factors foretell over the aligned.


def within_budget(
    aligned: Bank,
    space: Space,
    psd: Psd,
    population: Population,
    cores: float,
    minimal_match: float,
    seed: int,
    progress: Callable[[int], None] = lambda _: None,
    mapper: Callable[[Callable, Iterable], Iterator] = map,
) -> Extended:
    """The aligned rows, and after them as many others as `cores` can search in one detector.

    `progress` is told the number of cells that have been surveyed.
    """
    aligned = aligned.resolved(space.f_low)
    spare = spare_cores(search_cores(aligned), cores)
    slices = list(slices_of_cells(space, population, seed))
    jobs = ((number, own, near(aligned, *_judged(own[0]))) for number, own in enumerate(slices))
    surveys: list[Survey] = []
    for rows in mapper(_Surveyor(psd, minimal_match, seed), jobs):
        surveys += [Survey(*row) for row in rows]
        progress(len(surveys))

    cells, worth = [cell for own in slices for cell in own], worth_of_classes(population)
    shares = np.reshape([[cell.shares[kind] for kind in worth] for cell in cells], (-1, len(worth)))
    counts, gains = allot(surveys, shares @ list(worth.values()), spare)
    if len(aligned) + counts.sum() > MAX_BANK_ROWS:
        raise InputError(f"--cores-per-detector {cores:g}: that takes over {MAX_BANK_ROWS:,} templates; give fewer")
    rng = np.random.default_rng([seed, len(slices), 2])
    added = [cell.draw(count, cell.chirp_mass, rng) for cell, count in zip(cells, counts, strict=True) if count]

    kept = 1 - np.array([survey.loss for survey in surveys])
    ratios = {
        kind: float(1 + gains @ own / (kept @ own))
        for kind, own in zip(worth, shares.T, strict=True)
        if own.any() and kind != UNEXPECTED
    }
    return Extended(Bank.joined([aligned, *added]), ratios)


def spare_cores(needed: float, cores: float) -> float:
    """What a budget leaves, beside aligned templates that take `needed`."""
    if needed >= USED_SHARE * cores:
        raise InputError(
            f"--cores-per-detector {cores:g}: the aligned templates alone need at least {needed / USED_SHARE:.2g}; "
            "give more, or narrow the limits"
        )
    return USED_SHARE * cores - needed


def allot(surveys: list[Survey], worth: NDArray, cores: float) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Each cell's number of templates and its gain, for the highest sum of gain × `worth` that `cores` allow.

    A cell's gain rises in steps that get ever dearer. So the steps of all cells are taken by falling gain for a core.
    """
    gains, counts = np.zeros((2, len(surveys), _GAIN_STEPS + 1))
    for number, survey in enumerate(surveys):
        if _MOST_WON * survey.loss > _LEAST_GAIN and np.isfinite(survey.halving_count):
            gains[number, 1:] = np.linspace(_LEAST_GAIN, _MOST_WON * survey.loss, _GAIN_STEPS)
            counts[number] = survey.count_for(gains[number])
    costs = np.diff(counts) * np.reshape([survey.cores for survey in surveys], (-1, 1))
    returns = np.divide(np.diff(gains) * worth[:, None], costs, out=np.zeros_like(costs), where=costs > 0)
    order = np.argsort(-returns, axis=None, kind="stable")
    taken = order[np.cumsum(costs.ravel()[order]) <= cores]
    last = np.arange(len(surveys)), np.bincount(taken // _GAIN_STEPS, minlength=len(surveys))
    return counts[last].astype(np.intp), gains[last]


def _judged(cell: Cell) -> tuple[Range, float]:
    """The chirp mass of a cell's judges, and how far in its logarithm their templates may be.

    They share the middle one, so that few templates need be sampled.
    """
    middle = float(np.sqrt(np.prod(cell.chirp_mass)))
    return (middle, middle), min(_REACH * middle**1.5, _FARTHEST)


@dataclass(frozen=True)
class _Surveyor:
    psd: Psd
    minimal_match: float
    seed: int

    def __call__(self, job: tuple[int, list[Cell], Bank]) -> list[list[float]]:
        """The fields of a `Survey` for each cell of a numbered slice, which has these aligned templates."""
        number, cells, aligned = job
        rng, (middle, reach) = np.random.default_rng([self.seed, number, 2]), _judged(cells[0])
        whole = cells[0].chirp_mass
        narrowed = max(whole[0], middle[0] / np.exp(reach)), min(whole[1], middle[1] * np.exp(reach))
        # The trial templates stand for as many as would fill the cell so densely.
        filling = _PILOTS * max(1, np.log(whole[1] / whole[0]) / (2 * reach))
        judges = [cell.draw(_JUDGES, middle, rng) for cell in cells]
        comb = Comb(self.psd, judges[0][0])
        plain, surveys = comb.sampled(aligned), []
        for cell, sources in zip(cells, judges, strict=True):
            signals, pilots = comb.sampled(sources), cell.draw(_PILOTS, narrowed, rng)
            before = comb.best_matches(signals, plain, _ALIGNED_TRIES)[1]
            after = np.maximum(before, comb.best_matches(signals, comb.sampled(pilots), _PILOT_TRIES)[1])
            loss, left = self._loss(before), max(self._loss(after), (1 - _MOST_WON) * self._loss(before))
            halving_count = filling * (left / (loss - left)) ** (1 / GROWTH) if left < loss else np.inf
            surveys.append([loss, float(halving_count), float(template_cores(pilots).mean())])
        return surveys

    def _loss(self, fitting_factors: NDArray) -> float:
        return float(1 - np.mean(np.minimum(fitting_factors / self.minimal_match, 1) ** 3))
