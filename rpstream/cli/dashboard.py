"""The screen of `rpstream watch`."""

import time
from collections import deque

from rich.console import Group
from rich.table import Table
from rich.text import Text

from rpstream.cli.printing import EVENT_HEADINGS, event_cells, member_text, summary
from rpstream.messages import Message

_COLOURS = {"searching": "green", "warming": "yellow"}
_SILENCE = 5  # A search says something every second, or every stride.


class Dashboard:
    def __init__(self, endpoint: str) -> None:
        self._endpoint = endpoint
        self._statuses: dict[str, list[Text]] = {}
        self._events: deque[list[Text]] = deque(maxlen=12)
        self._candidates: deque[Text] = deque(maxlen=5)
        self._heard: float | None = None
        self._stride = 0.0

    def add(self, message: Message) -> None:
        self._heard = time.monotonic()
        match message["type"]:
            case "status":
                self._stride = min(max(self._stride, (message["stop_ns"] - message["start_ns"]) / 1e9), 8)
                colour = "red" if message["alarms"] else _COLOURS.get(message["state"], "red")
                members = [
                    Text(f"  {member_text(ifo, member)}", _COLOURS.get(member["state"], "red"))
                    for ifo, member in message.get("detectors", {}).items()
                ]
                self._statuses[message["ifo"]] = [Text(summary(message).removeprefix("status "), colour), *members]
            case "event":
                self._events.appendleft([Text("".join(filter(str.isprintable, cell))) for cell in event_cells(message)])
            case "candidate":
                self._candidates.appendleft(Text(summary(message), "bold"))
            case "end":
                self._statuses = {"": [Text("the search has ended", "red")]}
                return
        self._statuses.pop("", None)

    def __rich__(self) -> Group:
        heading = Text(f"rpstream at {self._endpoint}", "bold")
        statuses = [line for lines in list(self._statuses.values()) for line in lines]
        if self._heard is None:
            heading.append("  waiting for a first message", "yellow")
        elif (silence := time.monotonic() - self._heard) > _SILENCE + self._stride:
            heading.append(f"  silent for {silence:.0f} s", "red")
            statuses = [Text(f"last heard: {status.plain}", "red") for status in statuses]
        table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0))
        for name in EVENT_HEADINGS:
            table.add_column(
                name.replace("reweighted", "rew.").replace("template", "id").replace("spin", "s"),
                justify="right",
            )
        for cells in list(self._events):
            table.add_row(*cells)
        return Group(heading, *statuses, Text(), *list(self._candidates), table)
