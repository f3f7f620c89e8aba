"""An HTTP server whose clients cannot use up a search's threads, descriptors or time."""

import logging
import socket
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 32
_PAUSE = 0.005  # Seconds after each connection is accepted.


class BoundedHttpServer(ThreadingHTTPServer):
    """The oldest connection makes way for a new one, so that idle ones cannot lock a health check out."""

    request_queue_size = 128

    def __init__(self, address: tuple[str, int], handler: type[BaseHTTPRequestHandler]) -> None:
        self._open: list[socket.socket] = []
        super().__init__(address, handler)

    def process_request(self, request: Any, client_address: Any) -> None:
        self._open = [*(one for one in self._open if one.fileno() >= 0), request]
        if len(self._open) > MOST_CONNECTIONS:
            with suppress(OSError):
                self._open.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)
        time.sleep(_PAUSE)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request from %s failed", client_address, exc_info=True)
