"""Lanes on other hosts. Each is sent its factors and the projected data, so it needs no file and keeps no state."""

import logging
import secrets
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import (
    Coverage,
    NewFactors,
    Peaks,
    Projection,
    ProjectionHistory,
    ShardBuffer,
    Whitened,
    WhitenedHistory,
)
from rpstream.elements.correlator import Correlator
from rpstream.elements.reconstructor import Reconstructor
from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.messages import LostLane
from rpstream.pipeline.settings import Settings
from rpstream.ranking.features import NO_PEAKS
from rpstream.stream.chain import Node
from rpstream.stream.element import Buffer, Element, through
from rpstream.stream.link import Listener
from rpstream.stream.security import Security

log = logging.getLogger(__name__)

_SLOWEST_LINK = 5e6  # Bytes a second that are allowed for when new factors hold up a reply.
_MOST_OVERDUE = 8  # Messages from a joining lane that are read once the time to wait for it is up.


@dataclass(frozen=True, kw_only=True)
class LaneSetup(Buffer):
    correlator: dict[str, Any]
    reconstructor: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Loaded(Buffer):
    """Follows a lane's factors, and comes back once it has them."""

    token: str


def lane_endpoint(listen: str, number: int) -> str:
    """Remote lanes count from 1, and take consecutive ports."""
    host, _, port = listen.rpartition(":")
    if not (host.startswith("tcp://") and port.isascii() and port.isdigit()):
        raise InputError(f"{listen!r} cannot carry lanes; write tcp://HOST:PORT")
    return f"{host}:{int(port) + number - 1}"


def with_remote_lanes(nodes: list[Node], settings: Settings, factors: Factors, stack: ExitStack) -> list[Node]:
    """Replace the first lanes of an assembled chain by relays, which listen until `stack` closes."""
    remote, nodes = settings.remote, list(nodes)
    if remote is None:
        return nodes
    if settings.projector.kind != "tiles" or remote.lanes > settings.lanes:
        raise InputError("remote.lanes cannot exceed lanes, and needs the tiles projector")
    security = Security(settings.output.keys, settings.output.allow_insecure)
    for number in range(1, remote.lanes + 1):
        place = 2 + number
        correlator, reconstructor = nodes[place : place + 2]
        setup = LaneSetup(correlator=_arguments(correlator.element), reconstructor=_arguments(reconstructor.element))
        listener = Listener(lane_endpoint(remote.listen, number), security, stack)
        relay = Relay(number, setup, listener, factors.bank.chirp_mass, remote.timeout, remote.wait)
        nodes[place : place + 2] = [Node(correlator.name, relay, reconstructor.feeds)]
    return nodes


def _arguments(element: Any) -> dict[str, Any]:
    return {one.name: getattr(element, one.name) for one in fields(element) if one.init}


class RemoteLane:
    """What `rpstream lane` runs."""

    def __init__(self) -> None:
        self._elements: list[Element] = []

    def reply(self, buffer: Buffer) -> Iterator[Buffer]:
        if isinstance(buffer, LaneSetup):
            self._elements = [Correlator(**buffer.correlator), Reconstructor(**buffer.reconstructor)]
        elif isinstance(buffer, Loaded):
            log.info("joined the search, with factor epoch %d", buffer.epoch)
            yield buffer
        elif self._elements:
            yield from through(self._elements, [buffer])


@dataclass
class Relay(Element):
    """Stands in for a remote lane. While that is away, it reports the lane's share of the bank as blind."""

    number: int
    setup: LaneSetup
    link: Listener
    chirp_masses: NDArray[np.float64]
    timeout: float
    first_wait: float
    _shards: list[ShardBuffer] = field(default_factory=list, init=False)
    _spectra: deque[NDArray] = field(default_factory=deque, init=False)
    _strain: WhitenedHistory | None = field(default=None, init=False)  # Only scouts need it.
    _joined: bool = field(default=False, init=False)
    _token: str = field(default="", init=False)  # of the factors on their way to a joining lane
    _bytes_sent: int = field(default=0, init=False)  # since the last reply

    def open(self, aborted: Event) -> None:
        self._aborted = aborted

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors():
                self._shards = []
                if self._token:  # What is on its way is out of date, so the reply to it will start over.
                    self._token = "stale"
            case ShardBuffer():
                self._shards.append(buffer)
                self._bytes_sent += sum(memoryview(frame).nbytes for frame in buffer.to_frames())
            case WhitenedHistory():
                self._strain = buffer
            case Whitened() if self._strain:
                self._strain = self._strain.followed_by(buffer)
            case ProjectionHistory():
                self._spectra = deque(buffer.values, len(buffer.values))
            case Projection():
                if not self._joined:
                    self._let_join(buffer)
                self._spectra.extend(buffer.values)
        if self._joined:
            self.link.send(buffer)
        if isinstance(buffer, Coverage):
            yield self._peaks(buffer)

    def _let_join(self, stride: Projection) -> None:
        deadline, self.first_wait = time.monotonic() + self.first_wait, 0
        overdue = 0
        while not self._joined and not self._aborted.is_set() and overdue < _MOST_OVERDUE:
            message = self.link.receive(min(0.2, max(0, deadline - time.monotonic())))
            overdue += time.monotonic() >= deadline
            if message is None and time.monotonic() >= deadline:
                return
            if isinstance(message, Loaded) and message.token == self._token:
                self._joined, self._token, self._bytes_sent = True, "", 0
                if self._strain:
                    self.link.send(self._strain)
                self.link.send(ProjectionHistory(**stride.stamp, values=np.array(self._spectra)))
                log.info("lane %d has joined", self.number)
            elif type(message) is Buffer or (message and self._token in ("", "stale")):
                self._offer(stride)

    def _offer(self, now: Buffer) -> None:
        self._joined, self._token = False, secrets.token_hex(8)
        for buffer in (self.setup, *self._shards, Loaded(**now.stamp, token=self._token)):
            self.link.send(buffer)

    def _peaks(self, coverage: Coverage) -> Peaks:
        deadline = time.monotonic() + self.timeout + self._bytes_sent / _SLOWEST_LINK
        self._bytes_sent = 0
        while self._joined:
            message = self.link.receive(0.2)
            if isinstance(message, Peaks) and message.start == coverage.start:
                return message
            if type(message) is Buffer or time.monotonic() > deadline or self._aborted.is_set():
                log.warning("lane %d is lost; its templates are not being searched", self.number)
                self._joined = False
                if message:
                    self._offer(coverage)
        masses = [self.chirp_masses[shard.members["template_ids"]] for shard in self._shards]
        lost: LostLane = {
            "lane": self.number,
            "templates": sum(map(len, masses)),
            "chirp_masses": [[share.min(), share.max()] for share in masses],
        }
        return Peaks(**coverage.stamp, triggers=NO_PEAKS, lost=[lost] if masses else [])
