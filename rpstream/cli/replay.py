import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.cli import options, strain
from rpstream.cli.bands import repeatable_factors, take_flags, without_bands
from rpstream.cli.repeats import Once
from rpstream.errors import RpstreamError

if TYPE_CHECKING:
    from rpstream.factors.model import Factors
    from rpstream.messages import DetectorMessage, Message, Sensitivity

log = logging.getLogger(__name__)


@repeatable_factors
@click.command("replay")
@strain.choice
@click.option(
    "--bank", cls=Once, type=options.PATH, metavar="BANK", help="Factorize this first, in place of --factors."
)
@options.f_low
@options.approximant
@options.search
@click.option("--pipeline", type=options.PATH, metavar="PIPELINE.toml", help="Settings, which flags override.")
@click.option("--paced", is_flag=True, help="Go at the speed of real time.")
@click.option("-o", "--output", type=options.PATH, metavar="TRIGGERS.h5", help="Write triggers and messages here.")
@click.option("--coincs", type=options.PATH, metavar="DIR", help="Write each candidate's coinc XML file here.")
@options.max_far
@click.option("--save-background", type=options.PATH, metavar="FILE", help="Keep the background, for --background.")
@options.scheduler
@click.option(
    "--stretch",
    type=options.Number(64, 1e7),
    metavar="S",
    help="Let each worker read and whiten this many seconds by itself.",
)
@options.as_json
def command(
    bank: Path | None,
    f_low: float | None,
    approximant: str | None,
    pipeline: Path | None,
    paced: bool,
    output: Path | None,
    coincs: Path | None,
    save_background: Path | None,
    scheduler: str | None,
    stretch: float | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Search archived or simulated strain.

    STRAIN is GWF, HDF5 or text files, directories, globs or caches. Several detectors are searched in coincidence.
    """
    if bank and values["factors"]:
        raise click.UsageError("Give --bank or --factors, not both.")
    if (scheduler or stretch) and paced:
        raise click.UsageError(f"Give {'--scheduler' if scheduler else '--stretch'} or --paced, not both.")

    from rpstream.cli.printing import progress
    from rpstream.io.atomic import atomic_path, require_distinct, require_writable
    from rpstream.pipeline.loading import load_pipeline

    for_a_network = coincs or save_background or values["max_far"] or values["background"]
    flags = take_flags(values)
    loaded = load_pipeline(pipeline, flags, live=False, takes_bands=True)
    settings = loaded.shared
    if loaded.alerts:
        log.info("%s: a replay sends no alerts itself; give --publish, and run `rpstream alert`", pipeline)
    if not (bank or settings.factors):
        raise click.UsageError("Give --bank or --factors.")
    inputs = [*values["strain"], values["injections"], bank, settings.factors, *settings.early_warning, pipeline]
    for written, others_written in (output, [save_background, loaded.coincidence.background]), (save_background, []):
        if written:
            require_writable(written)
            require_distinct(written, [*inputs, *others_written])
    channels = [member.source.channel for member in loaded.detectors.values() if member.source.channel]
    chosen = strain.ChosenStrain.open(settings.source.channel, preferred_channels=channels, **values)
    if len(chosen.archives) < 2 and for_a_network:
        raise click.UsageError("--coincs, --max-far and the background need strain from two or more detectors.")
    if len(chosen.archives) < 2:
        settings = without_bands(settings, flags, "strain from two or more detectors")

    from rpstream.alerts.origin import as_replayed
    from rpstream.cli.factorize import chosen_factors
    from rpstream.injections.found_missed import FoundMissed
    from rpstream.io.results.job_cache import cache_beside
    from rpstream.io.results.trigger_file import trigger_writer
    from rpstream.pipeline.network.bands import read_bands
    from rpstream.pipeline.replay import detector_messages, is_worth_resuming, open_replay_publisher
    from rpstream.pipeline.stretches import stretch_messages
    from rpstream.pipeline.workers import available_cores, open_workers, thread_workers

    with ExitStack() as stack:
        publisher = open_replay_publisher(settings.output, stack)
        cache = stack.enter_context(cache_beside(output))
        factors = chosen_factors(settings.factors, bank, f_low, approximant, scheduler)
        bands = read_bands(factors, settings.factors, settings.early_warning)
        factors = bands[-1].factors
        if save_background:
            for band in bands[:-1]:
                require_distinct(band.file_beside(save_background), [*inputs, output])
        span: dict[str, Any] = {"start": chosen.start, "stop": chosen.stop, "paced": paced, "publisher": publisher}
        if scheduler or stretch:
            span["workers"] = stack.enter_context(open_workers(available_cores(), scheduler, cache))
        threads = stack.enter_context(thread_workers(available_cores(), cache))
        f_start = min(band.factors.f_low for band in bands)  # of the injections, which all bands must share

        def streams_of(factors: "Factors") -> dict[str, Iterator["DetectorMessage"]]:
            streams: dict[str, Iterator[DetectorMessage]] = {}
            for archive in chosen.with_injections(f_start):
                own = loaded.detectors.get(archive.ifo, settings)
                if stretch:
                    stream = stretch_messages(
                        own, factors, archive, chosen.start, chosen.stop, stretch, span["workers"]
                    )
                elif output and not (paced or scheduler) and is_worth_resuming(own, archive, chosen.start, chosen.stop):
                    stream = detector_messages(own, factors, archive, workers=threads, **span)
                else:
                    stream = detector_messages(own, factors, archive, **span)
                streams[archive.ifo] = stack.enter_context(closing(stream))
            return streams

        streams = streams_of(factors)
        messages: Iterator[Message]
        messages, *others = streams.values()
        if others:
            from rpstream.pipeline.network.replay import replay_bands

            searches = [(band, streams if band.is_main else streams_of(band.factors)) for band in bands]
            messages = replay_bands(settings, loaded.coincidence, searches, coincs, paced, save_background)
        signals = chosen.signals(f_start)
        found_missed = FoundMissed(signals, factors, "candidate" if others else "event", loaded.coincidence.max_far)
        writer = output and stack.enter_context(trigger_writer(stack.enter_context(atomic_path(output)), factors))
        publisher.wait_for_subscribers(settings.output.wait_for_subscribers)
        listing = _Listing(list(streams), as_json)
        update = stack.enter_context(progress("seconds searched"))
        for message in chain(messages, found_missed.results()):
            if message["type"] not in ("injection", "sensitivity"):
                publisher.publish(as_replayed(message, (signal.time_ns for signal in signals)))
                found_missed.add(message)
            if writer:
                writer.add(message)
            listing.add(message)
            update(max(listing.searched.values()))
    if not as_json:
        listing.print(len(factors.bank))
    listing.require_searched()


class _Listing:
    """Prints JSON as it comes, or keeps the rows of tables for the end."""

    def __init__(self, ifos: list[str], as_json: bool) -> None:
        self.searched = dict.fromkeys(ifos, 0.0)
        self._gaps = {ifo: Counter[str]() for ifo in ifos}
        self._as_json = as_json
        self._events: list[tuple[float, list[str]]] = []
        self._candidates: list[tuple[float, list[str]]] = []
        self._estimates: list[str] = []
        self._sensitivity: Sensitivity | None = None

    def add(self, message: "Message") -> None:
        from rpstream.cli.printing import candidate_cells, event_cells, print_json, summary

        if message["type"] == "status":
            self.searched[message["ifo"]] += sum(stop - start for start, stop in message["searched"]) / 1e9
            for start, stop, reason in message["gaps"]:
                self._gaps[message["ifo"]][reason] += stop - start
        if self._as_json:
            if message["type"] in ("event", "status", "candidate", "estimate", "injection", "sensitivity"):
                print_json(message)
        elif message["type"] == "event":
            self._events.append((-message["ranking_snr"], event_cells(message)))
        elif message["type"] == "candidate":
            self._candidates.append((-message["statistic"], candidate_cells(message)))
        elif message["type"] == "estimate":
            self._estimates.append(summary(message))
        elif message["type"] == "sensitivity":
            self._sensitivity = message

    def require_searched(self) -> None:
        """An empty search must not pass for a quiet sky."""
        causes = [
            f"no {ifo} strain was searched: "
            + ", ".join(f"{ns / 1e9:.4g} s {reason}" for reason, ns in gaps.most_common())
            for ifo, gaps in self._gaps.items()
            if not self.searched[ifo]
        ]
        if not any(self.searched.values()):
            raise RpstreamError("; ".join(causes))
        for cause in causes:
            log.warning("%s", cause)

    def print(self, templates: int) -> None:
        from rpstream.cli.printing import CANDIDATE_HEADINGS, EVENT_HEADINGS, print_table, summary

        several = len(self.searched) > 1
        spans = ", ".join(f"{seconds:g} s" + f" of {ifo}" * several for ifo, seconds in self.searched.items())
        counts = f"events: {len(self._events)}" + f"; candidates: {len(self._candidates)}" * several
        print(f"searched {spans} with {templates} templates; {counts}")
        for headings, rows in (EVENT_HEADINGS, self._events), (CANDIDATE_HEADINGS, self._candidates):
            if rows:
                print_table(headings, [cells for _, cells in sorted(rows)])
        for line in self._estimates:
            print(line)
        if self._sensitivity:
            print(summary(self._sensitivity))
