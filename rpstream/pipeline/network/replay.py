"""Merge several detectors' replays by the time of their data, and find the candidates in them."""

import heapq
import logging
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from operator import itemgetter
from pathlib import Path

from rpstream.coincidence.network import Network
from rpstream.factors.model import Factors
from rpstream.io.model_file import read_model
from rpstream.messages import Candidate, DetectorMessage, Estimate
from rpstream.noise.spans import FOR_EVER
from rpstream.pipeline.estimating import Estimating
from rpstream.pipeline.network.bands import Band
from rpstream.pipeline.network.coinc_folder import CoincFolder
from rpstream.pipeline.network.independence import independent_streams
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.pipeline.network.succession import Succession
from rpstream.pipeline.settings import Coincidence, Settings

log = logging.getLogger(__name__)

Streams = Mapping[str, Iterator[DetectorMessage]]
_Found = DetectorMessage | Candidate


def network_of(
    settings: Settings, rules: Coincidence, factors: Factors, ifos: Iterable[str], hold: float | None, late_limit: float
) -> Network:
    window = settings.emitter.cluster_window
    thresholds = settings.reconstructor.snr_threshold, settings.reconstructor.highest_snr_threshold
    model = read_model(settings.model).for_threshold(*thresholds)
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
    return replay_bands(settings, coincidence, [(Band(factors, None), streams)], coincs, paced, save_background)


def replay_bands(
    settings: Settings,
    coincidence: Coincidence,
    bands: Sequence[tuple[Band, Streams]],
    coincs: Path | None = None,
    paced: bool = False,
    save_background: Path | None = None,
) -> Generator[DetectorMessage | Candidate | Estimate]:
    """The same for several bands, the earliest first. Of the detectors' messages, it gives only the main band's."""
    # Unless it is paced, nobody is waiting, so all that bears on a candidate is seen before it is named.
    hold = settings.emitter.hold if paced else None
    folder = coincs and CoincFolder(coincs)
    succession = Succession([band.factors.fingerprint for band, _ in bands])
    with ExitStack() as stack:
        backgrounds, estimators, searches = [], [], []
        for number, (band, streams) in enumerate(bands):
            network = network_of(settings, coincidence, band.factors, streams, hold, 0)
            backgrounds.append(saved := SavedBackground(network, band.factors))
            if background := band.background_in(coincidence.background):
                saved.start_from(background)
            estimating = Estimating(band.factors, coincs, coincidence.estimates, live=paced)
            estimators.append(stack.enter_context(closing(estimating)))
            messages = with_candidates(network, independent_streams(streams))
            searches.append(_dated(network, number, messages if band.is_main else _with_faults_said(band, messages)))
        for _, number, message in heapq.merge(*searches, key=itemgetter(0, 1)):
            if message["type"] == "candidate":
                if not succession.admit(message):
                    continue
                if folder:
                    folder.write(message)
            if message["type"] == "candidate" or bands[number][0].is_main:
                yield message
            estimators[number].add(message)
            yield from estimators[number].poll()
        for estimating in estimators:
            yield from estimating.finish()
    if save_background:
        for (band, _), saved in zip(bands, backgrounds, strict=True):
            saved.export(band.file_beside(save_background))


def _dated(network: Network, number: int, messages: Iterable[_Found]) -> Iterator[tuple[int, int, _Found]]:
    """Each after the time that its band has reached, and that band's number."""
    for message in messages:
        yield network.done_ns or -FOR_EVER, number, message


def _with_faults_said(band: Band, messages: Iterable[_Found]) -> Iterator[_Found]:
    """Nobody sees an earlier band's statuses, and an empty search must not pass for a quiet sky."""
    alarms, has_searched = set[str](), False
    for message in messages:
        if message["type"] == "status":
            has_searched |= bool(message["searched"])
            for alarm in sorted({f"{message['ifo']}: {text}" for text in message["alarms"]} - alarms):
                log.warning("%s: %s", band.label, alarm)
                alarms.add(alarm)
        yield message
    if not has_searched:
        log.warning("%s: no strain was searched", band.label)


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
