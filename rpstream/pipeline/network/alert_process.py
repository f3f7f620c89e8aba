"""Run `rpstream alert` beside a network, and start it again if it dies or hangs."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from threading import Event

from rpstream import logs
from rpstream.pipeline.settings import Alerts

_RESTART_AFTER, _TIME_TO_STOP, _TIME_TO_START = 5.0, 10.0, 60.0


class AlertProcess:
    def __init__(self, settings: Alerts, endpoint: str, folder: Path, hung_after: float) -> None:
        self.alarms: list[str] = []
        values = settings.model_dump(exclude_none=True, exclude={"sky_maps"})
        flags = [
            f"--{name.replace('pipeline', 'gracedb-pipeline').replace('_', '-')}={one}" for name, one in values.items()
        ]
        flags += ["--no-sky-maps"] * (not settings.sky_maps) + ["--log-json"] * logs.style().as_json
        self._command = [sys.executable, "-m", "rpstream", "alert", endpoint, f"--output={folder}", *flags]
        self._hung_after = hung_after
        self._died: float | None = None
        self._start()

    def check(self) -> None:
        assert self._process.stdout
        now = time.monotonic()
        if lines := (self._process.stdout.read() or b"").splitlines():
            self._deadline = now + self._hung_after
            with suppress(ValueError):
                self.alarms = json.loads(lines[-1])
        if self._process.poll() is None:
            if now > self._deadline:
                self._process.kill()
        elif self._died is None:
            self._died, self.alarms = now, [f"alerts have stopped: exit status {self._process.returncode}"]
        elif now > self._died + _RESTART_AFTER:
            self._process.stdout.close()
            self._start()

    def close(self) -> None:
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_TIME_TO_STOP)
        self._process.kill()
        self._process.wait()

    def _start(self) -> None:
        command = [*self._command, "--follow", "--report-alarms"]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0, process_group=0)
        assert self._process.stdout
        os.set_blocking(self._process.stdout.fileno(), False)
        self._deadline = time.monotonic() + _TIME_TO_START
        self._died = None


def reported(alarms: Iterable[list[str]], stopping: Event) -> Iterator[None]:
    """The child's side: a line of JSON for each sign of life. It stops once nobody reads them."""
    os.set_blocking(1, False)  # A network that is paused must not hold up the alerts.
    for standing in alarms:
        try:
            os.write(1, json.dumps([alarm[:500] for alarm in standing]).encode() + b"\n")
        except BlockingIOError:
            pass
        except OSError:
            stopping.set()
        yield
