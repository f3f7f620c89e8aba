"""A search's health, its alarms in the log, and the routes that serve health and metrics."""

import logging
import threading
import time
from contextlib import ExitStack
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST

from rpstream.errors import InputError
from rpstream.io.frames.quality import NOT_OBSERVING
from rpstream.io.results.json_lines import to_json
from rpstream.messages import Message, Sender
from rpstream.messages.status import blank_status, standing_gap
from rpstream.pipeline.http_server import BoundedHttpServer
from rpstream.pipeline.metrics import Metrics
from rpstream.stream.security import is_local_host

log = logging.getLogger(__name__)

_WHY_BLIND = {
    "stalled": "the search has stopped reporting",
    "waiting": "no data are coming",
    "warming": "there is no PSD yet",
    "stopped": "the search has stopped",
    "down": "the data cannot be searched",
}


class Monitor:
    def __init__(self, ifo: str, silence: float) -> None:
        """The daemon counts as blind if no status comes for `silence` seconds."""
        self.metrics = Metrics(lambda: self.health()["health"] != "blind", self._is_excused)
        self._silence, self._last_gap = silence, ""
        self._latest = blank_status(Sender(ifo=ifo, factor_epoch=0, bank=""), "waiting", 0, 0), time.monotonic()

    def observe(self, message: Message) -> None:
        self.metrics.observe(message)
        if message["type"] == "status":
            _log_changes(self._latest[0]["alarms"], message["alarms"])
            self._latest = message, time.monotonic()
            self._last_gap = standing_gap(message, self._last_gap)

    def health(self) -> dict[str, object]:
        """A quiet sky is "ok". "blind" means that a merger now would be missed."""
        status, received = self._latest
        state = status["state"] if time.monotonic() - received < self._silence else "stalled"
        health = "blind" if state != "searching" else "degraded" if status["alarms"] else "ok"
        reasons = [*status["alarms"]]
        if health == "blind":
            members = (f"{ifo} is {one['state']}" for ifo, one in status.get("detectors", {}).items())
            causes = ", ".join(members) or self._last_gap
            reasons.insert(0, _WHY_BLIND[state] + (f": {causes}" if causes and state != "stalled" else ""))
        details = {key: status.get(key) for key in ("ifo", "alarms", "lag", "stop_ns", "gaps")}
        return {"health": health, "state": state, "reasons": reasons, **details}

    def _is_excused(self) -> bool:
        """Whether every detector says that it is not observing, so that nobody can mend the search's blindness."""
        status, _ = self._latest
        gaps = [one.get("gap") for one in status.get("detectors", {}).values()] or [self._last_gap]
        is_fed = "detectors" in status or status["state"] == "down"
        return is_fed and self.health()["state"] != "stalled" and all(gap == NOT_OBSERVING for gap in gaps)

    def serve(self, address: str, allow_insecure: bool, stack: ExitStack) -> None:
        host, _, port = address.rpartition(":")
        host = host or "127.0.0.1"
        if not (port.isascii() and port.isdigit() and int(port) < 2**16):
            raise InputError(f"--metrics {address}: write PORT or HOST:PORT")
        if not (is_local_host(host) or allow_insecure):
            raise InputError(f"--metrics {address}: it would leave this machine unencrypted; add --allow-insecure")
        try:
            server = stack.enter_context(BoundedHttpServer((host, int(port)), _handler(self)))
        except OSError as error:
            raise InputError(f"--metrics {address}: cannot listen: {error.strerror}") from error
        threading.Thread(target=server.serve_forever, args=(0.2,), name="metrics", daemon=True).start()
        stack.callback(server.shutdown)
        log.info("metrics and health on http://%s:%d", host, server.server_port)


def _log_changes(before: list[str], now: list[str]) -> None:
    """An alarm whose text after the colon changes is still the same one."""
    was, stands = ({alarm[:4] + alarm[4:].partition(": ")[0]: alarm for alarm in alarms} for alarms in (before, now))
    for name in stands.keys() - was.keys():
        log.warning("alarm: %s", stands[name])
    for name in was.keys() - stands.keys():
        log.info("alarm cleared: %s", name)


def _handler(monitor: Monitor) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route = self.path.partition("?")[0]
            if route == "/metrics":
                self._reply(HTTPStatus.OK, CONTENT_TYPE_LATEST, monitor.metrics.page())
            elif route == "/health":
                health = monitor.health()
                code = HTTPStatus.OK if health["health"] == "ok" else HTTPStatus.SERVICE_UNAVAILABLE
                self._reply(code, "application/json", to_json(health).encode())
            else:
                self._reply(HTTPStatus.NOT_FOUND, "text/plain", b"The routes are /metrics and /health.\n")

        def _reply(self, code: HTTPStatus, content_type: str, body: bytes) -> None:
            self.send_response(code)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    return Handler
