"""The published message for each of the chain's buffers."""

from rpstream.elements.buffers import NewFactors, Searched, Whitened, WhitenedHistory
from rpstream.factors.model import Factors
from rpstream.factors.snr_series import snr_series
from rpstream.kernels.reconstruction import CHISQ_DOF, SNR_RATE
from rpstream.messages import Event, Sender, SnrSeries, Spectrum, State, Status, WhitenedStrain, identifier, timed
from rpstream.messages.status import blank_status
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.spans import complement, filled, from_ns, to_ns
from rpstream.noise.timeline import NEW_LEVEL, NO_PSD, SETTLING
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.triggers import Trigger, flag_names
from rpstream.stream.element import Buffer

_STATES: dict[str | None, State] = {None: "searching", NO_PSD: "warming", SETTLING: "warming", NEW_LEVEL: "warming"}
_SERIES_REACH = 62  # samples on each side of an event
_LONG_DEAFNESS = 5 * RATE  # No one glitch is gated for so long.


def sender(buffer: Buffer, factors: Factors) -> Sender:
    return {"ifo": buffer.ifo, "factor_epoch": buffer.epoch, "bank": factors.fingerprint}


def spectrum(fitted: NewFactors, factors: Factors, channel: str | None) -> Spectrum:
    return {
        "type": "psd",
        **sender(fitted, factors),
        "f_low": fitted.f_low,
        "f_high": Conditioning(fitted.input_rate, fitted.f_low).f_high,
        "input_rate": fitted.input_rate,
        "channel": channel,
        "frequencies": fitted.frequencies,
        "values": fitted.values,
    }


def whitened_strain(buffer: Whitened | WhitenedHistory, factors: Factors) -> WhitenedStrain:
    history = isinstance(buffer, WhitenedHistory)
    start_ns = to_ns(buffer.start - history * len(buffer.samples))
    return {
        "type": "whitened",
        **sender(buffer, factors),
        "start_ns": start_ns,
        "rate": RATE,
        "history": history,
        "samples": buffer.samples,
    }


def event(trigger: Trigger, found_by: Sender, factors: Factors, record: WhitenedRecord) -> Event:
    row = int(trigger["template_id"])
    lead_ns = factors.lead_ns(row)
    time_ns = int(trigger["time_ns"]) + lead_ns
    return {
        "type": "event",
        **found_by,
        "id": identifier(found_by["ifo"], time_ns, row),
        **timed(time_ns),
        "snr": trigger["snr"],
        "reweighted_snr": trigger["reweighted_snr"],
        "ranking_snr": trigger["ranking_snr"],
        "coa_phase": trigger["coa_phase"],
        "chisq": trigger["chisq"],
        "sigmasq": trigger["sigmasq"],
        "chisq_dof": CHISQ_DOF,
        **factors.template(row),
        "template_duration": factors.durations[row],
        "flags": flag_names(trigger["flags"]),
        "snr_series": _event_series(trigger, factors, record, lead_ns),
    }


def _event_series(trigger: Trigger, factors: Factors, record: WhitenedRecord, lead_ns: int) -> SnrSeries:
    """At SNR_RATE, around the sample nearest to the trigger."""
    step = RATE // SNR_RATE
    start = ((from_ns(trigger["time_ns"]) + 1) // step - _SERIES_REACH) * step
    series = snr_series(factors, trigger["template_id"], record, start, start + (2 * _SERIES_REACH + 1) * step)
    assert series  # A trigger's PSD and strain come before it.
    values = series.with_sigmasq(trigger["sigmasq"]).values[::step]
    return {"start_ns": to_ns(start) + lead_ns, "rate": SNR_RATE, "values": values}


def status(found: Searched, start: int, triggers: int, factors: Factors) -> Status:
    """For the part of a stride from `start` on. Its lag is left to whoever publishes it."""
    coverage, stop = found.coverage, found.coverage.stop
    gaps = filled(coverage.gaps, coverage.deaf, start, stop)
    is_deaf = any(span.start <= stop - _LONG_DEAFNESS and span.stop >= stop for span in coverage.deaf)
    state = "stopped" if coverage.last else _STATES.get(coverage.final_gap, "down")
    state = "down" if is_deaf and state == "searching" else state
    return {
        **blank_status(sender(coverage, factors), state, to_ns(start), to_ns(stop)),
        "searched": [[to_ns(first), to_ns(last)] for first, last, _ in complement(gaps, start, stop)],
        "gaps": [(to_ns(first), to_ns(last), reason) for first, last, reason in gaps],
        "gates": [[to_ns(first), to_ns(last)] for first, last, _ in coverage.newly_gated],
        "range_mpc": coverage.range_mpc,
        "drift": coverage.drift,
        "refreshing": coverage.refreshing,
        "triggers": triggers,
        "triggers_dropped": found.dropped,
        "flooded": found.flooded,
        "flood_threshold": found.flood_threshold or None,
        "blind": found.lost,
        "blind_share": sum(lane["templates"] for lane in found.lost) / len(factors.bank),
        "frames_ignored": coverage.frames_ignored,
        "alarms": coverage.alarms + [f"lane {lane['lane']} is lost" for lane in found.lost],
    }
