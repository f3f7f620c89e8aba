"""Add precessing or higher-mode templates where a bank of aligned ones falls short."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.comb import Comb, Samples, likeliest, peaks
from rpstream.bank.placement.harmonics import Harmonics, turned
from rpstream.bank.placement.region import Range, Region, regions
from rpstream.bank.placement.slices import slices
from rpstream.bank.sources import made_generic
from rpstream.bank.space import Space
from rpstream.bank.templates import MAX_BANK_ROWS, Bank
from rpstream.bank.waveforms import FIRST_MODE_LENGTH, starting_frequencies
from rpstream.errors import InputError
from rpstream.noise.psd import Psd

_OF_BINARIES, _OF_ORIENTATIONS = 0.8, 0.7
"""Shares of the bank's mismatch: how far apart binaries are at first, and what their few orientations may lose."""

_SLICE_SECONDS = 0.5
_RATIO_STEP = 1.6  # Precession and higher modes grow with the mass ratio, so each such range is judged by itself.
_JUDGES, _MARGIN = 600, 0.95  # So many sources must have a median mismatch within this share of the bank's.
_COMPARED, _TRIES = 4, 6  # the leading harmonics of two binaries, and the likeliest binaries
_FEWEST_NEW, _LEAST_APART = 0.2, 1e-4  # When a smaller share of binaries is new, they go closer, down to this.
_REACH = 0.025  # Aligned templates count this far outside a region, in ln(chirp mass) for each solar mass of it, ...
_FARTHEST = 0.7  # ... up to this.


def with_generic_templates(
    aligned: Bank,
    space: Space,
    psd: Psd,
    minimal_match: float,
    seed: int,
    progress: Callable[[int], None] = lambda _: None,
    mapper: Callable[[Callable, Iterable], Iterator] = map,
) -> Bank:
    """The aligned rows, and after them enough others that the median source of each region reaches `minimal_match`."""
    parts = [aligned := aligned.resolved(space.f_low)]
    jobs = (
        (number, region, near(aligned, region.chirp_mass, min(_REACH * region.chirp_mass[1], _FARTHEST)))
        for number, region in enumerate(_regions(space))
    )
    for columns in mapper(_Placer(space, psd, minimal_match, seed), jobs):
        parts.append(Bank.of(**columns, approximant=str(space.generic_model)))
        if sum(map(len, parts)) > MAX_BANK_ROWS:
            raise InputError(
                f"over {MAX_BANK_ROWS:,} templates are needed; narrow --chirp-mass, or lower --minimal-match"
            )
        progress(sum(map(len, parts)))
    return Bank.joined(parts)


def ratio_ranges(space: Space) -> list[Range]:
    highest = min(space.max_ratio, max(space.mass1[1] / space.mass2[0], space.mass2[1] / space.mass1[0]))
    return list(pairwise(geometric_edges(space.min_ratio, highest, _RATIO_STEP).tolist()))


def geometric_edges(lowest: float, highest: float, widest: float) -> NDArray[np.float64]:
    """Of the fewest ranges that each span the same factor, of at most `widest`."""
    steps = max(1, int(np.ceil(np.log(highest / lowest) / np.log(widest))))
    return np.geomspace(lowest, highest, steps + 1)


def near(aligned: Bank, chirp_masses: Range, reach: float) -> Bank:
    """The templates that lie at most `reach` outside a range in ln(chirp mass), or else the nearest."""
    masses = aligned.chirp_mass
    outside = np.maximum(chirp_masses[0] / masses, masses / chirp_masses[1])
    return aligned[outside <= max(np.exp(reach), outside.min())]


def common_start(binaries: Bank, space: Space) -> float:
    """The lowest frequency from which none of them outlasts the space's duration, with its modes."""
    longest = space.max_duration / (FIRST_MODE_LENGTH if space.higher_modes else 1)
    return float(starting_frequencies(binaries, space.f_low, longest).max())


def _regions(space: Space) -> Iterator[Region]:
    for chirp_masses, ratios in product(slices(space, _SLICE_SECONDS), ratio_ranges(space)):
        yield from filter(None, (region.within(*chirp_masses) for region in regions(space, ratios)))


