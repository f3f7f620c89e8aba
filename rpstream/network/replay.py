"""Merge several detectors' replays by the time of their data, and find the candidates in them."""

from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from typing import Any

from rpstream.factors.model import Factors
from rpstream.network.coincidence import Network
from rpstream.network.export import CoincFolder
from rpstream.network.settings import Coincidence
from rpstream.pipeline.settings import Settings

Streams = Mapping[str, Iterator[dict[str, Any]]]


def replay_network(
    settings: Settings,
    coincidence: Coincidence,
    factors: Factors,
    streams: Streams,
    coincs: Path | None = None,
    paced: bool = False,
) -> Generator[dict[str, Any]]:
    """Every detector's messages, and the candidates. Their coinc files go into the folder `coincs`."""
    window = settings.emitter.cluster_window
    # Unless it is paced, nobody is waiting, so the whole window is seen before a candidate is named.
    network = Network(factors, streams, coincidence, window, settings.emitter.hold if paced else window)
    folder = coincs and CoincFolder(coincs, factors)
    for message in with_candidates(network, streams):
        if folder and message["type"] == "candidate":
            folder.write(message, network.psds)
        yield message


def with_candidates(network: Network, streams: Streams) -> Generator[dict[str, Any]]:
    """Always reads the detector that is furthest behind, so the order is repeatable and nothing piles up."""
    reached, latest_ns = dict.fromkeys(sorted(streams), 0), 0
    while reached:
        ifo = min(reached, key=reached.__getitem__)
        if (message := next(streams[ifo], None)) is None:
            del reached[ifo]
            continue
        network.add(message)
        yield message
        if message["type"] == "status":  # It closes a stride.
            reached[ifo] = message["stop_ns"]
            latest_ns = max(latest_ns, message["stop_ns"])
            yield from network.advance(min(reached.values()))
    yield from network.finish(latest_ns)
