"""Cut a space into slices of chirp mass, and fill one with templates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.cover import cover
from rpstream.bank.placement.matching import PSD_STEP, Matcher, MetricMatcher, WaveformMatcher
from rpstream.bank.placement.region import Range, Region, regions
from rpstream.bank.space import F_HIGH, Space
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank
from rpstream.bank.waveforms import chirp_times, starting_frequencies
from rpstream.noise.psd import Psd

SLICE_RATIO, SLICE_SECONDS = 1.5, 2.0
"""The most that chirp mass may grow across one slice, and that the chirp time from 20 Hz or more may change."""

Parameters = NDArray[np.float64]
"""(masses and then spins, template)"""


def slices(space: Space, widest: float = SLICE_SECONDS) -> list[Range]:
    """By rising chirp mass. Each is narrow enough that the density of templates varies little in it."""
    ends = [region.chirp_mass for region in regions(space)]
    masses = np.geomspace(np.min(ends), np.max(ends), 1000)
    seconds = chirp_times(Bank.of(masses * 2**0.2, masses * 2**0.2, f_lower=max(space.f_low, 20)))
    steps = np.maximum(np.diff(np.log(masses)) / np.log(SLICE_RATIO), -np.diff(seconds) / widest)
    count = np.concatenate([[0], np.cumsum(steps)])
    inner = np.interp(np.linspace(0, count[-1], int(count[-1]) + 2)[1:-1], count, masses)
    return list(pairwise([float(np.min(ends)), *inner.tolist(), float(np.max(ends))]))


def parameters_of(bank: Bank) -> Parameters:
    return np.array([bank.mass1, bank.mass2, bank.spin1z, bank.spin2z])


@dataclass(frozen=True)
class Placer:
    space: Space
    psd: Psd
    minimal_match: float
    seed: int

    def __call__(self, job: tuple[int, Range, Parameters]) -> Parameters:
        """The templates that a numbered slice needs, beside those that its neighbours have."""
        number, chirp_masses, known = job
        rng, before = np.random.default_rng([self.seed, number]), known.shape[1]
        for region, matcher, minimal_match in self.parts(chirp_masses):
            usable = known[:, known[0] <= HEAVIEST_NEUTRON_STAR] if region.holds_only_neutron_stars else known
            rounds = cover(partial(region.draw, rng=rng), Bank.of(*usable), matcher, minimal_match)
            known = np.hstack([known, *map(parameters_of, rounds)])
        return known[:, before:]

    def parts(self, chirp_masses: Range) -> Iterator[tuple[Region, Matcher, float]]:
        """Each region of a slice, its matcher, and the match that it must reach in the band that its templates have.

        What a template loses by starting late is made up for by closer templates, as far as half the mismatch.
        """
        for whole in regions(self.space):
            if region := whole.within(*chirp_masses):
                f_low = float(self.f_lower(region.draw(100, np.random.default_rng(0))).max())
                matcher = (MetricMatcher if region.holds_only_neutron_stars else WaveformMatcher)(self.psd, f_low)
                yield region, matcher, min(self.minimal_match / self.kept_from(f_low), (1 + self.minimal_match) / 2)

    def f_lower(self, templates: Bank) -> NDArray[np.float64]:
        return starting_frequencies(templates, self.space.f_low, self.space.max_duration)

    def kept_from(self, f_lower: float) -> float:
        """The share of an inspiral's SNR that lies above a frequency."""
        frequencies = np.arange(self.space.f_low, F_HIGH, PSD_STEP)
        power = frequencies ** (-7 / 3) / self.psd.at(frequencies)
        return float(np.sqrt(power[frequencies >= f_lower].sum() / power.sum()))
