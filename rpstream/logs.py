"""Log lines on standard error. A service's have the time, level and detector; any other command's are brief."""

import json
import logging
import os
import select
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime


@dataclass(frozen=True)
class Style:
    level: int = logging.INFO
    sender: str | None = None  # a detector, the network or a lane; None for the brief style
    as_json: bool = False


class _StandardError(logging.Handler):
    """Looks the stream up each time, as progress bars swap it."""

    def __init__(self, style: Style) -> None:
        super().__init__()
        self.style = style

    def emit(self, record: logging.LogRecord) -> None:
        text, sender = self.format(record), self.style.sender
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        if self.style.as_json:
            line = json.dumps({"time": time, "level": record.levelname, "ifo": sender, "message": text})
        else:
            text = "".join(one if one.isprintable() or record.exc_info else " " for one in text)
            line = f"{time} {record.levelname} {sender}: {text}" if sender else f"rpstream: {text}"
        with suppress(OSError):  # A full disk under the log must not stop a search.
            if sender and sys.__stderr__ and sys.stderr is sys.__stderr__:
                _write_without_waiting(sys.__stderr__.fileno(), f"{line}\n".encode(errors="replace"))
            elif sys.stderr:
                sys.stderr.write(f"{line}\n")
                sys.stderr.flush()


def _write_without_waiting(descriptor: int, line: bytes) -> None:
    """Nor must a pipe that nobody reads. A pipe that is ready takes PIPE_BUF bytes at once."""
    while line and select.select([], [descriptor], [], 0)[1]:
        line = line[os.write(descriptor, line[: select.PIPE_BUF]) :]


def configure(style: Style) -> None:
    log = logging.getLogger("rpstream")
    log.handlers, log.propagate = [_StandardError(style)], False
    log.setLevel(style.level)


def style() -> Style:
    """What a child process needs in order to log alike."""
    log = logging.getLogger("rpstream")
    styles = (handler.style for handler in log.handlers if isinstance(handler, _StandardError))
    return next(styles, Style(log.getEffectiveLevel()))
