from contextlib import closing
from pathlib import Path

import click

from rpstream import logs
from rpstream.cli import options
from rpstream.cli.run import stop_on_signals


@click.command("lane")
@click.argument("endpoint")
@click.option("--number", type=click.IntRange(1, 64), metavar="N", default=1, help="Which remote lane.  [default: 1]")
@options.security
@options.log_json
def command(endpoint: str, number: int, keys: Path | None, allow_insecure: bool | None, log_json: bool) -> None:
    """Search a share of the bank for a daemon on another host.

    ENDPOINT is that host and the port of its `remote.listen` key. The lane needs no other file than its keys.
    """
    stopping = stop_on_signals()
    logs.configure(logs.Style(logs.style().level, f"lane {number}", log_json))

    from rpstream.pipeline.remote.lane import RemoteLane
    from rpstream.pipeline.remote.protocol import lane_endpoint
    from rpstream.stream.link import serve
    from rpstream.stream.security import Security

    with closing(RemoteLane(stopping)) as lane:
        serve(lane_endpoint(endpoint, number), Security(keys, bool(allow_insecure)), lane.reply, stopping)
