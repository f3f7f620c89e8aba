import signal
from collections.abc import Generator
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

import click

from rpstream import logs
from rpstream.cli import options
from rpstream.cli.bands import repeatable_factors, take_flags, without_bands

if TYPE_CHECKING:
    from rpstream.messages import Message


@repeatable_factors
@click.command("run")
@click.argument("pipeline", metavar="[PIPELINE.toml]", type=options.PATH, required=False)
@click.option("--frames", type=options.PATH, metavar="DIR", help="The directory in which frames appear.")
@click.option("--channel", metavar="NAME", help="Such as H1:GDS-CALIB_STRAIN.")
@options.search
@click.option("-o", "--output", type=options.PATH, metavar="DIR", help="Journal and triggers.  [default: rpstream-IFO]")
@click.option("--metrics", metavar="[HOST:]PORT", help="Serve /metrics and /health here.")
@options.as_json
@options.log_json
def command(pipeline: Path | None, output: Path | None, as_json: bool, log_json: bool, **values: Any) -> None:
    """Search live frames until SIGTERM or Ctrl-C. A restart resumes where the last run ended.

    A pipeline file with [detectors] tables runs a network, and reports its candidates.
    """
    stopping = stop_on_signals()
    logs.configure(logs.Style(logs.style().level, as_json=log_json))

    from rpstream.cli.line_writer import LineWriter
    from rpstream.cli.printing import summary
    from rpstream.io.results.json_lines import to_json
    from rpstream.messages import NETWORK
    from rpstream.pipeline.loading import load_pipeline
    from rpstream.pipeline.watchdog import SystemdWatchdog
    from rpstream.stream.connections import allow_all_descriptors

    allow_all_descriptors()
    flags = take_flags(values) | {"output.directory": ("--output", output)}
    loaded = load_pipeline(pipeline, flags, takes_bands=True)
    sender = NETWORK if loaded.detectors else (loaded.shared.source.channel or "")[:2]
    logs.configure(logs.Style(logs.style().level, sender, log_json))
    shown: dict[str, object] = {}
    messages: Generator[Message]
    with ExitStack() as stack:
        lines = stack.enter_context(closing(LineWriter()))
        watchdog = stack.enter_context(closing(SystemdWatchdog()))
        if loaded.detectors:
            from rpstream.pipeline.network.live import LiveNetwork

            if loaded.alerts and loaded.alerts.server:
                from rpstream.alerts.gracedb import require_client

                require_client()
            messages = LiveNetwork(loaded, stack).run(stopping, watchdog.beat)
        elif loaded.alerts:
            raise click.UsageError("[alerts] needs [detectors] tables: only a network has candidates.")
        elif loaded.coincidence.background:
            raise click.UsageError("--background needs a pipeline file with [detectors] tables.")
        else:
            from rpstream.pipeline.daemon import Daemon

            settings = without_bands(loaded.shared, flags, "a pipeline file with [detectors] tables")
            messages = Daemon(settings, stack).run(stopping, watchdog.beat)
        for message in stack.enter_context(closing(messages)):
            if message["type"] == "status" and not as_json:
                # Only changes are worth a line of the log.
                members = [one["state"] for one in message.get("detectors", {}).values()]
                state = message["state"], message["factor_epoch"], message["alarms"], members
                if shown.get(message["ifo"]) != state:
                    shown[message["ifo"]] = state
                    lines.write(summary(message))
            elif message["type"] in ("event", "candidate", "estimate", "status"):
                lines.write(to_json(message) if as_json else summary(message))


def stop_on_signals() -> Event:
    """The first SIGTERM or Ctrl-C sets the event. A second Ctrl-C interrupts."""
    stopping = Event()

    def stop(*_: object) -> None:
        stopping.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    return stopping
