import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.bank.space import PRESET_CORES, PRESETS, Space
from rpstream.cli import options

if TYPE_CHECKING:
    from rpstream.bank.templates import Bank

log = logging.getLogger(__name__)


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
@click.option(
    "--cores-per-detector",
    "cores",
    type=options.Number(0, 1000, min_open=True),
    metavar="X",
    help="Add only as many of those two kinds as this can search.  [default: 1 for all-sky-generic]",
)
@click.option("--add-to", type=options.PATH, metavar="BANK", help="Add them to these aligned templates.")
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
    cores: float | None,
    add_to: Path | None,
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
    from rpstream.cli.bank_checking import Sampling, check_coverage
    from rpstream.cli.bank_placing import Order, forecast, place
    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.io.spectra import read_psd

    limits = {name: value for name, value in flags.items() if value is not None}
    if not (preset or check or {"mass1", "mass2"} <= limits.keys()):
        raise click.UsageError("Give --preset, or --mass1 and --mass2.")
    if check:
        if cores or add_to:
            raise click.UsageError("--cores-per-detector and --add-to are for placing a bank, not for --check.")
        output = output or Path(f"{check.name.partition('.')[0]}-coverage.png")
        if output.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise click.UsageError("With --check, --output names a plot: .png, .pdf or .svg.")
    if not (output or estimate):
        raise click.UsageError("Missing option '-o' / '--output'.")
    if output:
        require_writable(output)
        require_distinct(output, [check, add_to, psd])
    if check and output:
        bank, usual = _checked_bank(check, preset, limits.get("f_low"))
        sampling = Sampling(read_psd(psd), sources, seed, workers, scheduler)
        check_coverage(check, bank, _overridden(usual, limits), sampling, minimal_match, output)
        return
    space = _overridden(PRESETS[preset], limits) if preset else Space(**limits)
    if (cores or add_to) and not space.generic_model:
        raise click.UsageError("--cores-per-detector and --add-to need --precessing or --higher-modes.")
    cores = cores or PRESET_CORES.get(preset or "")
    order = Order(space, read_psd(psd), minimal_match, seed, cores, add_to, workers, scheduler)
    if output and not estimate:
        place(order, output)
    else:
        print(forecast(order).text)


def _checked_bank(path: Path, preset: str | None, f_low: float | None) -> tuple["Bank", Space]:
    """And the space that it is held to, unless flags say otherwise."""
    from rpstream.bank.fitting_factors import space_of
    from rpstream.io.banks import read_bank
    from rpstream.pipeline.factorizing import load_bank

    f_low = f_low or (PRESETS[preset].f_low if preset else float(read_bank(path).f_lower.min()))
    bank = load_bank(path, f_low, None)
    return bank, PRESETS[preset] if preset else space_of(bank)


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
