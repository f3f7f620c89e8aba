"""Load a bank file, and factorize it on this machine's cores or a cluster."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rpstream.bank.checks import require_waveforms
from rpstream.bank.templates import Bank
from rpstream.errors import InputError
from rpstream.factors.factorize import factorize
from rpstream.factors.model import DEFAULT_F_LOW, Group, Recipe
from rpstream.io.banks import read_bank
from rpstream.io.results.job_cache import JobCache
from rpstream.noise.conditioning import HIGHEST_FREQUENCY
from rpstream.noise.psd import Psd
from rpstream.pipeline.workers import available_cores, open_workers

log = logging.getLogger(__name__)

_WORTH_PROCESSES = 5000  # templates


def load_bank(path: Path, f_low: float | None, approximant: str | None, f_high: float = HIGHEST_FREQUENCY) -> Bank:
    """Read a bank, settle where each template starts and which waveform it is, and check that it can be made."""
    given = read_bank(path)
    f_low = f_low or DEFAULT_F_LOW
    if raised := np.count_nonzero((given.f_lower > 0) & (given.f_lower < f_low)):
        log.info("%s: %d templates start at --f-low, %g Hz, not at their lower f_lower", path, raised, f_low)
    if kept := np.count_nonzero(given.f_lower > f_low):
        log.info("%s: %d templates start at their own f_lower, above %g Hz", path, kept, f_low)
    bank = given.resolved(f_low, approximant)
    if bank.f_lower.max() > min(0.9 * f_high, 200):
        raise InputError(
            f"{path}: row {bank.f_lower.argmax()}: it starts at {bank.f_lower.max():g} Hz, which is too high"
        )
    require_waveforms(bank, str(path))
    return bank


def factorize_on_workers(
    bank: Bank, psd: Psd, recipe: Recipe, cache: JobCache, count: int | None = None, scheduler: str | None = None
) -> Iterator[Group]:
    """Processes take a second to start, so a small bank is done in this one unless `count` says otherwise."""
    count = count or (available_cores() if len(bank) > _WORTH_PROCESSES else 1)
    cache = JobCache(None) if recipe.whole_bank else cache  # Its passes are large, and depend on each other.
    with open_workers(count, scheduler, cache) as workers:
        yield from factorize(bank, psd, recipe, workers.map)
