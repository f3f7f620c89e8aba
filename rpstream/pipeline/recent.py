"""Keep what a network needs of each stride, and give it back on request."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from rpstream.io.results.journal import Frames
from rpstream.io.results.spool import Spool, Stride
from rpstream.messages import DetectorMessage
from rpstream.stream import wire


class RecentStrides:
    def __init__(self, folder: Path, seconds: float, bank: str) -> None:
        """`bank` is a fingerprint. Strides that an earlier run searched with another are of no use to a network."""
        self._spool, self._is_on = Spool(folder, seconds), seconds > 0
        self._psd: Frames = []
        self._messages: list[Frames] = []
        if any(message.get("bank") != bank for message in self.after(0)):
            self._spool.clear()

    @property
    def alarm(self) -> str | None:
        return self._spool.alarm

    def add(self, message: DetectorMessage) -> None:
        if not self._is_on or message["type"] in ("event", "status"):
            return
        frames = [bytes(frame) for frame in wire.encode(message)]
        if message["type"] == "psd":
            self._psd = frames
            return
        self._messages.append(frames)
        if message["type"] == "triggers":
            self._spool.add(message["start_ns"], Stride(message["stop_ns"], self._psd, self._messages))
            self._psd, self._messages = [], []

    def after(self, time_ns: int) -> list[dict[str, Any]]:
        messages = []
        with suppress(wire.MalformedMessageError, TypeError):
            for frames in self._spool.after(time_ns):
                messages.append(wire.decode(frames))
        return messages

    def close(self) -> None:
        self._spool.close()
