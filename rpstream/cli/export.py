import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from rpstream.cli import options
from rpstream.errors import InputError

log = logging.getLogger(__name__)

_BY_SUFFIX = {".csv": "csv", ".xml": "ligolw", ".xml.gz": "ligolw", ".h5": "hdf5", ".hdf": "hdf5", ".hdf5": "hdf5"}
_DIRECTORIES = ("pycbc-live", "coinc-files")


@click.command("export")
@click.argument("triggers", metavar="TRIGGERS.h5...", type=options.PATH, nargs=-1, required=True)
@click.option(
    "-o", "--output", type=options.PATH, required=True, help="A .csv, .xml, .xml.gz or .h5 file, or a directory."
)
@click.option("--candidates", is_flag=True, help="Write the candidates, not the triggers.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["pycbc-live", "ligolw", "csv", "hdf5", "coinc-files"]),
    help="The last two are for candidates.  [default: by the suffix of --output; a directory if it has none]",
)
@click.option("--factors", type=options.PATH, metavar="FACTORS.h5", help="The search's, for approximant and f_lower.")
@click.option("--min-snr", type=options.Number(0, 1e6), default=0, metavar="X", help="Leave out weaker ones.")
@click.option("--max-far", type=options.Number(0, 1), metavar="HZ", help="Leave out candidates with a higher rate.")
def command(
    triggers: tuple[Path, ...],
    output: Path,
    candidates: bool,
    form: str | None,
    factors: Path | None,
    min_snr: float,
    max_far: float | None,
) -> None:
    """Write triggers or candidates for other tools.

    Triggers go to PyCBC Live's files, a LIGO_LW sngl_inspiral table or CSV. Candidates go to a table in CSV or HDF5,
    LIGO_LW coinc tables, or a coinc file each.

    Give trigger files from `rpstream replay -o`, the results.h5 of `rpstream search`, or the output directory of
    `rpstream run`.
    """
    form = form or _format_of(output, candidates)
    candidates = candidates or form in ("hdf5", "coinc-files")
    if candidates and form == "pycbc-live":
        raise click.UsageError("PyCBC Live's files hold triggers, not --candidates.")
    if max_far is not None and not candidates:
        raise click.UsageError("--max-far is for --candidates; a trigger has no false-alarm rate.")

    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.pipeline.directory import trigger_files

    files = trigger_files(triggers)
    require_distinct(output, [*files, factors])
    if form not in _DIRECTORIES:
        require_writable(output)
    elif output.exists() and not output.is_dir():
        raise InputError(f"{output}: cannot write: it is a file, and the format {form} needs a directory")
    if candidates:
        print(f"{output}: {_export_candidates(triggers, output, form, min_snr, max_far)} candidates")
    else:
        print(f"{output}: {_export_triggers(triggers, output, form, min_snr, factors)} triggers")


def _format_of(output: Path, candidates: bool) -> str:
    if named := next((one for suffix, one in _BY_SUFFIX.items() if output.name.lower().endswith(suffix)), None):
        return named
    if output.suffix and not output.is_dir():
        raise click.UsageError(
            "Give --format, or an --output that is a directory or ends in .csv, .xml, .xml.gz or .h5."
        )
    return "coinc-files" if candidates else "pycbc-live"


def _export_triggers(paths: Sequence[Path], output: Path, form: str, min_snr: float, factors: Path | None) -> int:
    from rpstream.io.banks.factor_file import read_factors
    from rpstream.io.results import export
    from rpstream.pipeline.directory import trigger_files

    loaded, counts = read_factors(factors) if factors else None, list[int]()

    def counted(path: Path) -> Iterator[export.Part]:
        for part in export.read_parts(path, loaded, min_snr):
            counts.append(len(part.triggers["snr"]))
            yield part

    def contents() -> Iterator[Iterator[export.Part]]:
        yield from map(counted, trigger_files(paths))
        if not counts:
            raise InputError(f"{paths[0]}: it holds no detector's search; for a network's own files, give --candidates")

    writers = {"pycbc-live": export.write_pycbc_live, "ligolw": export.write_sngl_inspiral, "csv": export.write_csv}
    writers[form](output, contents())
    if not factors and form != "ligolw":
        log.info(
            "without --factors, approximant is %r, f_lower is 0 and template_hash may not be the bank's", export.UNKNOWN
        )
    return sum(counts)


def _export_candidates(paths: Sequence[Path], output: Path, form: str, min_snr: float, max_far: float | None) -> int:
    from rpstream.io.results.candidate_export import without_series, write_coinc_files, write_table
    from rpstream.io.results.catalogue import best_first
    from rpstream.io.text import one_line

    try:
        every = best_first(map(without_series, _stored_candidates(paths)))
        kept = [one for one in every if one["snr"] >= min_snr and (max_far is None or one["far"] <= max_far)]
        if form == "coinc-files":
            wanted = {one["id"] for one in kept}
            write_coinc_files(output, (one for one in _stored_candidates(paths) if one["id"] in wanted))
        else:
            write_table(output, kept, form)
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else one_line(error)
        raise InputError(f"{paths[0]}: a candidate is damaged: {cause}") from error
    if not every:
        log.warning("%s: there are no candidates; only a search of several detectors makes them", paths[0])
    return len(kept)


def _stored_candidates(paths: Sequence[Path]) -> Iterator[dict[str, Any]]:
    """A running search's journal has those that are not yet in its files."""
    from rpstream.io.results.journal import Journal
    from rpstream.io.results.json_lines import to_json
    from rpstream.io.results.trigger_reader import trigger_reader
    from rpstream.pipeline.directory import JOURNAL, not_in_files, trigger_files

    for path in trigger_files(paths):
        with trigger_reader(path) as reader:
            yield from (message for message in reader.messages() if message["type"] == "candidate")
    for path in (file for folder in paths if folder.is_dir() for file in sorted(folder.glob(f"**/{JOURNAL}"))):
        with closing(Journal(path)) as journal:
            yield from (json.loads(to_json(one)) for one in not_in_files(journal) if one["type"] == "candidate")
