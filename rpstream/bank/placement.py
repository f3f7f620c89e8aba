"""Place a bank of aligned-spin templates over a range of masses."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import lalsimulation
import numpy as np

from rpstream.bank.placement_cover import cover
from rpstream.bank.placement_match import F_HIGH, MetricMatcher, WaveformMatcher
from rpstream.bank.placement_region import Region
from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.noise.psd import Psd

LIGHTEST, HEAVIEST = 0.01, 1e5
"""Solar masses. Beyond these a mass is surely in the wrong unit, and the arithmetic may overflow."""

NEIGHBOUR_RATIO = 1.3
"""Templates further than this factor in chirp mass from a slice seldom match anything in it."""


def place_bank(
    mass1: tuple[float, float],
    mass2: tuple[float, float],
    *,
    max_spin: float = 0.0,
    psd: Psd,
    f_low: float,
    minimal_match: float = 0.97,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> Bank:
    """Place templates so that about 99% of the binaries in a range reach `minimal_match` with one.

    One body lies in `mass1` and the other in `mass2`, both (lowest, highest) in detector-frame solar masses,
    and each has an aligned spin of at most `max_spin` either way. Matches are those of the waveforms that
    `Bank.resolved` names, from `f_low` to 1000 Hz. `progress` is told the number of templates so far.

    The rows have the heavier body first and are sorted by chirp mass. The same `seed` gives the same bank.
    """
    _check_masses("--mass1", *mass1)
    _check_masses("--mass2", *mass2)
    if not 0 <= max_spin <= 1:
        raise InputError(f"--spin {max_spin:g}: the largest spin must be from 0 to 1")
    if not 0 < minimal_match < 1:
        raise InputError(f"--minimal-match {minimal_match:g}: the match must be above 0 and below 1")
    region = Region.rectangle(mass1, mass2, max_spin)
    _check_band(region, psd, f_low)

    rng = np.random.default_rng(seed)
    bank = Bank.of([], [])
    for part in region.split_by_waveform():
        matcher = MetricMatcher(psd, f_low) if part.holds_only_neutron_stars else WaveformMatcher(psd, f_low)
        for piece in part.slices():
            for templates in cover(partial(piece.draw, rng=rng), _near(piece, bank), matcher, minimal_match):
                bank = _joined(bank, templates)
                if progress:
                    progress(len(bank))
    bank = bank[np.argsort(bank.chirp_mass, kind="stable")]
    return Bank.of(bank.mass1, bank.mass2, bank.spin1z, bank.spin2z, f_low)


def _near(region: Region, bank: Bank) -> Bank:
    lightest, heaviest = region.chirp_mass
    chirp_mass = bank.chirp_mass
    return bank[(chirp_mass > lightest / NEIGHBOUR_RATIO) & (chirp_mass < heaviest * NEIGHBOUR_RATIO)]


def _joined(first: Bank, second: Bank) -> Bank:
    return Bank(*map(np.append, first.columns().values(), second.columns().values()))


def _check_masses(flag: str, low: float, high: float) -> None:
    if not (0 < low < math.inf and 0 < high < math.inf):
        raise InputError(f"{flag} {low:g} {high:g}: masses must be positive and finite")
    if low > high:
        raise InputError(f"{flag} {low:g} {high:g}: the lower mass must come first")
    if low < LIGHTEST or high > HEAVIEST:
        raise InputError(f"{flag} {low:g} {high:g}: give solar masses, from {LIGHTEST:g} to {HEAVIEST:g}")


def _check_band(region: Region, psd: Psd, f_low: float) -> None:
    if not 0 < f_low < F_HIGH:
        raise InputError(f"--f-low {f_low:g}: the band must start above 0 and below {F_HIGH:g} Hz")
    try:
        psd.require_band(f_low, F_HIGH)
    except InputError as error:
        raise InputError(f"--f-low {f_low:g}: {error}") from None
    # Spins against the orbit bring the merger to its lowest frequency.
    spin = -region.max_spin
    for mass1, mass2 in product(reversed(region.mass1), reversed(region.mass2)):
        merger = lalsimulation.IMRPhenomDGetPeakFreq(mass1, mass2, spin, spin)
        if not merger > f_low:
            raise InputError(
                f"--f-low {f_low:g}: a binary of {mass1:g} and {mass2:g} solar masses merges at "
                f"{merger:.3g} Hz, below the band; lower --f-low, --mass1 or --mass2"
            )
