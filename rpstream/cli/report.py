from pathlib import Path

import click

from rpstream.cli import options


@click.command("report")
@click.argument("triggers", metavar="TRIGGERS.h5...", type=options.PATH, nargs=-1, required=True)
@click.option("-o", "--output", type=options.PATH, metavar="REPORT.html", required=True, help="Write the page here.")
@click.option(
    "--alerts",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="Take sky maps from this outbox of `rpstream alert`.",
)
def command(triggers: tuple[Path, ...], output: Path, alerts: Path | None) -> None:
    """Sum up a run as one self-contained HTML page.

    Give trigger files from `rpstream replay -o`, or the output directory of `rpstream run`.
    """
    from rpstream.report.page import write_report

    write_report(triggers, output, alerts)
