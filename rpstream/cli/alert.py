from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from rpstream import logs
from rpstream.cli import options
from rpstream.cli.run import stop_on_signals


@click.command("alert")
@click.argument("endpoint")
@click.option("--server", metavar="URL", help="GraceDB's API. Without it, nothing is uploaded.")
@click.option("--gracedb-pipeline", "pipeline", metavar="NAME", help="As it is registered there.")
@click.option("--group", metavar="NAME", help="[default: Test]")
@click.option("--search", metavar="NAME", help="Of all but early warnings.  [default: AllSky]")
@click.option("--max-far", type=float, metavar="HZ", help="Highest false-alarm rate.  [default: one an hour]")
@click.option("--trials-factor", type=float, metavar="N", help="Multiplies each false-alarm rate.  [default: 1]")
@click.option("--omit-ifos", metavar="IFO,...", help="Detectors to leave out of uploads.  [default: K1]")
@click.option("--max-per-minute", type=int, metavar="N", help="More uploads wait their turn.  [default: 10]")
@click.option("--max-age", type=float, metavar="S", help="An older candidate is not news.  [default: 3600]")
@click.option("--timeout", type=float, metavar="S", help="Of each request.  [default: 20]")
@click.option("--sky-maps/--no-sky-maps", default=None, help="[default: if ligo.skymap is installed]")
@click.option(
    "-o", "--output", type=options.PATH, metavar="DIR", default="rpstream-alerts", show_default=True, help="The outbox."
)
@click.option("--follow", is_flag=True, help="When the search ends, wait for its next run.")
@click.option("--report-alarms", is_flag=True, hidden=True)
@options.security
@options.log_json
def command(
    endpoint: str,
    output: Path,
    follow: bool,
    report_alarms: bool,
    keys: Path | None,
    allow_insecure: bool | None,
    log_json: bool,
    **values: Any,
) -> None:
    """Make the coinc file, plots and sky map of each of a network's candidates, and upload them to GraceDB."""
    stopping = stop_on_signals()
    logs.configure(logs.Style(logs.style().level, "alert", log_json))

    from rpstream.pipeline.loading import load_pipeline

    names = {name: "--" + name.replace("_", "-") for name in values} | {"pipeline": "--gracedb-pipeline"}
    flags = {f"alerts.{name}": (names[name], value) for name, value in values.items()}
    settings = load_pipeline(None, flags).alerts

    from rpstream.alerts.bookmark import BookmarkedSubscriber
    from rpstream.alerts.service import AlertService
    from rpstream.pipeline.network.alert_process import reported
    from rpstream.pipeline.settings import Alerts

    with ExitStack() as stack:
        subscriber = stack.enter_context(BookmarkedSubscriber(endpoint, output, follow, keys, bool(allow_insecure)))
        alarms = AlertService(settings or Alerts(), subscriber, output, stack).run(stopping, follow)
        for _ in reported(alarms, stopping) if report_alarms else alarms:
            pass
