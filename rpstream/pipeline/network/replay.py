"""Merge several detectors' replays by the time of their data, and find the candidates in them."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path

from rpstream.coincidence.network import Network
from rpstream.factors.model import Factors
from rpstream.io.model_file import read_model
from rpstream.messages import Candidate, DetectorMessage, Estimate
from rpstream.noise.spans import FOR_EVER
from rpstream.pipeline.estimating import Estimating
from rpstream.pipeline.network.coinc_folder import CoincFolder
from rpstream.pipeline.network.independence import independent_streams
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.pipeline.settings import Coincidence, Settings

Streams = Mapping[str, Iterator[DetectorMessage]]


def network_of(
    settings: Settings, rules: Coincidence, factors: Factors, ifos: Iterable[str], hold: float | None, late_limit: float
) -> Network:
    window, model = settings.emitter.cluster_window, read_model(settings.model)
    return Network(
        factors, ifos, rules.max_far, rules.loud_snr, window, hold, late_limit, rules.merger_rates.given, model
    )


def replay_network(
    settings: Settings,
    coincidence: Coincidence,
    factors: Factors,
    streams: Streams,
    coincs: Path | None = None,
    paced: bool = False,
    save_background: Path | None = None,
) -> Generator[DetectorMessage | Candidate | Estimate]:
    """Every detector's messages, the candidates and their estimates. The files of both go into the folder `coincs`."""
    # Unless it is paced, nobody is waiting, so all that bears on a candidate is seen before it is named.
    network = network_of(settings, coincidence, factors, streams, settings.emitter.hold if paced else None, 0)
    saved = SavedBackground(network, factors)
    if coincidence.background:
        saved.start_from(coincidence.background)
    folder = coincs and CoincFolder(coincs)
    with closing(Estimating(factors, coincs, coincidence.estimates, live=paced)) as estimating:
        for message in with_candidates(network, independent_streams(streams)):
            if folder and message["type"] == "candidate":
                folder.write(message)
            yield message
            estimating.add(message)
            yield from estimating.poll()
        yield from estimating.finish()
    if save_background:
        saved.export(save_background)


def with_candidates(network: Network, streams: Streams) -> Generator[DetectorMessage | Candidate]:
    """Always reads the detector that is furthest behind, so the order is repeatable and nothing piles up."""
    reached, latest_ns = dict.fromkeys(sorted(streams), -FOR_EVER), -FOR_EVER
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
            if min(reached.values()) > -FOR_EVER:
                yield from network.advance(min(reached.values()))
    yield from network.finish(latest_ns)
