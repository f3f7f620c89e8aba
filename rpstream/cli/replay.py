from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.cli import options, strain

if TYPE_CHECKING:
    from rpstream.factors.model import Factors
    from rpstream.pipeline.settings import Settings


@click.command("replay")
@strain.choice
@click.option("--bank", type=options.PATH, metavar="BANK", help="Factorize this first, in place of --factors.")
@options.f_low
@options.approximant
@options.search
@click.option("--pipeline", type=options.PATH, metavar="PIPELINE.toml", help="Settings, which flags override.")
@click.option("--paced", is_flag=True, help="Go at the speed of real time.")
@click.option("-o", "--output", type=options.PATH, metavar="TRIGGERS.h5", help="Write triggers and messages here.")
@click.option("--coincs", type=options.PATH, metavar="DIR", help="Write each candidate's coinc XML file here.")
@click.option(
    "--max-far",
    type=options.Number(0, 1, min_open=True),
    metavar="HZ",
    help="Highest false-alarm rate of a candidate.  [default: 0.001]",
)
@options.scheduler
@options.as_json
def command(
    bank: Path | None,
    f_low: float | None,
    approximant: str | None,
    pipeline: Path | None,
    paced: bool,
    output: Path | None,
    coincs: Path | None,
    max_far: float | None,
    scheduler: str | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Search archived or simulated strain.

    STRAIN is GWF, HDF5 or text files, directories, globs or caches. Several detectors are searched in coincidence.
    """
    if bank and values["factors"]:
        raise click.UsageError("Give --bank or --factors, not both.")
    if scheduler and paced:
        raise click.UsageError("Give --scheduler or --paced, not both.")

    from rpstream.cli.printing import progress
    from rpstream.io.atomic import atomic_path, require_distinct, require_writable
    from rpstream.network.settings import load_network

    loaded = load_network(pipeline, options.take_setting_flags(values))
    settings = loaded.shared
    if not (bank or settings.factors):
        raise click.UsageError("Give --bank or --factors.")
    if output:
        require_writable(output)
        require_distinct(output, [*values["strain"], values["injections"], bank, settings.factors, pipeline])
    chosen = strain.ChosenStrain.open(settings.source.channel, **values)
    if len(chosen.archives) < 2 and (coincs or max_far):
        raise click.UsageError("--coincs and --max-far need strain from two or more detectors.")

    from rpstream.io.pieces import pieces_beside
    from rpstream.io.trigger_file import trigger_writer
    from rpstream.network.recovery import Recovery
    from rpstream.pipeline.replay import detector_messages, open_replay_publisher
    from rpstream.pipeline.workers import dask_workers

    with ExitStack() as stack:
        publisher = open_replay_publisher(settings.output, stack)
        factors = _factors(settings, bank, f_low, approximant, scheduler)
        span: dict[str, Any] = {"start": chosen.start, "stop": chosen.stop, "paced": paced, "publisher": publisher}
        if scheduler:
            span["workers"] = stack.enter_context(dask_workers(scheduler, stack.enter_context(pieces_beside(output))))
        streams = {
            archive.ifo: stack.enter_context(closing(detector_messages(settings, factors, archive, **span)))
            for archive in chosen.with_injections(factors.f_low)
        }
        messages, *others = streams.values()
        if others:
            from rpstream.network.replay import replay_network

            coincidence = loaded.coincidence.model_copy(update={"max_far": max_far} if max_far else {})
            messages = replay_network(settings, coincidence, factors, streams, coincs, paced)
        recovery = Recovery(chosen.signals(factors.f_low), factors, "candidate" if others else "event")
        writer = output and stack.enter_context(trigger_writer(stack.enter_context(atomic_path(output)), factors))
        publisher.wait_for_subscribers(settings.output.wait_for_subscribers)
        listing = _Listing(list(streams), as_json)
        update = stack.enter_context(progress("seconds searched"))
        for message in chain(messages, recovery.results()):
            if message["type"] not in ("injection", "sensitivity"):
                publisher.publish(message)
                recovery.add(message)
            if writer:
                writer.add(message)
            listing.add(message)
            update(max(listing.searched.values()))
    if not as_json:
        listing.print(len(factors.bank))


class _Listing:
    """Prints JSON as it comes, or keeps the rows of tables for the end."""

    def __init__(self, ifos: list[str], as_json: bool) -> None:
        self.searched = dict.fromkeys(ifos, 0.0)
        self._as_json = as_json
        self._events: list[tuple[float, list[str]]] = []
        self._candidates: list[tuple[float, list[str]]] = []
        self._sensitivity: dict[str, Any] | None = None

    def add(self, message: dict[str, Any]) -> None:
        from rpstream.cli.printing import candidate_cells, event_cells, print_json

        kind = message["type"]
        if kind == "status":
            self.searched[message["ifo"]] += sum(stop - start for start, stop in message["searched"]) / 1e9
        if self._as_json:
            if kind in ("event", "status", "candidate", "injection", "sensitivity"):
                print_json(message)
        elif kind == "event":
            self._events.append((-message["reweighted_snr"], event_cells(message)))
        elif kind == "candidate":
            self._candidates.append((-message["statistic"], candidate_cells(message)))
        elif kind == "sensitivity":
            self._sensitivity = message

    def print(self, templates: int) -> None:
        from rpstream.cli.printing import CANDIDATE_HEADINGS, EVENT_HEADINGS, print_table, summary

        several = len(self.searched) > 1
        spans = ", ".join(f"{seconds:g} s" + f" of {ifo}" * several for ifo, seconds in self.searched.items())
        counts = f"events: {len(self._events)}" + f"; candidates: {len(self._candidates)}" * several
        print(f"searched {spans} with {templates} templates; {counts}")
        for headings, rows in (EVENT_HEADINGS, self._events), (CANDIDATE_HEADINGS, self._candidates):
            if rows:
                print_table(headings, [cells for _, cells in sorted(rows)])
        if self._sensitivity:
            print(summary(self._sensitivity))


def _factors(
    settings: "Settings", bank_path: Path | None, f_low: float | None, approximant: str | None, scheduler: str | None
) -> "Factors":
    from rpstream.cli.factorize import with_progress
    from rpstream.errors import InputError
    from rpstream.factors.model import Factors, Recipe
    from rpstream.io.factor_file import read_factors
    from rpstream.io.pieces import Pieces
    from rpstream.io.psds import read_psd
    from rpstream.pipeline.factorizing import factorize_on_workers, load_bank

    if bank_path:
        bank, psd = load_bank(bank_path, f_low, approximant), read_psd(options.DESIGN_CURVE)
        groups = factorize_on_workers(bank, psd, Recipe(), Pieces(None), scheduler=scheduler)
        return Factors(bank, psd, Recipe(), list(with_progress(groups, len(bank))))
    assert settings.factors
    factors = read_factors(settings.factors)
    if (f_low and f_low > factors.f_low) or (approximant and any(factors.bank.approximant != approximant)):
        raise InputError(
            f"{settings.factors}: these factors have their own waveforms, from {factors.f_low:g} Hz; "
            "give --f-low and --approximant to `rpstream factorize`"
        )
    return factors
