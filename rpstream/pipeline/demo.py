"""Replay strain to a subscriber over a loopback socket."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import cast

from rpstream.factors.model import Factors
from rpstream.io.strain.archive import Archive
from rpstream.messages import Event
from rpstream.pipeline.replay import messages_of, open_replay_publisher, replay_nodes
from rpstream.pipeline.settings import Output, Settings
from rpstream.stream.subscriber import Subscriber


def events_at_a_subscriber(factors: Factors, archive: Archive) -> list[Event]:
    settings = Settings(output=Output(publish="tcp://127.0.0.1:*", wait_for_subscribers=1))
    nodes = replay_nodes(settings, factors, archive)
    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        publisher = open_replay_publisher(settings.output, stack)
        received = pool.submit(_collect, publisher.endpoint)
        publisher.wait_for_subscribers(1)
        for message in messages_of(nodes, publisher):
            publisher.publish(message)
    return received.result()


def _collect(endpoint: str) -> list[Event]:
    with Subscriber(endpoint, ["event"]) as subscriber:
        return cast(list[Event], list(subscriber))
