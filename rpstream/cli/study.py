from importlib import import_module
from pathlib import Path

import click

from rpstream.cli import options

WITH_BANK = ("spectrum", "splitting", "snr-loss", "combined", "preservation")
NAMES = (*WITH_BANK, "overlap", "cost", "efficiency")


@click.command("study")
@click.argument("name", metavar="NAME", type=click.Choice(NAMES))
@click.option("--full", is_flag=True, help="At the papers' size, which takes minutes, in place of seconds.")
@click.option("--bank", type=options.PATH, metavar="BANK", help="In place of the study's own; the first five take one.")
@click.option("-o", "--output", type=options.PATH, metavar="DIR", default=".", help="For NAME.png and NAME.csv.")
@options.seed
@options.as_json
def command(name: str, full: bool, bank: Path | None, output: Path, seed: int, as_json: bool) -> None:
    """Repeat an experiment of the papers, and write its plot and table.

    \b
    spectrum      singular values, randomized against exact
    splitting     basis vectors and online cost of a split bank
    snr-loss      SNR that injections lose to the factorization
    combined      factorization and projection together
    preservation  norms, distances and matches under projection
    overlap       a template's overlap series in k dimensions
    cost          operation count against measured time
    efficiency    injections found at a fixed false-alarm rate
    """
    if bank and name not in WITH_BANK:
        raise click.UsageError(f"--bank: the {name} study uses no bank.")

    from rpstream.cli.printing import print_json, print_table
    from rpstream.errors import InputError
    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.studies.banks import Setup

    table, plot = output / f"{name}.csv", output / f"{name}.png"
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--output {output}: cannot make this directory: {error.strerror}") from None
    for path in table, plot:
        require_writable(path)
        require_distinct(path, [bank])
    result = import_module(f"rpstream.studies.{name.replace('-', '_')}").run(Setup(full, bank, seed))
    result.write(table, plot)
    if as_json:
        for row in result.rows:
            print_json({"type": "study", "study": name, **row._asdict()})
        return
    print(result.title)
    cells = [
        (quantity, f"{measured:.4g}", "" if expected is None else f"{expected:.4g}", papers)
        for quantity, measured, expected, papers in result.rows
    ]
    print_table(("quantity", "measured", "expected", "the papers"), cells)
    print(f"wrote {table} and {plot}")
