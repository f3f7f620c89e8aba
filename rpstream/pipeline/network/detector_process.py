"""Run a detector's daemon in a process of its own, and start it again if it dies."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection

from rpstream.errors import RpstreamError
from rpstream.pipeline.daemon import Daemon
from rpstream.pipeline.settings import Settings

log = logging.getLogger(__name__)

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
        with suppress(EOFError, OSError):
            while self._connection.poll():
                if (cause := self._connection.recv()) is None:
                    self._has_worked, self.alarm = True, None
        if cause and not self._has_worked:
            raise RpstreamError(f"detectors.{self._ifo}: {cause}")
        if cause or not (running or self._died):
            self._died = time.monotonic()
            self.alarm = f"{self._ifo}'s daemon stopped: {cause or f'exit status {self._process.exitcode}'}"
            log.error("%s; it will be started again", self.alarm)
        elif not running and time.monotonic() > self._died + _RESTART_AFTER:
            self._start()

    def ask_to_stop(self) -> None:
        self._connection.close()

    def close(self) -> None:
        self.ask_to_stop()
        self._process.join(_TIME_TO_DRAIN)
        self._process.kill()
        self._process.join()

    def _start(self) -> None:
        context, level = multiprocessing.get_context("spawn"), log.getEffectiveLevel()
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._ifo, self._settings, theirs, level), name=self._ifo)
        self._process.start()
        self._died = 0.0
        theirs.close()


def _serve(ifo: str, settings: Settings, network: Connection, log_level: int) -> None:
    """Sends None once it has opened everything, and the cause if it fails. It stops when the network hangs up."""
    os.setpgrp()  # Ctrl-C is for the network, which stops its daemons in order.
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    logging.basicConfig(format=f"rpstream: {ifo}: %(message)s")
    logging.getLogger("rpstream").setLevel(log_level)

    def await_hang_up() -> None:
        network.poll(None)
        stopping.set()

    threading.Thread(target=await_hang_up, daemon=True).start()
    with suppress(BrokenPipeError):
        try:
            with ExitStack() as stack:
                daemon = Daemon(settings, stack)
                network.send(None)
                for _ in daemon.run(stopping):
                    pass
        except RpstreamError as error:
            network.send(str(error))
