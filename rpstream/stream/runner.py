"""Run elements in threads of one process, each between its sockets."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import zmq

from rpstream.errors import RpstreamError
from rpstream.stream.element import Buffer, Element, End, Source
from rpstream.stream.wire import LARGEST_FRAME, MalformedMessageError

log = logging.getLogger(__name__)

QUEUE_LENGTH = 2
"""Messages that may wait at each end of a link before its sender blocks."""


@dataclass(frozen=True)
class Wiring:
    """One element, the addresses that it binds and connects to, and how many others feed it."""

    name: str
    element: Element | Source
    inlets: list[str]
    outlets: list[str]
    taps: dict[str, tuple[type[Buffer], ...]]
    feeders: int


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


class Host:
    """The elements of one process."""

    def __init__(self, wirings: list[Wiring], notify: Callable[[Notice], None]) -> None:
        self.context = zmq.Context()
        self.finishing, self._aborted = threading.Event(), threading.Event()
        self._notify = notify
        self._threads = [
            threading.Thread(target=self._run, args=(wiring,), name=wiring.name, daemon=True) for wiring in wirings
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """Wake every blocked thread, and wait a while for them. One that is stuck is left behind."""
        self._aborted.set()
        self.finishing.set()
        closer = threading.Thread(target=self.context.term, daemon=True)
        closer.start()
        closer.join(timeout=5)

    def _run(self, wiring: Wiring) -> None:
        with suppress(OSError):  # On Linux, `top -H` then shows what each element costs.
            Path("/proc/thread-self/comm").write_text(wiring.name)
        with suppress(zmq.ContextTerminated), ExitStack() as sockets:
            try:
                self._pump(wiring, sockets)
            except Exception as error:
                if not self._aborted.is_set():
                    log.debug("%s failed", wiring.name, exc_info=True)
                    self._notify(Notice("failed", wiring.name, describe(error)))
            # Closing a socket any sooner could lose its last messages.
            self._aborted.wait()

    def _pump(self, wiring: Wiring, sockets: ExitStack) -> None:
        def connected(address: str) -> zmq.Socket:
            outlet = sockets.enter_context(self.context.socket(zmq.PUSH))
            outlet.linger, outlet.sndhwm, outlet.reconnect_ivl = 0, QUEUE_LENGTH, 20
            outlet.connect(address)
            return outlet

        outlets = list(map(connected, wiring.outlets))
        taps = [(connected(address), (*kinds, End)) for address, kinds in wiring.taps.items()]
        if isinstance(wiring.element, Source):
            results = wiring.element.buffers(self.finishing)
        else:
            inlet = sockets.enter_context(open_inlet(self.context, wiring.inlets))
            results = self._results(wiring, wiring.element, inlet)
        for result in chain(results, [End()]):
            frames = result.to_frames()
            routes = outlets if result.route is None else [outlets[result.route % len(outlets)]]
            for outlet in (*routes, *(tap for tap, kinds in taps if isinstance(result, kinds))):
                outlet.send_multipart(frames, copy=False)

    def _results(self, wiring: Wiring, element: Element, inlet: zmq.Socket) -> Iterator[Buffer]:
        element.open(self._aborted)
        feeders = wiring.feeders
        while feeders:
            try:
                buffer = receive(inlet)
            except MalformedMessageError:
                self._notify(Notice("malformed", wiring.name))
                continue
            if isinstance(buffer, End):
                feeders -= 1
            else:
                yield from element.process(buffer)
        yield from element.finish()


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, RpstreamError) else f"{type(error).__name__}: {error}"
