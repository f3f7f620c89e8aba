"""The process that makes estimates, and the search's handle on it. Pickles pass over its standard input and output."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from rpstream.bank.templates import Bank
from rpstream.errors import RpstreamError
from rpstream.estimates.segments import Segments
from rpstream.io.text import one_line
from rpstream.messages import Candidate, Estimate

_START_TIMEOUT = 120.0  # Seconds. Imports from a network disk can be slow.

# With more threads it would take the search's cores, and its sums would depend on their number.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class EstimateProcess:
    """One thread may wait in `start` or `estimate` while another calls `close`."""

    def __init__(self, bank: Bank, f_high: float, folder: Path | None, timeout: float) -> None:
        self._setup, self._timeout = (bank, f_high, folder), timeout
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._is_closed = threading.Lock(), False

    def start(self) -> None:
        """Wait until it is ready. One that has died is replaced."""
        with self._lock:
            if self._is_closed or (self._process and self._process.poll() is None):
                return
            self._end()
            command, pipe = [sys.executable, "-m", __name__], subprocess.PIPE
            try:
                self._process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, env=os.environ | _ONE_THREAD, process_group=0
                )
            except OSError as error:
                raise RpstreamError(f"the process did not start: {one_line(error)}") from error
        self._ask(self._setup, _START_TIMEOUT)

    def estimate(self, candidate: Candidate, segments: Segments) -> Estimate:
        self.start()
        return self._ask((candidate, segments), self._timeout)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._end()

    def _ask(self, request: object, timeout: float) -> Any:
        if not (process := self._process):
            raise RpstreamError("the search has ended")
        assert process.stdin and process.stdout
        watchdog = threading.Timer(timeout, process.kill)
        watchdog.daemon = True
        watchdog.start()
        try:
            _send(request, process.stdin)
            reply = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            process.kill()
            watchdog.join(0.1)
            cause = f"died with status {process.wait()}" if watchdog.is_alive() else f"took over {timeout:g} s"
            process.wait()
            raise RpstreamError(f"the process {cause}") from None
        finally:
            watchdog.cancel()
        if isinstance(reply, RpstreamError):
            raise reply
        return reply

    def _end(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError), self._process:  # It closes the pipes, and waits.
                self._process = None


def _send(value: object, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def _serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    from rpstream.estimates.sampler import Estimator
    from rpstream.io.results.estimate_files import prepare_to_write, write_estimate

    bank, f_high, folder = pickle.load(requests)
    estimator = Estimator(bank, f_high)
    if folder:
        prepare_to_write()
    _send(None, replies)
    while True:
        candidate, segments = pickle.load(requests)
        try:
            reply: object = write_estimate(folder, estimator(candidate, segments))
        except Exception as error:  # The next candidate may do better.
            reply = RpstreamError(one_line(error))
        _send(reply, replies)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # When a whole service is stopped, the search still waits for it.
    private = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a library prints must not get among the replies.
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):  # The search has gone.
        _serve(sys.stdin.buffer, private)
    os._exit(0)