@dataclass(frozen=True)
class _Placer:
    space: Space
    psd: Psd
    minimal_match: float
    seed: int

    def __call__(self, job: tuple[int, Region, Bank]) -> dict[str, NDArray]:
        """The numeric columns of the templates that a numbered region needs, beside the aligned ones."""
        number, region, aligned = job
        rng, mismatch = np.random.default_rng([self.seed, number, 1]), 1 - self.minimal_match
        f_lower = common_start(region.independent(100, rng), self.space)

        def draw(count: int) -> Bank:
            return made_generic(
                replace(region.independent(count, rng), f_lower=np.full(count, f_lower)), self.space, rng
            )

        judges = draw(_JUDGES)
        comb = Comb(self.psd, judges[int(np.argsort(judges.chirp_mass)[_JUDGES // 2])])
        signals, plain, known, added = comb.sampled(judges), comb.sampled(aligned), _Binaries(comb), [judges[:0]]
        matches, apart = comb.best_matches(signals, plain, 4 * _TRIES)[1], _OF_BINARIES * mismatch
        while np.median(matches) < 1 - _MARGIN * mismatch and apart > _LEAST_APART:
            # Binaries of one batch are not compared with each other, so batches are small beside the bank.
            binaries = draw(int(np.clip(known.count / 12, 8, 400)))
            harmonics = list(Harmonics.of(binaries, comb))
            new = known.admit(harmonics, apart)
            apart *= 1 if len(new) >= _FEWEST_NEW * len(binaries) else 0.93
            if not len(new):
                continue
            chosen = {row: harmonics[row].orientations(_OF_ORIENTATIONS * mismatch, rng) for row in new}
            samples = np.concatenate([harmonics[row].sampled(picks) for row, picks in chosen.items()])
            if (needed := comb.best_matches(samples, plain, 2)[1] < self.minimal_match).any():
                rows = np.repeat(new, [len(picks) for picks in chosen.values()])
                angles = harmonics[0].angles[:, np.concatenate(list(chosen.values()))]
                added.append(turned(binaries, rows[needed], angles[:, needed]))
                matches = np.maximum(matches, comb.best_matches(signals, samples[needed], _TRIES)[1])
        return {name: column for name, column in Bank.joined(added).columns().items() if name != "approximant"}


class _Binaries:
    """Those that have been added, by their leading harmonics."""

    def __init__(self, comb: Comb) -> None:
        self._comb, self.count = comb, 0
        self._bases: Samples = np.empty((0, _COMPARED, len(comb.frequencies)), np.complex64)
        self._products = self._products_of(self._bases)

    def admit(self, binaries: list[Harmonics], apart: float) -> NDArray[np.intp]:
        """Add those whose mismatch with every known binary, averaged over orientations, is more than `apart`."""
        bases, new = np.array([one.basis[:_COMPARED] for one in binaries]), np.arange(len(binaries))
        products = self._products_of(bases)
        if self.count:
            nearest = likeliest(products, self._products[:, : self.count], _TRIES)
            new = new[np.array(list(map(self._match, binaries, nearest))) < 1 - apart]
        stop = self.count + len(new)
        if stop > len(self._bases):
            self._bases = np.pad(self._bases, ((0, stop), (0, 0), (0, 0)))
            self._products = np.pad(self._products, ((0, 0), (0, stop), (0, 0)))
        self._bases[self.count : stop], self._products[:, self.count : stop] = bases[new], products[:, new]
        self.count = stop
        return new

    def _match(self, binary: Harmonics, rows: NDArray[np.intp]) -> float:
        shares = binary.shares[:_COMPARED]
        overlaps = self._comb.overlaps(binary.basis[:_COMPARED], self._bases[rows, :, None])
        return float(peaks(np.sqrt(shares / shares.sum() @ np.sum(np.abs(overlaps) ** 2, axis=1))).max())

    def _products_of(self, bases: Samples) -> NDArray[np.complex64]:
        return np.concatenate([self._comb.products(bases[:, harmonic]) for harmonic in (0, 1)])
