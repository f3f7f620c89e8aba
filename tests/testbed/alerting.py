"""The alert service in this process, between a publisher and the stand-in for GraceDB."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event

from rpstream.alerts.bookmark import BookmarkedSubscriber
from rpstream.alerts.service import AlertService
from rpstream.io.results.journal import Journal
from rpstream.pipeline.settings import Alerts
from rpstream.stream.publisher import Publisher
from rpstream.stream.security import Security
from rpstream.times import NS_PER_SECOND, gps_now
from testbed.gracedb_stand_in import StandIn

_PATIENCE = 120  # Seconds after which a test gives up.


def moved_to(candidate: dict, second: int) -> dict:
    """The candidate with all its times shifted by whole seconds."""
    shift, detectors = second - candidate["end_time"], {}
    for ifo, one in candidate["detectors"].items():
        series = one["snr_series"] | {"start_ns": one["snr_series"]["start_ns"] + shift * NS_PER_SECOND}
        detectors[ifo] = one | {"end_time": one["end_time"] + shift, "snr_series": series}
    return candidate | {"end_time": second, "detectors": detectors}


class Alerting:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.outbox, self.alarms = folder / "outbox", set()
        self.present = gps_now()  # the second that the search says it has reached
        self.server = stack.enter_context(closing(StandIn().start()))
        self._journal = stack.enter_context(closing(Journal(None)))
        self._endpoint = f"ipc://{folder}/socket"
        self._search, self._service = stack.enter_context(ExitStack()), stack.enter_context(ExitStack())
        self.restart_search()

    def restart_search(self) -> None:
        """A new run, on the same journal."""
        self._search.close()
        self.publisher = Publisher(self._endpoint, self._journal, Security())
        self._search.callback(self.publisher.close, "stopped")

    def start(self, **keys: object) -> None:
        """The service, in place of any that is running."""
        self._service.close()
        settings = Alerts(**{"server": self.server.url, "pipeline": "pycbc", "group": "CBC", "sky_maps": False} | keys)
        subscriber = self._service.enter_context(BookmarkedSubscriber(self._endpoint, self.outbox, True, None, False))
        self._running = AlertService(settings, subscriber, self.outbox, self._service).run(Event(), follow=True)

    def until(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            assert time.monotonic() < deadline, self.alarms
            self.publisher.publish({"type": "status", "stop_ns": self.present * NS_PER_SECOND})
            self.publisher.serve(0.02)
            self.alarms.update(next(self._running))

    def until_sent(self, name: str, *identifiers: str) -> None:
        self.until(lambda: all((self.outbox / one / f"sent-{name}.mark").exists() for one in identifiers))

    def event(self, identifier: str) -> dict:
        """That of a candidate, once its probabilities are there."""
        self.until_sent("p_astro.json", identifier)
        return self.server.events[int((self.outbox / identifier / "graceid.mark").read_text()[1:]) - 1]
