from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.cli import options, strain
from rpstream.cli.repeats import Once

if TYPE_CHECKING:
    from rpstream.messages import Candidate, Message

_SHOWN = 20
_PRINTED = "event", "status", "candidate", "estimate", "background", "injection", "sensitivity"


@click.command("search")
@strain.choice
@click.option("--factors", cls=Once, type=options.PATH, metavar="FACTORS.h5", help="From `rpstream factorize`.")
@click.option(
    "--bank", cls=Once, type=options.PATH, metavar="BANK", help="Factorize this first, in place of --factors."
)
@options.f_low
@options.approximant
@options.model
@click.option("-o", "--output", type=options.PATH, metavar="DIR", required=True, help="Keep the jobs and results here.")
@click.option("--segments", metavar="[IFO:]FILE", multiple=True, help="Search only within these. Repeatable.")
@click.option("--vetoes", metavar="[IFO:]FILE", multiple=True, help="Leave these segments out. Repeatable.")
@click.option(
    "--veto-definer", cls=Once, type=options.PATH, metavar="FILE", help="Says which of --vetoes count, and how."
)
@click.option(
    "--veto-category",
    "categories",
    type=click.IntRange(1, 99),
    metavar="N",
    multiple=True,
    help="Of the definer. Repeatable.  [default: 1 and 2]",
)
@click.option("--gates", metavar="[IFO:]FILE", multiple=True, help="PyCBC's gating files. Repeatable.")
@click.option("--psd", metavar="NAME_OR_FILE", help="Use this PSD throughout, instead of measuring them.")
@click.option(
    "--snr-threshold", type=float, metavar="X", help="Least SNR of a trigger.  [default: 4.5 to 5.5, by prior]"
)
@click.option("--event-threshold", type=float, metavar="X", help="Least ranking SNR of an event.  [default: 6.5]")
@options.max_far
@click.option("--pipeline", type=options.PATH, metavar="PIPELINE.toml", help="Settings, which flags override.")
@options.workers
@options.scheduler
@options.as_json
def command(
    bank: Path | None,
    f_low: float | None,
    approximant: str | None,
    output: Path,
    segments: tuple[str, ...],
    vetoes: tuple[str, ...],
    veto_definer: Path | None,
    categories: tuple[int, ...],
    gates: tuple[str, ...],
    pipeline: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Search an archive, and write a catalogue of its candidates.

    STRAIN is what `replay` takes. Run again with the same DIR, it does only what has changed.
    """
    if categories and not veto_definer:
        raise click.UsageError("--veto-category needs --veto-definer.")

    from rpstream.cli.factorize import chosen_factors
    from rpstream.cli.printing import progress
    from rpstream.io.model_file import read_model
    from rpstream.io.results.search_files import REPORT, RESULTS
    from rpstream.pipeline.archive.directory import search_into
    from rpstream.pipeline.archive.search import Inputs
    from rpstream.pipeline.loading import load_pipeline
    from rpstream.pipeline.workers import available_cores

    loaded = load_pipeline(pipeline, options.take_setting_flags(values), live=False)
    if bool(bank) == bool(loaded.shared.factors):
        raise click.UsageError("Give either --bank or --factors.")
    read_model(loaded.shared.model)  # A bad one is refused before the slow work.
    channels = [member.source.channel for member in loaded.detectors.values() if member.source.channel]
    chosen = strain.ChosenStrain.open(loaded.shared.source.channel, preferred_channels=channels, **values)
    inputs = Inputs.of(chosen.archives, chosen.start, chosen.stop, segments, vetoes, veto_definer, categories, gates)
    factors = chosen_factors(loaded.shared.factors, bank, f_low, approximant, scheduler)
    inputs = inputs.with_signals(chosen.signals(factors.f_low), chosen.with_injections(factors.f_low))

    listing = _Listing(as_json)
    count = workers or available_cores()
    search_into(
        output, loaded, factors, inputs, workers=count, scheduler=scheduler, progress=progress, show=listing.add
    )

    from rpstream.report.page import write_report

    write_report([output / RESULTS], output / REPORT, None)
    if not as_json:
        listing.print(len(factors.bank), output)


class _Listing:
    """Prints JSON as it comes, or keeps what the table at the end needs."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._searched: dict[str, float] = {}
        self._candidates: list[Candidate] = []
        self._closing: list[str] = []

    def add(self, message: "Message") -> None:
        from rpstream.cli.printing import print_json, summary
        from rpstream.messages.words import duration_in_words

        if self._as_json:
            if message["type"] in _PRINTED:
                print_json(message)
        elif message["type"] == "status":
            seconds = sum(stop - start for start, stop in message["searched"]) / 1e9
            self._searched[message["ifo"]] = self._searched.get(message["ifo"], 0) + seconds
        elif message["type"] == "candidate" and not message.get("injected"):
            self._candidates.append(message)
        elif message["type"] == "background" and message["slide_seconds"]:
            self._closing.append(f"time slides: {duration_in_words(message['slide_seconds'])}")
        elif message["type"] == "sensitivity":
            self._closing.append(f"injections: {summary(message)}")

    def print(self, templates: int, directory: Path) -> None:
        from rpstream.cli.printing import print_table
        from rpstream.io.results.search_files import CATALOGUES, REPORT

        spans = ", ".join(f"{seconds:.0f} s of {ifo}" for ifo, seconds in self._searched.items())
        shown = f", of which the best {_SHOWN} follow" * (len(self._candidates) > _SHOWN)
        print(f"searched {spans} with {templates} templates; candidates: {len(self._candidates)}{shown}")
        if self._candidates:
            headings = "UTC", "GPS time", "ifos", "SNR", "chirp mass", "false alarms", "source"
            print_table(headings, map(_cells, self._candidates[:_SHOWN]))
        print(*self._closing, f"wrote {directory / CATALOGUES[1]} and {directory / REPORT}", sep="\n")


def _cells(candidate: "Candidate") -> list[str]:
    from rpstream.cli.printing import gps
    from rpstream.messages import merger_ns
    from rpstream.messages.words import classes_in_words, far_in_words
    from rpstream.times import utc

    return [
        utc(merger_ns(candidate)),
        gps(candidate),
        ",".join(candidate["ifos"]),
        f"{candidate['snr']:.1f}",
        f"{candidate['chirp_mass']:.3g}",
        far_in_words(candidate["far"], candidate["far_is_limit"], candidate["far_is_extrapolated"]),
        classes_in_words(candidate["p_astro"]).partition(",")[0],
    ]
