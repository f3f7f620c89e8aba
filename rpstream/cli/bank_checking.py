"""`rpstream bank --check`: a bank's fitting factors for random sources."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.fitting_factors import fitting_factors
from rpstream.bank.sources import random_sources
from rpstream.bank.space import F_HIGH, Space
from rpstream.bank.templates import Bank
from rpstream.cli.printing import progress
from rpstream.io.results.job_cache import JobCache
from rpstream.noise.psd import Psd
from rpstream.pipeline.workers import available_cores, open_workers

_WORTH_PROCESSES = 40_000  # templates, of which a source counts as ...
_SOURCE_WORK = 100  # ... so many


@dataclass(frozen=True)
class Sampling:
    psd: Psd
    sources: int
    seed: int
    processes: int | None
    scheduler: str | None

    def draw(self, space: Space) -> Bank:
        return random_sources(space, self.sources, self.seed)

    def measure(self, sources: Bank, bank: Bank) -> NDArray[np.float64]:
        """Their fitting factors with a resolved bank."""
        found = []
        is_large = len(bank) + _SOURCE_WORK * self.sources > _WORTH_PROCESSES
        processes = self.processes or (available_cores() if is_large else 1)
        with (
            open_workers(processes, self.scheduler, JobCache(None)) as workers,
            progress("sources", len(sources)) as update,
        ):
            for _, factor in fitting_factors(sources, bank, self.psd, workers.map):
                found.append(factor)
                update(len(found))
        return np.array(found)


def check_coverage(path: Path, bank: Bank, space: Space, sampling: Sampling, minimal_match: float, plot: Path) -> None:
    from rpstream.report.coverage import plot_coverage  # Placing a bank needs no plots.

    sampling.psd.require_band(space.f_low, F_HIGH)
    sources = sampling.draw(space)
    factors = sampling.measure(sources, bank)
    plot_coverage(plot, sources, factors, minimal_match)
    worst = sources[int(factors.argmin())]
    print(f"{path}: {len(bank)} templates against {len(sources)} random sources with {space}")
    print(f"at least {minimal_match:g}: {np.mean(factors >= minimal_match):.1%}")
    print(f"median:        {np.median(factors):.4f}")
    print(
        f"lowest:        {factors.min():.4f}, for masses {worst.mass1[0]:.4g} and {worst.mass2[0]:.4g} "
        f"with spins {worst.spin1z[0]:.2f} and {worst.spin2z[0]:.2f}"
    )
    print(f"volume kept:   {np.mean(factors**3):.1%}")
    print(f"plot:          {plot}")
