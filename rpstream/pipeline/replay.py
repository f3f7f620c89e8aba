"""Search archived or simulated strain through the same elements as the daemon."""

import logging
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from threading import Event

from rpstream.elements.buffers import Outgoing
from rpstream.elements.sources.archive import ArchiveSource
from rpstream.elements.sources.look_ahead import LookAhead
from rpstream.errors import InputError
from rpstream.factors.fitting import history_needed
from rpstream.factors.model import Factors
from rpstream.io.results.journal import Journal
from rpstream.io.strain.archive import Archive
from rpstream.messages import DetectorMessage
from rpstream.messages.words import printable
from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd
from rpstream.noise.timeline import SETTLING_LENGTH
from rpstream.pipeline.assembly import assemble, configured_psd
from rpstream.pipeline.dask_replay import SEGMENT, on_workers
from rpstream.pipeline.settings import Output, Placement, Settings
from rpstream.pipeline.workers import Workers, available_cores
from rpstream.stream.chain import Chain, Node
from rpstream.stream.publisher import Publisher
from rpstream.stream.security import Security

log = logging.getLogger(__name__)

TEMPLATES_FOR_A_LANE = 10_000

SWITCH_AFTER = 8.0
"""Seconds of data from the decision to refresh to the switch, however long the work takes."""


def replay_nodes(
    settings: Settings,
    factors: Factors,
    archive: Archive,
    *,
    start: int | None = None,
    stop: int | None = None,
    paced: bool = False,
    psd: Psd | None = None,
) -> list[Node]:
    """`start` and `stop` are GPS times in samples at RATE. The first PSD is measured unless it is given."""
    look_back = history_needed(factors, settings.stride) + SETTLING_LENGTH
    psd, noise = psd or configured_psd(settings, factors, archive.ifo), settings.refresher
    look_ahead = LookAhead(factors.f_low, noise.psd_duration, noise.range_limits, psd, noise.drift_threshold >= 1)
    pace = min(1, settings.stride) if paced else None
    source = ArchiveSource(archive, start, stop, look_back, pace, look_ahead, round(settings.stride * RATE))
    if not source.spans():
        raise InputError(f"{archive.ifo} strain: there are no data between --start and --end")
    psd, channel = psd or source.opening_psd(), printable(getattr(archive, "channel", None))
    return assemble(settings, factors, source, psd, switch_after=SWITCH_AFTER, channel=channel)


def messages_of(nodes: list[Node], publisher: Publisher | None = None) -> Generator[DetectorMessage]:
    """Run a chain to its end. `publisher` is served while it is waited for."""
    with Chain(nodes) as chain:
        while not chain.ended:
            if isinstance(buffer := chain.poll(0.05), Outgoing):
                yield with_lag(buffer)
            if publisher:
                publisher.serve()


def detector_messages(
    settings: Settings,
    factors: Factors,
    archive: Archive,
    *,
    start: int | None,
    stop: int | None,
    paced: bool,
    publisher: Publisher | None,
    workers: Workers | None = None,
) -> Generator[DetectorMessage]:
    """All that one detector's chain publishes, in order. Bad input is refused at once, not at the first message."""
    if "lanes" not in settings.model_fields_set and (not workers or workers.are_threads):
        lanes = min(available_cores(), 64, 1 + len(factors.bank) // TEMPLATES_FOR_A_LANE)
        settings = settings.model_copy(update={"lanes": lanes})
    nodes = replay_nodes(settings, factors, archive, start=start, stop=stop, paced=paced)
    return messages_of(on_workers(nodes, workers) if workers else nodes, publisher)


def is_worth_resuming(settings: Settings, archive: Archive, start: int | None, stop: int | None) -> bool:
    """Whether to cut a replay on this machine into jobs, which can be kept. Jobs have no `[placement]`."""
    length = sum(span.stop - span.start for span in ArchiveSource(archive, start, stop).spans())
    return length > SEGMENT and settings.placement == Placement()


def with_lag(outgoing: Outgoing) -> DetectorMessage:
    message = outgoing.message
    if message["type"] == "status" and outgoing.arrived is not None:
        message["lag"] = time.time() - outgoing.arrived
    return message


def open_publisher(
    output: Output, journal: Journal, stack: ExitStack, *, lossless: bool, end: str, private: str | None = None
) -> Publisher:
    """It closes with the stack, giving `end` as the reason, or "failed" after an error."""
    if output.wait_for_subscribers and not output.publish:
        raise InputError("--wait-for-subscribers needs --publish")
    publisher = Publisher(output.publish, journal, Security(output.keys, output.allow_insecure), lossless, private)
    stack.push(lambda kind, *_: publisher.close("failed" if kind else end))
    if output.publish:
        log.info("publishing on %s", publisher.endpoint)
    return publisher


def await_subscribers(publisher: Publisher, output: Output, stopping: Event, beat: Callable[[], None]) -> None:
    """A service that is waiting has not hung."""

    def keep_waiting() -> bool:
        beat()
        return not stopping.is_set()

    publisher.keep_waiting = keep_waiting
    publisher.wait_for_subscribers(output.wait_for_subscribers)


def open_replay_publisher(output: Output, stack: ExitStack) -> Publisher:
    journal = stack.enter_context(closing(Journal(None)))
    return open_publisher(output, journal, stack, lossless=output.wait_for_subscribers > 0, end="finished")
