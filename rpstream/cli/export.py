import logging
from collections.abc import Iterator
from pathlib import Path

import click

from rpstream.cli import options
from rpstream.errors import InputError

log = logging.getLogger(__name__)

_BY_SUFFIX = {".csv": "csv", ".xml": "ligolw", ".xml.gz": "ligolw"}


@click.command("export")
@click.argument("triggers", metavar="TRIGGERS.h5...", type=options.PATH, nargs=-1, required=True)
@click.option("-o", "--output", type=options.PATH, required=True, help="A .csv, .xml or .xml.gz file, or a directory.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["pycbc-live", "ligolw", "csv"]),
    help="[default: by the suffix of --output; pycbc-live if it has none]",
)
@click.option("--factors", type=options.PATH, metavar="FACTORS.h5", help="The search's, for approximant and f_lower.")
@click.option("--min-snr", type=options.Number(0, 1e6), default=0, metavar="X", help="Leave out weaker triggers.")
def command(triggers: tuple[Path, ...], output: Path, form: str | None, factors: Path | None, min_snr: float) -> None:
    """Write triggers as PyCBC Live's files, a LIGO_LW sngl_inspiral table or CSV.

    Give trigger files from `rpstream replay -o`, or the output directory of `rpstream run`.
    """
    named = next((one for suffix, one in _BY_SUFFIX.items() if output.name.lower().endswith(suffix)), None)
    if not (form := form or named or (None if output.suffix and not output.is_dir() else "pycbc-live")):
        raise click.UsageError("Give --format, or an --output that is a directory or ends in .csv, .xml or .xml.gz.")

    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.io.banks.factor_file import read_factors
    from rpstream.io.results import export
    from rpstream.pipeline.directory import trigger_files

    files = trigger_files(triggers)
    require_distinct(output, [*files, factors])
    if form != "pycbc-live":
        require_writable(output)
    elif output.exists() and not output.is_dir():
        raise InputError(f"{output}: cannot write: it is a file, and PyCBC Live's layout needs a directory")
    loaded, counts = read_factors(factors) if factors else None, list[int]()

    def contents() -> Iterator[list[export.Part]]:
        for path in files:
            parts = export.read_parts(path, loaded, min_snr)
            counts.extend(len(part.triggers["snr"]) for part in parts)
            yield parts
        if not counts:
            raise InputError(f"{triggers[0]}: it holds no detector's search; a network's own files have no triggers")

    writers = {"pycbc-live": export.write_pycbc_live, "ligolw": export.write_sngl_inspiral, "csv": export.write_csv}
    writers[form](output, contents())
    if not factors and form != "ligolw":
        log.info("without --factors, approximant is %r and f_lower is 0", export.UNKNOWN)
    print(f"{output}: {sum(counts)} triggers")
