"""Assemble one detector's elements from its settings."""

from dataclasses import replace
from pathlib import Path

from rpstream.elements.collector import FROM_WHITENER, Collector
from rpstream.elements.conditioner import Conditioner
from rpstream.elements.correlator import Correlator
from rpstream.elements.emitter import Emitter
from rpstream.elements.inspector import Inspector
from rpstream.elements.oblivious import ObliviousCorrelator, ObliviousProjector
from rpstream.elements.projector import Projector
from rpstream.elements.ranker import Ranker
from rpstream.elements.reconstructor import Reconstructor
from rpstream.elements.refresher import Refresher
from rpstream.elements.whitener import Whitener
from rpstream.factors.fitting import Usage, fit_factors, history_needed
from rpstream.factors.model import Factors
from rpstream.io.model_file import read_model
from rpstream.io.spectra import read_psd
from rpstream.kernels.dispatch import instruction_set
from rpstream.kernels.reconstruction import PEAK_COST
from rpstream.noise.conditioning import RATE
from rpstream.noise.estimation import as_estimated
from rpstream.noise.monitor import NoiseMonitor
from rpstream.noise.psd import Psd
from rpstream.pipeline.projectors import configured_projection
from rpstream.pipeline.settings import Settings
from rpstream.pipeline.stored_fits import WORTH_STORING, StoredFits
from rpstream.ranking.ranked_bank import RankedBank
from rpstream.ranking.thresholds import group_thresholds
from rpstream.stream.chain import MAIN, OUTPUT, Node
from rpstream.stream.element import Element, Source, Stage

_LEAST_RANKED = 20_000  # Peaks a second that are ranked however low the cap is, so that it does not change events.


def configured_psd(settings: Settings, factors: Factors, ifo: str) -> Psd | None:
    if not settings.refresher.psd:
        return None
    psd = read_psd(settings.refresher.psd, ifo)
    psd.require_band(factors.f_low, factors.recipe.f_high)
    return as_estimated(psd)


def peak_elements(settings: Settings, bank: RankedBank, lanes: int) -> tuple[Reconstructor, list[Element]]:
    """One lane's reconstructor, and the elements that make the table of triggers from all lanes' peaks."""
    keys, stride = settings.reconstructor, settings.stride
    thresholds = group_thresholds(bank.factors, bank.prior, keys.snr_threshold, keys.highest_snr_threshold)
    peak_limit = round(max(keys.max_trigger_rate, _LEAST_RANKED) * stride)
    spare_work = PEAK_COST * keys.flood_budget * stride / len(bank.prior)
    ranker = Ranker(bank.model, bank.log_weights)
    return Reconstructor(thresholds, peak_limit, spare_work), [Collector(lanes, peak_limit), ranker]


def assemble(
    settings: Settings,
    factors: Factors,
    source: Source,
    first_psd: Psd | None,
    *,
    switch_after: float | None = None,
    first_epoch: int = 0,
    report_from: int | None = None,
    channel: str | None = None,
    fits: Path | None = None,
) -> list[Node]:
    """`fits` is a folder for the fitted factors of a large bank."""
    instruction_set()  # Refuse a wrong choice before anything starts.
    stride, lanes, places = settings.stride, settings.lanes, settings.placement
    projection = configured_projection(settings, factors)
    noise = settings.refresher
    monitor = NoiseMonitor(
        noise.psd_duration, noise.warm_up, noise.drift_threshold, noise.normalize, noise.range_limits
    )
    is_large = len(factors.bank) >= WORTH_STORING and not projection
    fit = StoredFits(fits, settings.factors) if fits and settings.factors and is_large else fit_factors
    timing = noise.interval, switch_after
    reconstructor, ranking = peak_elements(settings, RankedBank(factors, read_model(settings.model)), lanes)
    usage = Usage(stride, lanes, projection, reconstructor.thresholds)
    front = [
        Conditioner(round(stride * RATE), factors.f_low),
        Refresher(factors, usage, monitor, first_psd, *timing, first_epoch, fit),
        Whitener(history_needed(factors, stride), settings.whitener.gate_threshold),
        Inspector(noise.normalize),
    ]
    limit = round(settings.reconstructor.max_trigger_rate * stride)
    back = [
        *ranking,
        Emitter(factors, limit, report_from=report_from, channel=channel, **settings.emitter.model_dump()),
    ]
    suffixes = [f" {lane + 1}" for lane in range(lanes)] if lanes > 1 else [""]
    projector = ObliviousProjector(stride, projection) if projection else Projector(stride)
    nodes = [
        Node("source", source, ["whitener"], places.source),
        Node("whitener", Stage(front), ["projector"], places.whitener, {"emitter": FROM_WHITENER}),
        Node("projector", projector, [f"correlator{suffix}" for suffix in suffixes], places.projector),
    ]
    for suffix in suffixes:
        first, second = (
            place if place == MAIN else place + suffix for place in (places.correlator, places.reconstructor)
        )
        correlator = ObliviousCorrelator() if projection else Correlator(stride)
        nodes.append(Node(f"correlator{suffix}", correlator, [f"reconstructor{suffix}"], first))
        nodes.append(Node(f"reconstructor{suffix}", replace(reconstructor), ["emitter"], second))
    return [*nodes, Node("emitter", Stage(back), [OUTPUT], places.emitter)]
