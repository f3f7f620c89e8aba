import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.bank.space import PRESETS, Space
from rpstream.cli import options

if TYPE_CHECKING:
    import numpy as np

    from rpstream.bank.templates import Bank
    from rpstream.noise.psd import Psd

log = logging.getLogger(__name__)

# For each template of the all-sky preset: CPU seconds to place and factorize it, and bytes in a running search.
_SECONDS, _BYTES = 1.4e-3, 2000
_WORTH_PROCESSES = 10_000  # templates
_REPORTED_SOURCES = 200


@click.command("bank")
@click.option("--preset", type=click.Choice(list(PRESETS)), help="Usual limits, which the flags below override.")
@click.option("--mass1", type=(float, float), metavar="LO HI", help="Solar masses, detector frame.")
@click.option("--mass2", type=(float, float), metavar="LO HI", help="The other body's.")
@click.option("--spin", type=float, metavar="MAX", help="Largest aligned spin.  [default: 0]")
@click.option("--ns-spin", type=float, metavar="MAX", help="The same, up to 3 solar masses.  [default: --spin]")
@click.option("--max-ratio", type=float, metavar="Q", help="Largest ratio of the masses.")
@click.option("--min-ratio", type=float, metavar="Q", help="Smallest ratio of the masses.")
@click.option("--chirp-mass", type=(float, float), metavar="LO HI", help="Keep only these chirp masses.")
@click.option("--precessing", is_flag=True, default=None, help="Add templates for spins in any direction.")
@click.option("--higher-modes", is_flag=True, default=None, help="Add templates for modes beyond the dominant one.")
@options.f_low
@click.option("--max-duration", type=float, metavar="S", help="A longer template starts above --f-low.")
@click.option("--minimal-match", type=float, metavar="X", default=0.97, show_default=True, help="Coverage.")
@click.option("--psd", metavar="NAME_OR_FILE", default=options.DESIGN_CURVE, show_default=True, help="Noise curve.")
@click.option("--estimate", is_flag=True, help="Only say what size and time to expect.")
@click.option("--check", type=options.PATH, metavar="BANK", help="Measure this bank's fitting factors instead.")
@click.option(
    "--sources", type=click.IntRange(1, 100_000), metavar="N", default=1000, help="For --check.  [default: 1000]"
)
@options.workers
@options.scheduler
@options.seed
@click.option("-o", "--output", type=options.PATH, metavar="BANK.hdf", help="In PyCBC's format; with --check, a plot.")
def command(
    preset: str | None,
    minimal_match: float,
    psd: str,
    estimate: bool,
    check: Path | None,
    sources: int,
    workers: int | None,
    scheduler: str | None,
    seed: int,
    output: Path | None,
    **flags: Any,
) -> None:
    """Place a template bank for a range of masses and spins, or check one."""
    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.io.spectra import read_psd

    limits = {name: value for name, value in flags.items() if value is not None}
    if not (preset or check or {"mass1", "mass2"} <= limits.keys()):
        raise click.UsageError("Give --preset, or --mass1 and --mass2.")
    if check:
        output = output or Path(f"{check.name.partition('.')[0]}-coverage.png")
        if output.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise click.UsageError("With --check, --output names a plot: .png, .pdf or .svg.")
    if not (output or estimate):
        raise click.UsageError("Missing option '-o' / '--output'.")
    if output:
        require_writable(output)
        require_distinct(output, [check, psd])
    if check and output:
        _check(check, preset, limits, read_psd(psd), minimal_match, sources, seed, workers, scheduler, output)
    else:
        space = _overridden(PRESETS[preset], limits) if preset else Space(**limits)
        _place(space, read_psd(psd), minimal_match, seed, workers, scheduler, None if estimate else output)


def _overridden(usual: Space, limits: dict[str, Any]) -> Space:
    """`--spin` holds for neutron stars too, unless it is above their usual limit and there are black holes."""
    from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR

    space = replace(usual, **limits)
    if "spin" not in limits or "ns_spin" in limits or space.ns_spin is None:
        return space
    masses = *space.mass1, *space.mass2
    if space.spin <= space.ns_spin or max(masses) <= HEAVIEST_NEUTRON_STAR:
        return replace(space, ns_spin=None)
    if min(masses) <= HEAVIEST_NEUTRON_STAR:
        log.warning("--spin is for the black holes; neutron stars' spins stay within %g, or --ns-spin", space.ns_spin)
    return space


