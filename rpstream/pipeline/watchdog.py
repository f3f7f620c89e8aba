"""Tell systemd that the search is ready and has not hung (sd_notify(3))."""

import math
import os
import socket
import time
from contextlib import suppress


class SystemdWatchdog:
    """Does nothing outside a service. Child processes are not told of it, so that they cannot answer for this one."""

    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._last = -math.inf

    def beat(self) -> None:
        if self._address and time.monotonic() - self._last >= 0.5:
            self._last = time.monotonic()
            with suppress(OSError):
                self._socket.sendto(b"READY=1\nWATCHDOG=1", self._address)

    def close(self) -> None:
        self._socket.close()
