from pathlib import Path

import click

from rpstream.cli import options


@click.command("bank")
@click.option("--mass1", type=(float, float), metavar="LO HI", required=True, help="Solar masses, detector frame.")
@click.option("--mass2", type=(float, float), metavar="LO HI", required=True, help="The other body's.")
@click.option("--spin", type=float, metavar="MAX", default=0.0, help="Largest aligned spin.  [default: 0]")
@click.option("--minimal-match", type=float, metavar="X", default=0.97, show_default=True, help="Coverage.")
@click.option("--psd", metavar="NAME_OR_FILE", default=options.DESIGN_CURVE, show_default=True, help="Noise curve.")
@options.f_low
@options.seed
@click.option("-o", "--output", type=options.PATH, metavar="BANK.hdf", required=True, help="In PyCBC's format.")
def command(
    mass1: tuple[float, float],
    mass2: tuple[float, float],
    spin: float,
    minimal_match: float,
    psd: str,
    f_low: float | None,
    seed: int,
    output: Path,
) -> None:
    """Place a template bank for a range of masses and spins."""
    from rpstream.io.atomic import require_writable
    from rpstream.io.spectra import read_psd

    require_writable(output)
    spectrum = read_psd(psd)

    from rpstream.bank.placement import place_bank
    from rpstream.cli.printing import progress
    from rpstream.factors.model import DEFAULT_F_LOW
    from rpstream.io.banks import write_bank

    f_low = f_low or DEFAULT_F_LOW
    with progress("templates placed") as update:
        bank = place_bank(
            mass1,
            mass2,
            max_spin=spin,
            psd=spectrum,
            f_low=f_low,
            minimal_match=minimal_match,
            seed=seed,
            progress=update,
        )
    write_bank(output, bank, {"minimal_match": minimal_match, "psd": Path(psd).name, "seed": seed})
    print(f"{output}: {len(bank)} templates from {f_low:g} Hz, at a minimal match of {minimal_match:g}")