def _place(
    space: Space,
    psd: "Psd",
    minimal_match: float,
    seed: int,
    count: int | None,
    scheduler: str | None,
    output: Path | None,
) -> None:
    from rpstream.bank.placement import checked_placer, place_bank
    from rpstream.bank.placement.estimate import expected_templates
    from rpstream.bank.placement.generic import with_generic_templates
    from rpstream.cli.printing import progress
    from rpstream.io.banks import write_bank
    from rpstream.io.results.job_cache import cache_beside
    from rpstream.pipeline.workers import available_cores, open_workers

    expected = expected_templates(checked_placer(space, psd, minimal_match, seed))
    count = count or (available_cores() if expected > _WORTH_PROCESSES or space.generic_model else 1)
    minutes, cores = math.ceil(expected * _SECONDS / 60 / count), f"{count} core{'s' * (count > 1)}"
    forecast = (
        f"{space}: expect about {float(f'{expected:.2g}'):,.0f} templates, {minutes} min to place and factorize them "
        f"on {cores}, and {0.3 + expected * _BYTES / 1e9:.1f} GB to search a detector"
    )
    if space.generic_model:
        forecast += f"; that is for the aligned ones alone, and {space.generic_model} adds 10 to 1,000 times as many"
    if not output:
        print(forecast)
        return
    log.info("%s", forecast)
    with cache_beside(output) as cache:
        with open_workers(count, scheduler, cache) as workers, progress("templates placed") as update:
            bank = aligned = place_bank(space, psd, minimal_match, seed, update, workers.map)
            if space.generic_model:
                bank = with_generic_templates(aligned, space, psd, minimal_match, seed, update, workers.map)
        write_bank(output, bank, {"minimal_match": minimal_match, "psd": Path(psd.origin).name, "seed": seed})
    print(f"{output}: {len(bank)} templates from {space.f_low:g} Hz, at a minimal match of {minimal_match:g}")
    if space.generic_model:
        _report_gain(aligned, bank, space, psd, seed, count, scheduler)


def _report_gain(
    aligned: "Bank", bank: "Bank", space: Space, psd: "Psd", seed: int, processes: int, scheduler: str | None
) -> None:
    import numpy as np

    from rpstream.bank.sources import random_sources

    added, binaries = len(bank) - len(aligned), len(np.unique(bank.binaries)) - len(aligned)
    print(f"{len(aligned)} are aligned, and {added} are orientations of {binaries} {space.generic_model} binaries")
    sources = random_sources(space, _REPORTED_SOURCES, seed)
    for name, templates in ("aligned templates", aligned), ("whole bank", bank):
        factors = _measured(sources, templates.resolved(space.f_low), psd, processes, scheduler)
        print(
            f"{name}: fitting factors of {len(sources)} new sources have a median of {np.median(factors):.3f}, "
            f"90% are above {np.quantile(factors, 0.1):.3f}, and {np.mean(factors**3):.0%} of the volume is kept"
        )


def _measured(sources: "Bank", bank: "Bank", psd: "Psd", processes: int, scheduler: str | None) -> "np.ndarray":
    import numpy as np

    from rpstream.bank.fitting_factors import fitting_factors
    from rpstream.cli.printing import progress
    from rpstream.io.results.job_cache import JobCache
    from rpstream.pipeline.workers import open_workers

    found = []
    with open_workers(processes, scheduler, JobCache(None)) as workers, progress("sources", len(sources)) as update:
        for _, factor in fitting_factors(sources, bank, psd, workers.map):
            found.append(factor)
            update(len(found))
    return np.array(found)


def _check(
    path: Path,
    preset: str | None,
    limits: dict[str, Any],
    psd: "Psd",
    minimal_match: float,
    count: int,
    seed: int,
    processes: int | None,
    scheduler: str | None,
    plot: Path,
) -> None:
    import numpy as np

    from rpstream.bank.fitting_factors import space_of
    from rpstream.bank.sources import random_sources
    from rpstream.bank.space import F_HIGH
    from rpstream.io.banks import read_bank
    from rpstream.pipeline.factorizing import load_bank
    from rpstream.pipeline.workers import available_cores
    from rpstream.report.coverage import plot_coverage

    f_low = limits.get("f_low") or (PRESETS[preset].f_low if preset else float(read_bank(path).f_lower.min()))
    bank = load_bank(path, f_low, None)
    space = _overridden(PRESETS[preset] if preset else space_of(bank), limits)
    psd.require_band(space.f_low, F_HIGH)
    sources = random_sources(space, count, seed)
    processes = processes or (available_cores() if len(bank) + 100 * count > 4 * _WORTH_PROCESSES else 1)
    factors = _measured(sources, bank, psd, processes, scheduler)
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
