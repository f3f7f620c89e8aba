from pathlib import Path

import click

from rpstream.cli import options
from rpstream.cli.repeats import Once


@click.command("fit")
@click.argument("directory", metavar="DIR", type=options.PATH)
@click.option(
    "--factors", cls=Once, type=options.PATH, metavar="FACTORS.h5", required=True, help="Those of the search."
)
@click.option("--model", type=options.PATH, metavar="MODEL.toml", help="Start from this.  [default: the shipped one]")
@click.option("--source", metavar="TEXT", help="What the model is to say of the data.")
@click.option("-o", "--output", type=options.PATH, metavar="MODEL.toml", required=True, help="Write the new one here.")
def command(directory: Path, factors: Path, model: Path | None, source: str | None, output: Path) -> None:
    """Fit a model for --model to the triggers and injections of a search.

    DIR is from `rpstream search`. Half of its time is held out, and shows how well the new model does.
    """
    from rpstream.cli.printing import print_table
    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.io.banks.factor_file import read_factors
    from rpstream.io.model_file import read_model, write_model
    from rpstream.training.fit import FEWEST_INJECTIONS, fit_model

    require_writable(output)
    require_distinct(output, [factors])
    start = read_model(model)
    fitted = fit_model(directory, read_factors(factors), start, source)
    write_model(output, fitted.model)

    print(f"fitted to {fitted.seconds[0]:.0f} s and {fitted.injections[0]} injections, counted in each detector")
    for name, value in fitted.model.signal_tests:
        if value != (before := getattr(start.signal_tests, name)):
            print(f"signal_tests.{name}: {before:g} becomes {value:g}")
    print(f"held out: {fitted.seconds[1]:.0f} s and {fitted.injections[1]} injections")
    if fitted.gain is None:
        print(f"the signal tests are unchanged: they need {FEWEST_INJECTIONS} injections in each half")
    elif fitted.model.signal_tests == start.signal_tests:
        print("the signal tests are unchanged: no other numbers did clearly better")
    else:
        print(
            "injections found at equal false alarms, over the starting model's: {:+.1%} ± {:.1%}".format(*fitted.gain)
        )
    rows = (
        (f"{new.snr:g}", str(old.seen), f"{old.expected:.2g}", str(new.seen), f"{new.expected:.2g}")
        for old, new in zip(fitted.tail_before, fitted.tail, strict=True)
    )
    print_table(("noise above clean SNR", "seen before", "expected before", "seen now", "expected now"), rows)
