import logging
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast

import click

from rpstream.cli import options

if TYPE_CHECKING:
    from rpstream.messages import Message

log = logging.getLogger(__name__)


@click.command("subscribe")
@click.argument("endpoint")
@click.option(
    "--topic",
    "topics",
    metavar="TOPIC",
    multiple=True,
    help="event, candidate, estimate, status, triggers or psd; repeatable.  [default: the first 3; with --json, 4]",
)
@click.option("--after", type=click.IntRange(0, 10**17), metavar="N", default=0, help="Skip events up to number N.")
@click.option("--new", is_flag=True, help="Skip all events from before now.")
@click.option("--follow", is_flag=True, help="When the search ends, wait for its next run.")
@options.security
@options.as_json
def command(
    endpoint: str,
    topics: tuple[str, ...],
    after: int,
    new: bool,
    follow: bool,
    keys: Path | None,
    allow_insecure: bool | None,
    as_json: bool,
) -> None:
    """Print what a search publishes. The events that it has already found come first."""
    from rpstream import Subscriber
    from rpstream.cli.printing import UNPRINTABLE, print_json, summary

    topics = topics or ("event", "candidate", "estimate", *["status"] * as_json)
    with (
        Subscriber(
            endpoint,
            topics,
            after=None if new else after,
            follow=follow,
            keys=keys,
            allow_insecure=bool(allow_insecure),
        ) as subscriber,
        suppress(KeyboardInterrupt),
    ):
        for message in subscriber:
            try:
                print_json(message) if as_json else print(summary(cast("Message", message)), flush=True)
            except UNPRINTABLE:
                log.warning("a malformed %s message is dropped", message["type"])
