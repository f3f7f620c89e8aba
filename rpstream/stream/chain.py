"""Place elements in processes, link them, and watch over them."""

import math
import multiprocessing
import os
import queue
import shutil
import signal
import tempfile
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Self

from rpstream import logs
from rpstream.errors import RpstreamError
from rpstream.stream.element import Buffer, Element, End, Source
from rpstream.stream.pulse import Pulse
from rpstream.stream.runner import Host, Inlet, Notice, Wiring

MAIN = "main"
"""The name of the process that supervises."""

OUTPUT = "output"
"""What the last element feeds: the caller."""


class ElementError(RpstreamError):
    """An element failed or its process died. The message starts with the element's name."""


@dataclass(frozen=True)
class Node:
    name: str
    element: Element | Source
    feeds: list[str]
    process: str = MAIN
    taps: Mapping[str, tuple[type[Buffer], ...]] = field(default_factory=dict)  # who else gets which kinds of buffer

    @property
    def readers(self) -> list[str]:
        return [*self.feeds, *self.taps]


class Chain:
    """A context in which the nodes run. Buffers are encoded only on the `ipc` links between processes."""

    def __init__(self, nodes: list[Node], hung_after: float = math.inf) -> None:
        self._hung_after = hung_after
        self.ended = False
        self.malformed = 0
        self._nodes = nodes
        self._notices: queue.SimpleQueue[Notice] = queue.SimpleQueue()
        self._children: list[tuple[BaseProcess, Connection, Pulse]] = []

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            processes = sorted({node.process for node in self._nodes} - {MAIN})
            folder = socket_folder(stack) if processes else ""
            for process in processes:
                self._spawn(*_wire(self._nodes, process, folder), folder, stack)
            self._host = Host(*_wire(self._nodes, MAIN, folder), self._notices.put)
            stack.callback(self._host.close)
            self._host.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def finish(self) -> None:
        """Ask the sources to stop. What they have already sent is still processed."""
        self._host.finishing.set()
        for _, connection, _ in self._children:
            with suppress(OSError):
                connection.send("finish")

    def poll(self, timeout: float) -> Buffer | None:
        """The next buffer from the last element, if one comes in time. Raises if any element has failed."""
        self._check()
        buffer = None if self.ended else self._host.inboxes[OUTPUT].get(timeout)
        if buffer is None:
            return None
        self.ended = isinstance(buffer, End)
        return None if self.ended else buffer

    def _check(self) -> None:
        for process, connection, pulse in self._children:
            if pulse.has_stopped(self._hung_after):
                self._notices.put(Notice("failed", process.name, f"its process has hung for {self._hung_after:g} s"))
            try:
                while connection.poll():
                    self._notices.put(connection.recv())
            except (EOFError, OSError):
                process.join(1)
                self._notices.put(Notice("failed", process.name, f"its process {_fate(process.exitcode)}"))
        while not self._notices.empty():
            kind, element, cause = self._notices.get()
            if kind == "failed":
                raise ElementError(f"{element}: {cause}")
            self.malformed += 1

    def _spawn(self, wirings: list[Wiring], inlets: list[Inlet], folder: str, stack: ExitStack) -> None:
        # A forked child would inherit sockets that it cannot use.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        name = ", ".join(wiring.name for wiring in wirings)
        pulse = Pulse()
        process = context.Process(target=_serve, args=(theirs, folder, logs.style(), pulse), name=name, daemon=True)
        process.start()
        theirs.close()
        stack.callback(_dismiss, process, ours)
        self._children.append((process, ours, pulse))
        # The child reads only after its imports, which need not hold up the next child.
        threading.Thread(target=_hand_over, args=(ours, wirings, inlets), daemon=True).start()


def _wire(nodes: list[Node], process: str, folder: str) -> tuple[list[Wiring], list[Inlet]]:
    """The elements of one process, and the ways in to its readers."""
    places = {node.name: node.process for node in nodes} | {OUTPUT: MAIN}
    addresses = {name: f"ipc://{folder}/{number}" for number, name in enumerate(places)}
    reached_by = {name: name if place == process else addresses[name] for name, place in places.items()}
    wirings = [
        Wiring(
            node.name,
            node.element,
            [reached_by[reader] for reader in node.feeds],
            {reached_by[reader]: kinds for reader, kinds in node.taps.items()},
        )
        for node in nodes
        if node.process == process
    ]
    inlets = []
    for name in (name for name, place in places.items() if place == process):
        feeders = [node.process for node in nodes if name in node.readers]
        inlets.append(Inlet(name, len(feeders), addresses[name] if set(feeders) - {process} else None))
    return wirings, inlets


def socket_folder(stack: ExitStack) -> str:
    # The path of a socket may be no longer than about a hundred bytes.
    parent = None if len(tempfile.gettempdir()) < 60 else "/tmp"
    return stack.enter_context(tempfile.TemporaryDirectory(prefix="rpstream-", dir=parent))


def _hand_over(connection: Connection, wirings: list[Wiring], inlets: list[Inlet]) -> None:
    with suppress(OSError):
        connection.send((wirings, inlets))


def _dismiss(process: BaseProcess, connection: Connection) -> None:
    process.kill()
    process.join()
    connection.close()


def _fate(exit_code: int | None) -> str:
    if exit_code is not None and exit_code < 0:
        return f"was killed by {signal.Signals(-exit_code).name}"
    return f"exited with status {exit_code}"


def _serve(supervisor: Connection, folder: str, style: logs.Style, pulse: Pulse) -> None:
    """A child's whole life. It ends when it is killed, or at once if the supervisor dies."""
    # Terminals and service managers signal the whole group, but only the supervisor can stop it in order.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    logs.configure(style)
    lock = threading.Lock()

    def notify(notice: Notice) -> None:
        with lock, suppress(OSError):
            supervisor.send(notice)

    with suppress(EOFError, OSError):
        wirings, inlets = supervisor.recv()
        host = Host(wirings, inlets, notify)
        host.start()
        while True:
            pulse.beat()
            if supervisor.poll(0.25) and supervisor.recv():
                host.finishing.set()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)
