"""`rpstream bank`: foretell a bank, place it, and say what it holds."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from rpstream.bank.placement import checked_placer, place_bank
from rpstream.bank.placement.budget import spare_cores, within_budget
from rpstream.bank.placement.estimate import expected_templates
from rpstream.bank.placement.generic import with_generic_templates
from rpstream.bank.placement.search_cost import least_cores, most_generic_templates, search_cores
from rpstream.bank.space import Space
from rpstream.bank.templates import Bank
from rpstream.cli.bank_checking import Sampling
from rpstream.cli.printing import progress
from rpstream.errors import InputError
from rpstream.io.banks import write_bank
from rpstream.io.results.job_cache import cache_beside
from rpstream.model import default_model
from rpstream.noise.psd import Psd
from rpstream.pipeline.factorizing import load_bank
from rpstream.pipeline.workers import Workers, available_cores, open_workers

log = logging.getLogger(__name__)

# For each template of the all-sky preset: CPU seconds to place and factorize it, and bytes in a running search.
_SECONDS, _BYTES = 1.4e-3, 1000
_FIXED_BYTES = 0.3e9
_WORTH_PROCESSES = 10_000  # templates
_REPORTED_SOURCES = 200


@dataclass(frozen=True)
class Order:
    """What the user asked for."""

    space: Space
    psd: Psd
    minimal_match: float
    seed: int
    cores: float | None  # the budget for one detector
    add_to: Path | None
    processes: int | None
    scheduler: str | None

    @cached_property
    def given(self) -> Bank | None:
        """The aligned templates, if they are not to be placed."""
        if not self.add_to:
            return None
        bank = load_bank(self.add_to, self.space.f_low, None)
        if bank.is_generic.any():
            row = bank.is_generic.argmax()
            raise InputError(f"{self.add_to}: row {row} precesses or has higher modes; --add-to takes an aligned bank")
        if bank.prior_weight is not None:
            raise InputError(f"{self.add_to}: it has a prior_weight, which the added templates would lack; remove it")
        return bank


@dataclass(frozen=True)
class Forecast:
    text: str
    processes: int


def forecast(order: Order) -> Forecast:
    """It refuses a budget that is plainly too small, before any time is spent."""
    space, placer = order.space, checked_placer(order.space, order.psd, order.minimal_match, order.seed)
    expected = len(order.given) if order.given else expected_templates(placer)
    is_large = expected > _WORTH_PROCESSES or space.generic_model
    processes = order.processes or (available_cores() if is_large else 1)
    minutes, cores = math.ceil(expected * _SECONDS / 60 / processes), f"{processes} core{'s' * (processes > 1)}"
    text = (
        f"{space}: expect about {_rounded(expected)} templates, {minutes} min to place and factorize them "
        f"on {cores}, and {(_FIXED_BYTES + expected * _BYTES) / 1e9:.1f} GB to search a detector"
    )
    if order.cores:
        spare = spare_cores(search_cores(order.given) if order.given else least_cores(expected), order.cores)
        added = f"the budget adds at most {_rounded(most_generic_templates(spare))}"
    else:
        added = f"{space.generic_model} adds 10 to 1,000 times as many"
    return Forecast(text + f"; that is for the aligned ones alone, and {added}" * bool(space.generic_model), processes)


def place(order: Order, output: Path) -> None:
    space, expected = order.space, forecast(order)
    log.info("%s", expected.text)
    with cache_beside(output) as cache:
        with open_workers(expected.processes, order.scheduler, cache) as workers:
            aligned, bank, gains = _placed(order, workers)
        attributes = {"minimal_match": order.minimal_match, "psd": Path(order.psd.origin).name, "seed": order.seed}
        write_bank(output, bank, attributes | {"cores_per_detector": order.cores})
    print(f"{output}: {len(bank)} templates from {space.f_low:g} Hz, at a minimal match of {order.minimal_match:g}")
    if order.cores:
        _print_budget(bank, order.cores, gains)
    elif space.generic_model:
        sampling = Sampling(order.psd, _REPORTED_SOURCES, order.seed, expected.processes, order.scheduler)
        _print_coverage(aligned, bank, space, sampling)


def _placed(order: Order, workers: Workers) -> tuple[Bank, Bank, dict[str, float]]:
    """The aligned templates, the whole bank, and the gains that a budget is expected to buy."""
    space, psd, match, seed = order.space, order.psd, order.minimal_match, order.seed
    with progress("templates placed") as update:
        bank = aligned = order.given or place_bank(space, psd, match, seed, update, workers.map)
        if space.generic_model and not order.cores:
            bank = with_generic_templates(aligned, space, psd, match, seed, update, workers.map)
    if not order.cores:
        return aligned, bank, {}
    with progress("cells surveyed") as update:
        population = default_model().population
        extended = within_budget(aligned, space, psd, population, order.cores, match, seed, update, workers.map)
    return aligned, extended.bank, extended.gains


def _print_budget(bank: Bank, cores: float, gains: dict[str, float]) -> None:
    modes = np.count_nonzero(bank.has_higher_modes)
    added = np.count_nonzero(bank.is_generic)
    print(f"{len(bank) - added} are aligned, {added - modes} precess, and {modes} have higher modes")
    print(f"a detector's search should take {search_cores(bank):.2f} cores of a Zen 3, of the {cores:g} given")
    if gains:
        each = ", ".join(f"{kind} {gain:.2f}" for kind, gain in gains.items())
        print(f"volume over the aligned templates', by fitting factors and for spins of any size: {each}")


def _print_coverage(aligned: Bank, bank: Bank, space: Space, sampling: Sampling) -> None:
    added, binaries = len(bank) - len(aligned), len(np.unique(bank.binaries)) - len(aligned)
    print(f"{len(aligned)} are aligned, and {added} are orientations of {binaries} {space.generic_model} binaries")
    sources = sampling.draw(space)
    for name, templates in ("aligned templates", aligned), ("whole bank", bank):
        factors = sampling.measure(sources, templates.resolved(space.f_low))
        print(
            f"{name}: fitting factors of {len(sources)} new sources have a median of {np.median(factors):.3f}, "
            f"90% are above {np.quantile(factors, 0.1):.3f}, and {np.mean(factors**3):.0%} of the volume is kept"
        )


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
