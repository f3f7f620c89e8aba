"""Share a replay among workers that each read, whiten and search a stretch of time by themselves.

Each stretch measures its own PSD, so SNRs differ slightly from those of a replay in one piece.
"""

import logging
from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from itertools import pairwise
from typing import Any, cast

from rpstream.elements.buffers import DELAY, Outgoing
from rpstream.elements.sources.archive import ArchiveSource
from rpstream.elements.sources.look_ahead import TooLittleDataError
from rpstream.elements.sources.patching import NO_DATA, joined
from rpstream.errors import InputError
from rpstream.factors.fitting import history_needed
from rpstream.factors.model import Factors
from rpstream.io.results.job_cache import fingerprint
from rpstream.io.strain.archive import Archive, identity
from rpstream.messages import DetectorMessage, Sender, Status, merger_ns
from rpstream.messages.status import blank_status
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import FOR_EVER, clipped, from_ns, to_ns
from rpstream.noise.timeline import NO_PSD, SETTLING_LENGTH
from rpstream.pipeline.replay import replay_nodes
from rpstream.pipeline.settings import Settings
from rpstream.pipeline.workers import Workers
from rpstream.stream.chain import Chain
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_OVERLAP = 16 * RATE  # An event beside a boundary is clustered with what lies beyond it.
_UNIT = 8 * RATE  # Boundaries fall between strides of any length.


def stretch_messages(
    settings: Settings,
    factors: Factors,
    archive: Archive,
    start: int | None,
    stop: int | None,
    seconds: float,
    workers: Workers,
) -> Generator[DetectorMessage]:
    if not (spans := ArchiveSource(archive, start, stop).spans()):
        raise InputError(f"{archive.ifo} strain: there are no data between --start and --end")
    length = max(1, round(seconds * RATE / _UNIT)) * _UNIT
    shared = workers.share([settings, factors, archive])
    key = fingerprint(settings.model_dump_json(), factors.fingerprint, factors.recipe, factors.psd)
    sender = Sender(ifo=archive.ifo, factor_epoch=0, bank=factors.fingerprint)
    look_back = history_needed(factors, settings.stride) + SETTLING_LENGTH
    running: deque[Callable[[], list[Any]]] = deque()
    epochs, reached = _Epochs(), spans[0].start
    for first, last, _ in joined(spans, round(settings.refresher.psd_duration * RATE)):
        if reached < first:
            running.append(partial(list, [_unsearched(sender, to_ns(reached), to_ns(first), NO_DATA)]))
        # The last stretch is never much shorter than the others, as it must hold a PSD.
        edges = [first, *range((first + length) // _UNIT * _UNIT, last - length // 2, length), last]
        for low, high in pairwise(edges):
            job = (low, high), (first, last), bool(clipped(spans, low, high)), high == spans[-1].stop
            read = (low - _OVERLAP - look_back) / RATE, (high + _OVERLAP) / RATE
            data = workers.cache.folder and identity(archive, *read)
            running.append(workers.start(fingerprint(key, data, job), search_stretch, shared, *job))
            while len(running) > workers.count():
                yield from epochs.renumbered(running.popleft()())
        reached = last
    while running:
        yield from epochs.renumbered(running.popleft()())


def search_stretch(
    shared: list[Any], edges: tuple[int, int], whole: tuple[int, int], has_data: bool, is_final: bool
) -> list[Any]:
    """The messages about the mergers that this stretch is the first to show. `whole` has no long gap."""
    settings, factors, archive = shared
    (start, stop), (first, last) = edges, whole
    own = to_ns(start if start == first else start - DELAY), to_ns(stop if stop == last else stop - DELAY)
    sender = Sender(ifo=archive.ifo, factor_epoch=0, bank=factors.fingerprint)
    if not has_data:
        return [_unsearched(sender, *own, NO_DATA)]
    try:
        nodes = replay_nodes(
            settings, factors, archive, start=max(first, start - _OVERLAP), stop=min(last, stop + _OVERLAP)
        )
    except TooLittleDataError as error:
        log.warning("from GPS %d, %s", start // RATE, error)
        return [_unsearched(sender, *own, NO_PSD)]
    messages, reached_ns = list[DetectorMessage](), own[0]
    with Chain(nodes) as chain:
        while not chain.ended:
            buffer = chain.poll(0.05)
            if not isinstance(buffer, Outgoing) or not (message := _within(buffer.message, *own, stop == last)):
                continue
            if message["type"] == "status" and message["state"] == "stopped" and not is_final:
                message["state"] = "down"
            if (
                message["type"] in ("triggers", "status")
                and (begins_ns := cast(Status, message)["start_ns"]) > reached_ns
            ):
                messages.append(_unsearched(sender, reached_ns, reached_ns := begins_ns, NO_DATA))
            reached_ns = message["stop_ns"] if message["type"] == "status" else reached_ns
            messages.append(message)
    return messages + [_unsearched(sender, reached_ns, own[1], NO_DATA)] * (reached_ns < own[1])


def _within(message: DetectorMessage, start_ns: int, stop_ns: int, is_last: bool) -> DetectorMessage | None:
    if message["type"] == "event":
        found_ns = merger_ns(message) - round(message["lead"] * NS_PER_SECOND)
        return message if start_ns <= found_ns < stop_ns else None
    if message["type"] == "whitened":
        is_own = start_ns <= message["start_ns"] < (FOR_EVER if is_last else stop_ns)
        return (
            message
            if is_own
            or (message["history"] and from_ns(message["start_ns"]) + len(message["samples"]) < from_ns(stop_ns))
            else None
        )
    if message["type"] == "psd":
        return message
    if message["stop_ns"] <= start_ns or message["start_ns"] >= stop_ns:
        return None
    # Only a gap can reach across a boundary.
    message["start_ns"], message["stop_ns"] = max(start_ns, message["start_ns"]), min(stop_ns, message["stop_ns"])
    if message["type"] == "status":
        gaps = ((max(start_ns, first), min(stop_ns, last), why) for first, last, why in message["gaps"])
        message["gaps"] = [gap for gap in gaps if gap[0] < gap[1]]
    return message


def _unsearched(sender: Sender, start_ns: int, stop_ns: int, reason: str) -> Status:
    return {**blank_status(sender, "down", start_ns, stop_ns), "gaps": [(start_ns, stop_ns, reason)]}


class _Epochs:
    """Each stretch counts its factor epochs from 0."""

    def __init__(self) -> None:
        self._next = 0

    def renumbered(self, messages: list[DetectorMessage]) -> list[DetectorMessage]:
        offset = self._next
        for message in messages:
            message["factor_epoch"] += offset
            self._next = max(self._next, message["factor_epoch"] + 1)
        return messages
