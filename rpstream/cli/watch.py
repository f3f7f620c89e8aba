from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

import click

from rpstream.cli import options

if TYPE_CHECKING:
    from rpstream.messages import Message


@click.command("watch")
@click.argument("endpoint")
@options.security
def command(endpoint: str, keys: Path | None, allow_insecure: bool | None) -> None:
    """Show a search's status and latest events, live. Ctrl-C quits."""
    from rich.live import Live

    from rpstream import Subscriber
    from rpstream.cli.dashboard import Dashboard
    from rpstream.cli.printing import UNPRINTABLE

    dashboard = Dashboard(endpoint)
    topics = ("event", "candidate", "status")
    with (
        Subscriber(endpoint, topics, follow=True, keys=keys, allow_insecure=bool(allow_insecure)) as subscriber,
        Live(dashboard, refresh_per_second=4),
        suppress(KeyboardInterrupt),
    ):
        while message := subscriber.receive():
            with suppress(*UNPRINTABLE):
                dashboard.add(cast("Message", message))
