from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.cli import options

if TYPE_CHECKING:
    from rpstream.factors.model import Factors, Group


@click.command("factorize")
@click.argument("bank_path", metavar="BANK", type=options.PATH)
@click.option("--psd", metavar="NAME_OR_FILE", required=True, help=f"Such as {options.DESIGN_CURVE}.")
@click.option("-o", "--output", type=options.PATH, metavar="FACTORS.h5", required=True, help="The factor file.")
@options.f_low
@click.option("--f-high", type=options.Number(50, 960), metavar="HZ", default=960, help="End there.  [default: 960]")
@click.option(
    "--early-warning",
    type=options.Number(15, 960),
    metavar="HZ",
    multiple=True,
    help="End there, and report ahead of the merger. If repeated, each has a file, such as FACTORS-56Hz.h5.",
)
@options.approximant
@click.option("--tolerance", type=options.Number(1e-6, 0.5), metavar="X", help="Mean loss bound.  [default: 0.001]")
@click.option("--rank", type=click.IntRange(1, 16384), metavar="L", help="A fixed real rank for each group instead.")
@click.option("--whole-bank", is_flag=True, help="One group: fewer rows of B, but a far dearer reconstruction.")
@options.workers
@options.scheduler
@options.seed
@options.as_json
def command(
    bank_path: Path,
    psd: str,
    output: Path,
    f_low: float | None,
    f_high: float,
    early_warning: tuple[float, ...],
    approximant: str | None,
    tolerance: float | None,
    rank: int | None,
    whole_bank: bool,
    workers: int | None,
    scheduler: str | None,
    seed: int,
    as_json: bool,
) -> None:
    """Factorize a bank as H ≈ QB. The factors serve any stride, and are fitted to the noise at run time."""
    if tolerance and rank:
        raise click.UsageError("Give --tolerance or --rank, not both.")

    from rpstream.cli.printing import print_json
    from rpstream.factors.model import DEFAULT_TOLERANCE, Recipe
    from rpstream.factors.verification import Tally
    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.io.banks.factor_file import write_factors
    from rpstream.io.results.job_cache import cache_beside
    from rpstream.io.spectra import read_psd
    from rpstream.pipeline.factorizing import factorize_on_workers, load_bank
    from rpstream.pipeline.network.bands import at_cut_off

    cut_offs = sorted(set(early_warning)) or [f_high]
    outputs = [at_cut_off(output, hertz) for hertz in cut_offs] if len(cut_offs) > 1 and output.name else [output]
    for path in outputs:
        require_writable(path)
        require_distinct(path, [bank_path, psd])
    if len(set(outputs)) < len(cut_offs):
        raise click.UsageError("Two values of --early-warning are too close to name a file for each.")
    spectrum = None
    # The lowest cut-off is the likeliest to be refused, and comes first.
    for hertz, path in zip(cut_offs, outputs, strict=True):
        bank, spectrum = load_bank(bank_path, f_low, approximant, hertz), spectrum or read_psd(psd)
        recipe = Recipe(hertz, tolerance or DEFAULT_TOLERANCE, rank, whole_bank, seed, bool(early_warning))
        tally = Tally(bank, spectrum, hertz)
        with cache_beside(path) as cache:
            groups = factorize_on_workers(bank, spectrum, recipe, cache, workers, scheduler)
            write_factors(path, bank, spectrum, recipe, map(tally.count, with_progress(groups, len(bank))))
        if as_json:
            print_json({"type": "factors", **tally.result(), **({"file": str(path)} if len(outputs) > 1 else {})})
        else:
            _print_result(path, tally.result())


def _print_result(output: Path, result: Mapping[str, Any]) -> None:
    print(f"{output}: {result['templates']} templates in {result['groups']} group{'s' * (result['groups'] > 1)}")
    print(f"rank ℓ:        {result['rank']}, summed over groups ({result['rank'] // 2} complex rows of B)")
    print(f"loss bound:    {result['loss_bound']:.1e} (worst template {result['worst_loss_bound']:.1e})")
    print(f"measured loss: {result['measured_loss']:.1e} of SNR, the mean for {result['checked']} full waveforms")
    print(f"expected cost: {result['expected_cores']:.2g} cores in real time, at a 1 s stride and a threshold of 4.5")


def with_progress(groups: Iterator["Group"], templates: int) -> Iterator["Group"]:
    from rpstream.cli.printing import progress

    done = 0
    with progress("templates factorized", templates) as update:
        for group in groups:
            done += len(group.template_ids)
            update(done)
            yield group


def chosen_factors(
    path: Path | None, bank_path: Path | None, f_low: float | None, approximant: str | None, scheduler: str | None
) -> "Factors":
    """Those of --factors, or of --bank for the design curve."""
    from rpstream.errors import InputError
    from rpstream.factors.model import Factors, Recipe
    from rpstream.io.banks.factor_file import read_factors
    from rpstream.io.results.job_cache import JobCache
    from rpstream.io.spectra import read_psd
    from rpstream.pipeline.factorizing import factorize_on_workers, load_bank

    if bank_path:
        bank, psd = load_bank(bank_path, f_low, approximant), read_psd(options.DESIGN_CURVE)
        groups = factorize_on_workers(bank, psd, Recipe(), JobCache(None), scheduler=scheduler)
        return Factors(bank, psd, Recipe(), list(with_progress(groups, len(bank))))
    assert path
    factors = read_factors(path)
    if (f_low and f_low > factors.f_low) or (approximant and any(factors.bank.approximant != approximant)):
        raise InputError(
            f"{path}: these factors have their own waveforms, from {factors.f_low:g} Hz; "
            "give --f-low and --approximant to `rpstream factorize`"
        )
    return factors
