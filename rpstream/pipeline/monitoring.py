"""Prometheus metrics and a health route, from the messages that a daemon publishes."""

import logging
import threading
import time
from contextlib import ExitStack
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    generate_latest,
)

from rpstream.errors import InputError
from rpstream.io.results.json_lines import to_json
from rpstream.messages import Message
from rpstream.messages.status import blank_status
from rpstream.stream.security import is_local_host
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)

_GAUGES = {
    "lag": ("lag_seconds", "Seconds from a frame's arrival to the publication of its triggers"),
    "range_mpc": ("range_mpc", "Sky-averaged range for a 1.4 + 1.4 binary"),
    "drift": ("drift", "Share of SNR that the factors in use lose to the present noise"),
    "blind_share": ("blind_share", "Share of the bank whose lanes are lost"),
    "factor_epoch": ("factor_epoch", "Number of the factors in use"),
    "frames_ignored": ("frames_ignored", "Frames that were old, repeated or misdated"),
    "messages_dropped": ("messages_dropped", "Malformed or oversized messages"),
}
_TOTALS = {
    "triggers": "Triggers published",
    "triggers_dropped": "Triggers over the cap",
    "events": "Events found",
    "gates": "Glitches gated",
    "searched_seconds": "Seconds of data searched",
}


class Monitor:
    def __init__(self, ifo: str, silence: float) -> None:
        """The daemon counts as blind if no status comes for `silence` seconds."""
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        options: dict[str, Any] = {"namespace": "rpstream", "registry": registry}
        self._gauges = {key: Gauge(name, text, **options) for key, (name, text) in _GAUGES.items()}
        self._totals = {name: Counter(name, text, **options) for name, text in _TOTALS.items()}
        self._gaps = Counter("gap_seconds", "Seconds of data not searched", ["reason"], **options)
        self._alarms = Gauge("alarms", "Alarms now raised", **options)
        Gauge("searching", "1 while data are being searched", **options).set_function(
            lambda: self.health()["health"] != "blind"
        )
        self._silence = silence
        self._latest = blank_status(ifo, 0, "waiting", 0, 0), time.monotonic()

    def observe(self, message: Message) -> None:
        self._totals["events"].inc(message["type"] == "event")
        if message["type"] != "status":
            return
        self._latest = message, time.monotonic()
        for key, gauge in self._gauges.items():
            gauge.set(value if isinstance(value := message.get(key), int | float) else float("nan"))
        self._totals["triggers"].inc(message["triggers"])
        self._totals["triggers_dropped"].inc(message["triggers_dropped"])
        self._totals["gates"].inc(len(message["gates"]))
        self._totals["searched_seconds"].inc(sum(stop - start for start, stop in message["searched"]) / NS_PER_SECOND)
        for start, stop, reason in message["gaps"]:
            self._gaps.labels(reason).inc((stop - start) / NS_PER_SECOND)
        self._alarms.set(len(message["alarms"]))

    def health(self) -> dict[str, object]:
        """A quiet sky is "ok". "blind" means that a merger now would be missed."""
        status, received = self._latest
        state = status["state"] if time.monotonic() - received < self._silence else "stalled"
        health = "blind" if state != "searching" else "degraded" if status["alarms"] else "ok"
        details = {key: status.get(key) for key in ("ifo", "alarms", "lag", "stop_ns", "gaps")}
        return {"health": health, "state": state, **details}

    def serve(self, address: str, allow_insecure: bool, stack: ExitStack) -> None:
        host, _, port = address.rpartition(":")
        host = host or "127.0.0.1"
        if not (port.isascii() and port.isdigit() and int(port) < 2**16):
            raise InputError(f"--metrics {address}: write PORT or HOST:PORT")
        if not (is_local_host(host) or allow_insecure):
            raise InputError(f"--metrics {address}: it would leave this machine unencrypted; add --allow-insecure")
        try:
            server = stack.enter_context(ThreadingHTTPServer((host, int(port)), _handler(self)))
        except OSError as error:
            raise InputError(f"--metrics {address}: cannot listen: {error.strerror}") from error
        threading.Thread(target=server.serve_forever, args=(0.2,), name="metrics", daemon=True).start()
        stack.callback(server.shutdown)
        log.info("metrics and health on http://%s:%d", host, server.server_port)


def _handler(monitor: Monitor) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route = self.path.partition("?")[0]
            if route == "/metrics":
                self._reply(HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(monitor.registry))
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
