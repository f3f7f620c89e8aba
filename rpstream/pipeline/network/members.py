"""A network's detectors: their daemons, their feeds and what they last said."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

from rpstream.coincidence.coherence import OFF_SOURCE
from rpstream.factors.model import Factors
from rpstream.messages import Candidate, DetectorMessage, Status, merger_ns
from rpstream.messages.status import standing_gap
from rpstream.messages.words import printable
from rpstream.pipeline.network.admission import Admission
from rpstream.pipeline.network.detector_process import DetectorProcess
from rpstream.pipeline.network.independence import IndependenceGuard
from rpstream.pipeline.retention import KEEP_LIST
from rpstream.pipeline.settings import Pipeline
from rpstream.stream.chain import socket_folder
from rpstream.stream.feed import Feed
from rpstream.times import NS_PER_SECOND

_MOST_AT_ONCE = 64  # messages


class Members:
    def __init__(
        self, settings: Pipeline, factors: Factors, directory: Path, start_ns: int | None, stack: ExitStack
    ) -> None:
        shared = settings.shared
        self.daemons: list[DetectorProcess] = []
        self.statuses: dict[str, Status] = {}
        self.gaps: dict[str, str] = {}  # why each detector's latest data were not searched
        self._guard = IndependenceGuard(settings.detectors, settings.coincidence.late_limit)
        self._admission = Admission(
            factors, shared.stride + shared.output.late, max(settings.coincidence.late_limit, 60)
        )
        self._feeds: dict[str, Feed] = {}
        self._reached = dict.fromkeys(settings.detectors, 0)
        self._keep_lists: list[Path] = []
        sockets, lead_in_ns = socket_folder(stack), round((factors.durations.max() + OFF_SOURCE) * NS_PER_SECOND)
        for ifo, member in settings.detectors.items():
            output = member.output
            endpoint = member.subscribe or output.publish or f"ipc://{sockets}/{ifo}"
            if not member.subscribe:
                own: dict[str, Any] = {
                    name: getattr(shared.output, name)
                    for name in {"hung_after", "recent", "keep_days", "keep_gb"} - output.model_fields_set
                }
                own |= {
                    "publish": endpoint,
                    "directory": output.directory or directory / ifo,
                    "wait_for_subscribers": 1,
                }
                daemon = DetectorProcess(ifo, member.model_copy(update={"output": output.model_copy(update=own)}))
                self.daemons.append(stack.enter_context(closing(daemon)))
                self._keep_lists.append(own["directory"] / KEEP_LIST)
            insecure = output.allow_insecure or shared.output.allow_insecure
            feed = Feed(endpoint, start_ns, lead_in_ns, partial(self._admission.accepts, ifo), output.keys, insecure)
            self._feeds[ifo] = stack.enter_context(feed)

    @property
    def alarms(self) -> list[str | None]:
        admission = self._admission
        return [*admission.alarms.values(), *admission.flaws.values(), *(daemon.alarm for daemon in self.daemons)]

    @property
    def malformed(self) -> int:
        return self._admission.malformed + sum(feed.malformed for feed in self._feeds.values())

    def receive(self) -> Iterator[DetectorMessage]:
        """The detector that is furthest behind goes first, so that a backlog does not make any of them late."""
        ready = list(self._feeds)
        for _ in range(_MOST_AT_ONCE):
            if not ready:
                break
            ifo = min(ready, key=self._reached.__getitem__)
            if not (message := self._feeds[ifo].receive(0)):
                ready.remove(ifo)
            elif message["type"] == "end":
                self.statuses.pop(ifo, None)
            else:
                yield from map(self._noted, self._guard.checked([cast(DetectorMessage, message)]))
        for ifo in self._admission.alarms:
            self.statuses.pop(ifo, None)

    def keep(self, candidate: Candidate) -> None:
        """Have the network's own daemons keep their data around it."""
        for path in self._keep_lists:
            with suppress(OSError), path.open("a") as file:  # A full disk has its alarm already.
                file.write(f"{merger_ns(candidate) // NS_PER_SECOND} {candidate['id']}\n")

    def _noted(self, message: DetectorMessage) -> DetectorMessage:
        ifo = message["ifo"]
        if message["type"] == "status":
            self.statuses[ifo], self.gaps[ifo] = message, standing_gap(message, self.gaps.get(ifo, ""))
        elif message["type"] == "triggers":
            self._reached[ifo] = message["stop_ns"]
        elif message["type"] == "psd":
            message["channel"] = printable(message.get("channel"))
        return message
