"""A server on loopback with the part of GraceDB's API that `rpstream alert` uses, and faults to order."""

import io
import json
import re
import threading
import time
from collections import deque
from contextlib import suppress
from email.parser import BytesParser
from email.policy import HTTP
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from igwn_ligolw import lsctables, utils


class StandIn:
    """Each of `faults` strikes one upload of an event, and each of `log_faults` one of a file.

    "refuse" answers 400 and "busy" 503, without storing. "error" stores and answers 500, "drop" stores and hangs up,
    and a number is seconds to wait before storing.
    """

    def __init__(self) -> None:
        self.events: list[dict] = []
        self.faults: deque[str | float] = deque()
        self.log_faults: deque[str | float] = deque()
        self.warnings: list[str] = []
        self._lock = threading.Lock()
        # Bound but not listening, so that it can be down at an address that nobody else has.
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler, bind_and_activate=False)
        self._server.server_bind()
        self._server.stand_in = self
        self.url, self._is_up = f"http://127.0.0.1:{self._server.server_port}/api/", False

    def start(self) -> "StandIn":
        self._server.server_activate()
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        self._is_up = True
        return self

    def close(self) -> None:
        if self._is_up:
            self._server.shutdown()
        self._server.server_close()

    def answer(self, method: str, url: str, form: dict) -> tuple[int, object] | None:
        parts = urlsplit(url)
        if parts.path == "/api/":
            return 200, self._service()
        if parts.path == "/api/events/" and method == "GET":
            return 200, {"events": self._search(parse_qs(parts.query)["query"][0]), "links": {}}
        if parts.path == "/api/events/":
            return self._faulty(self.faults, lambda: self._create(form))
        graceid, kind, name = re.fullmatch(r"/api/events/(\w+)/(\w+)/(.*)", parts.path).groups()
        event = self.events[int(graceid[1:]) - 1]
        if kind == "log":
            return self._faulty(self.log_faults, lambda: event["files"].append(form["upload"][0]) or {})
        if kind == "files":
            return 200, dict.fromkeys((name for name, _ in event["files"]), url)
        event["labels"] += [name] * (method == "PUT")
        return 200, {"labels": [{"name": label} for label in event["labels"]]}

    def _faulty(self, faults: deque, store) -> tuple[int, object] | None:
        fault = faults.popleft() if faults else 0
        if fault in ("refuse", "busy"):
            return (400, ["the file cannot be read"]) if fault == "refuse" else (503, "busy")
        time.sleep(0 if isinstance(fault, str) else fault)
        with self._lock:
            stored = store()
        return None if fault == "drop" else (500, "error") if fault == "error" else (201, stored)

    def _create(self, form: dict) -> dict:
        received, (upload,) = time.time(), form["eventFile"]
        (row,) = lsctables.CoincInspiralTable.get_table(utils.load_fileobj(io.BytesIO(upload[1])))
        public = {
            "graceid": f"{'T' if form['group'] == ['Test'] else 'G'}{len(self.events) + 1}",
            **{name: form[name][0] for name in ("group", "pipeline", "search")},
            "gpstime": round(row.end_time + row.end_time_ns / 1e9, 6),
            "far": row.combined_far,
            "extra_attributes": {"CoincInspiral": {"snr": row.snr}},
        }
        self.events.append(
            {"public": public, "labels": form.get("labels", []), "files": [upload], "received": received}
        )
        return public | {"warnings": self.warnings}

    def _search(self, query: str) -> list[dict]:
        group, pipeline, first, last = re.fullmatch(
            r"group: (\w+) pipeline: (\S+) gpstime: (\d+) \.\. (\d+)", query
        ).groups()
        events = [event["public"] for event in self.events]
        return [
            e
            for e in events
            if (e["group"], e["pipeline"]) == (group, pipeline) and int(first) <= e["gpstime"] <= int(last)
        ]

    def _service(self) -> dict:
        event = self.url + "events/{graceid}/"
        return {
            "links": {"events": self.url + "events/"},
            "templates": {
                "event-log-template": event + "log/",
                "event-label-template": event + "labels/{label}",
                "files-template": event + "files/{filename}",
            },
            "groups": ["CBC", "Test"],
            "pipelines": ["gstlal", "PyCBC"],
            "searches": ["AllSky", "EarlyWarning"],
            "labels": ["EARLY_WARNING", "INJ", "PASTRO_READY"],
        }


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        length, form = int(self.headers.get("Content-Length", 0)), {}
        if len(body := self.rfile.read(length)) < length:
            return
        if (kind := self.headers.get("Content-Type", "")).startswith("multipart"):
            for part in BytesParser(policy=HTTP).parsebytes(f"Content-Type: {kind}\n\n".encode() + body).iter_parts():
                content, name = part.get_payload(decode=True), part.get_param("name", header="content-disposition")
                form.setdefault(name, []).append(
                    (part.get_filename(), content) if part.get_filename() else content.decode()
                )
        if answer := self.server.stand_in.answer(self.command, self.path, form):
            with suppress(OSError):
                self.send_response(answer[0])
                self.send_header("Content-Length", str(len(reply := json.dumps(answer[1]).encode())))
                self.end_headers()
                self.wfile.write(reply)

    do_POST = do_PUT = do_GET

    def log_message(self, *_: object) -> None:
        pass
