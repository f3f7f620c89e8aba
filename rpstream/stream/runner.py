"""Run elements in threads of one process, each between its links."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from rpstream.errors import RpstreamError
from rpstream.stream.element import Buffer, Element, End, Source
from rpstream.stream.inbox import Inbox
from rpstream.stream.wire import LARGEST_FRAME, MalformedMessageError

log = logging.getLogger(__name__)

QUEUE_LENGTH = 2
"""Messages that may wait at each end of a link before its sender blocks."""

_CLOSING = 5.0  # seconds


@dataclass(frozen=True)
class Inlet:
    """How buffers reach one reader."""

    name: str
    feeders: int
    address: str | None  # which it binds, if any feeder is in another process


@dataclass(frozen=True)
class Wiring:
    """One element and its readers. One in the same process is given by its name, and any other by its address."""

    name: str
    element: Element | Source
    outlets: list[str]
    taps: dict[str, tuple[type[Buffer], ...]]


class Notice(NamedTuple):
    """From a runner to its supervisor: "failed", with the cause, or "malformed"."""

    kind: str
    element: str
    cause: str = ""


def open_inlet(context: zmq.Context, addresses: Iterable[str]) -> zmq.Socket:
    inlet = context.socket(zmq.PULL)
    inlet.linger, inlet.rcvhwm, inlet.maxmsgsize = 0, QUEUE_LENGTH, LARGEST_FRAME
    for address in addresses:
        inlet.bind(address)
    return inlet


def receive(inlet: zmq.Socket) -> Buffer:
    return Buffer.from_frames([frame.buffer for frame in inlet.recv_multipart(copy=False)])


def send(socket: zmq.Socket, frames: Sequence[Any], flags: int = 0) -> None:
    """What `send_multipart` does, which spends most of its time on combining flags."""
    more = int(flags) | int(zmq.SNDMORE)
    for frame in frames[:-1]:
        socket.send(frame, more, copy=len(frame) < zmq.COPY_THRESHOLD)
    socket.send(frames[-1], flags, copy=len(frames[-1]) < zmq.COPY_THRESHOLD)


def wake_without_preempting() -> None:
    """For this thread, on Linux. If it took the core from the one that feeds it, it would only wait for the GIL."""
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:  # Any other is the user's choice.
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


class Host:
    """The elements of one process."""

    def __init__(self, wirings: list[Wiring], inlets: list[Inlet], notify: Callable[[Notice], None]) -> None:
        self.finishing, self._aborted = threading.Event(), threading.Event()
        self.inboxes = {inlet.name: Inbox(2 * QUEUE_LENGTH * inlet.feeders) for inlet in inlets}
        self._feeders = {inlet.name: inlet.feeders for inlet in inlets}
        self._context, self._notify = zmq.Context(), notify
        tasks = [(wiring.name, partial(self._pump, wiring)) for wiring in wirings]
        tasks += [(inlet.name, partial(self._relay, inlet.name, inlet.address)) for inlet in inlets if inlet.address]
        self._threads = [threading.Thread(target=self._run, args=task, name=task[0], daemon=True) for task in tasks]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """Wake every blocked thread, and wait a while for them. One that is stuck is left behind."""
        self._aborted.set()
        self.finishing.set()
        for inbox in self.inboxes.values():
            inbox.close()
        closer = threading.Thread(target=self._context.term, daemon=True)
        closer.start()
        deadline = time.monotonic() + _CLOSING
        for thread in (closer, *filter(threading.Thread.is_alive, self._threads)):
            thread.join(max(0, deadline - time.monotonic()))

    def _run(self, name: str, task: Callable[[ExitStack], None]) -> None:
        with suppress(OSError):  # On Linux, `top -H` then shows what each element costs.
            Path("/proc/thread-self/comm").write_text(name)
        wake_without_preempting()
        with suppress(zmq.ContextTerminated), ExitStack() as sockets:
            try:
                task(sockets)
            except Exception as error:
                if not self._aborted.is_set():
                    log.debug("%s failed", name, exc_info=True)
                    self._notify(Notice("failed", name, describe(error)))
            # Closing a socket any sooner could lose its last messages.
            self._aborted.wait()

    def _relay(self, name: str, address: str, sockets: ExitStack) -> None:
        """Hand a reader what other processes send it."""
        socket = sockets.enter_context(open_inlet(self._context, [address]))
        while True:
            try:
                self.inboxes[name].put(receive(socket))
            except MalformedMessageError:
                self._notify(Notice("malformed", name))

    def _pump(self, wiring: Wiring, sockets: ExitStack) -> None:
        outlets = [self._outlet(reader, sockets) for reader in wiring.outlets]
        taps = [(self._outlet(reader, sockets), (*kinds, End)) for reader, kinds in wiring.taps.items()]
        element = wiring.element
        results = (
            element.buffers(self.finishing) if isinstance(element, Source) else self._results(wiring.name, element)
        )
        for result in chain(results, [End()]):
            routes = outlets if result.route is None else [outlets[result.route % len(outlets)]]
            for outlet in (*routes, *(tap for tap, kinds in taps if isinstance(result, kinds))):
                outlet(result)

    def _outlet(self, reader: str, sockets: ExitStack) -> Callable[[Buffer], None]:
        if reader in self.inboxes:
            return self.inboxes[reader].put
        socket = sockets.enter_context(self._context.socket(zmq.PUSH))
        socket.linger, socket.sndhwm, socket.reconnect_ivl = 0, QUEUE_LENGTH, 20
        socket.connect(reader)
        return lambda buffer: send(socket, buffer.to_frames())

    def _results(self, name: str, element: Element) -> Iterator[Buffer]:
        element.open(self._aborted)
        feeders = self._feeders[name]
        while feeders:
            if isinstance(buffer := self.inboxes[name].get(), End):
                feeders -= 1
            elif buffer:
                yield from element.process(buffer)
        yield from element.finish()


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, RpstreamError) else f"{type(error).__name__}: {error}"
