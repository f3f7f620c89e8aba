"""Run a detector's daemon in a process of its own, and start it again if it dies or hangs."""

import multiprocessing
import os
import signal
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from multiprocessing.connection import Connection

from rpstream import logs
from rpstream.errors import BusyError, RpstreamError
from rpstream.memory import skip_last_collection
from rpstream.pipeline.daemon import Daemon
from rpstream.pipeline.settings import Settings
from rpstream.stream.pulse import Pulse

_RESTART_AFTER = 5.0
_TIME_TO_DRAIN = 30.0


class DetectorProcess:
    def __init__(self, ifo: str, settings: Settings) -> None:
        self.alarm: str | None = None
        self._ifo, self._settings = ifo, settings
        self._has_worked = False
        self._died: float = 0
        self._start()

    @property
    def running(self) -> bool:
        return self._process.is_alive()

    def check(self) -> None:
        """Raises if the daemon refuses its settings. Once it has worked, no failure stops the others."""
        cause, running = None, self.running
        if running and self._pulse.has_stopped(self._settings.output.hung_after):
            self._kill()
            self._report("it hung")
            return
        with suppress(EOFError, OSError):
            while self._connection.poll():
                if (cause := self._connection.recv()) is None:
                    self._has_worked, self.alarm = True, None
        if cause and not self._has_worked:
            raise RpstreamError(f"detectors.{self._ifo}: {cause}")
        if cause or not (running or self._died):
            self._report(cause or f"exit status {self._process.exitcode}")
        elif not running and time.monotonic() > self._died + _RESTART_AFTER:
            self._start()

    def ask_to_stop(self) -> None:
        self._connection.close()
        if self.running and self._pulse.has_stopped(self._settings.output.hung_after):
            self._kill()

    def close(self) -> None:
        self.ask_to_stop()
        self._process.join(_TIME_TO_DRAIN)
        self._kill()

    def _kill(self) -> None:
        self._process.kill()
        self._process.join()

    def _report(self, cause: str) -> None:
        self._died, self.alarm = time.monotonic(), f"{self._ifo}'s daemon stopped: {cause}"

    def _start(self) -> None:
        context, style, self._pulse = (
            multiprocessing.get_context("spawn"),
            replace(logs.style(), sender=self._ifo),
            Pulse(),
        )
        self._connection, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(self._settings, theirs, style, self._pulse), name=self._ifo
        )
        self._process.start()
        self._died = 0.0
        theirs.close()


def _serve(settings: Settings, network: Connection, style: logs.Style, pulse: Pulse) -> None:
    """Sends None once it has opened everything, and the cause if it fails. It stops when the network hangs up."""
    os.setpgrp()  # Ctrl-C is for the network, which stops its daemons in order.
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    logs.configure(style)
    skip_last_collection()

    def await_hang_up() -> None:
        network.poll(None)
        stopping.set()

    threading.Thread(target=await_hang_up, daemon=True).start()
    with suppress(BrokenPipeError):
        try:
            with ExitStack() as stack:
                daemon = _opened(settings, stack)
                network.send(None)
                for _ in daemon.run(stopping, pulse.beat):
                    pass
        except RpstreamError as error:
            network.send(str(error))


def _opened(settings: Settings, stack: ExitStack) -> Daemon:
    """The daemon of a network that was killed may still be draining."""
    deadline = time.monotonic() + _TIME_TO_DRAIN
    while True:
        try:
            with ExitStack() as attempt:
                daemon = Daemon(settings, attempt)
                stack.push(attempt.pop_all())
            return daemon
        except BusyError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)
