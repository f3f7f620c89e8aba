"""Place a bank of aligned-spin templates."""

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import product

import lalsimulation
import numpy as np

from rpstream.bank.placement.region import regions
from rpstream.bank.placement.slices import Parameters, Placer, slices
from rpstream.bank.space import F_HIGH, Space
from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.noise.psd import Psd

log = logging.getLogger(__name__)


def place_bank(
    space: Space,
    psd: Psd,
    minimal_match: float = 0.97,
    seed: int = 0,
    progress: Callable[[int], None] = lambda _: None,
    mapper: Callable[[Callable, Iterable], Iterator] = map,
) -> Bank:
    """Place templates so that over 99% of the binaries in a space reach `minimal_match` with one.

    Matches are those of the waveforms that `Bank.resolved` names, up to 1000 Hz. `progress` is told the number of
    templates so far. Every other slice of chirp mass is a job for `mapper`, and then those between them are.

    The rows have the heavier body first and are sorted by chirp mass. The same `seed` gives the same bank.
    """
    placer, ranges = checked_placer(space, psd, minimal_match, seed), slices(space)
    placed: dict[int, Parameters] = {}
    for first in 0, 1:
        numbers = range(first, len(ranges), 2)
        beside = (np.hstack([placed.get(number + side, np.empty((4, 0))) for side in (-1, 1)]) for number in numbers)
        jobs = zip(numbers, ranges[first::2], beside, strict=True)
        for number, templates in zip(numbers, mapper(placer, jobs), strict=True):
            placed[number] = templates
            progress(sum(one.shape[1] for one in placed.values()))
    bank = Bank.of(*np.hstack(list(placed.values())))
    bank = bank[np.argsort(bank.chirp_mass, kind="stable")]
    f_lower = placer.f_lower(bank)
    if (kept := placer.kept_from(f_lower.max())) < 2 * minimal_match / (1 + minimal_match):
        log.warning(
            "--max-duration %g costs the lightest binaries %.1f%% of their SNR, so they fall short of the match",
            space.max_duration,
            100 * (1 - kept),
        )
    return Bank.of(bank.mass1, bank.mass2, bank.spin1z, bank.spin2z, f_lower)


def checked_placer(space: Space, psd: Psd, minimal_match: float, seed: int) -> Placer:
    if not 0 < minimal_match < 1:
        raise InputError(f"--minimal-match {minimal_match:g}: the match must be above 0 and below 1")
    try:
        psd.require_band(space.f_low, F_HIGH)
    except InputError as error:
        raise InputError(f"--f-low {space.f_low:g}: {error}") from None
    if not list(regions(space)):
        raise InputError("--chirp-mass {:g} {:g}: no binary within the other limits has one".format(*space.chirp_mass))
    for region in reversed(list(regions(space))):
        for mass1, mass2 in product(reversed(region.mass1), reversed(region.mass2)):
            # Spins against the orbit bring the merger to its lowest frequency.
            merger = lalsimulation.IMRPhenomDGetPeakFreq(mass1, mass2, -region.spins[0], -region.spins[1])
            if not merger > space.f_low:
                raise InputError(
                    f"--f-low {space.f_low:g}: a binary of {mass1:g} and {mass2:g} solar masses merges at "
                    f"{merger:.3g} Hz, below the band; lower --f-low, --mass1 or --mass2"
                )
    return Placer(space, psd, minimal_match, seed)
