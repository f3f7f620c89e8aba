"""The published message for each of the chain's buffers."""

import numpy as np

from rpstream.elements.buffers import Coverage, NewFactors, Searched, Whitened, WhitenedHistory
from rpstream.factors.model import Factors
from rpstream.kernels.reconstruction import CHISQ_DOF, SNR_RATE
from rpstream.messages import Event, Sender, Spectrum, State, Status, WhitenedStrain, identifier, timed
from rpstream.messages.status import blank_status
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.spans import complement, filled, to_ns
from rpstream.noise.timeline import NEW_LEVEL, NO_PSD, SETTLING
from rpstream.ranking.triggers import Trigger, flag_bits, flag_names
from rpstream.stream.element import Buffer
from rpstream.times import NS_PER_SECOND

_STATES: dict[str | None, State] = {None: "searching", NO_PSD: "warming", SETTLING: "warming", NEW_LEVEL: "warming"}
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


def event(trigger: Trigger, coverage: Coverage, factors: Factors) -> Event:
    row = int(trigger["template_id"])
    lead_ns = round(factors.leads[row] * NS_PER_SECOND)
    time_ns = int(trigger["time_ns"]) + lead_ns
    return {
        "type": "event",
        **sender(coverage, factors),
        "id": identifier(coverage.ifo, time_ns, row),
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
        "flags": flag_names(flag_bits(np.array([trigger["time_ns"]]), coverage.gates, coverage.vetoes)[0]),
        "snr_series": {"start_ns": trigger["series_start_ns"] + lead_ns, "rate": SNR_RATE, "values": trigger["series"]},
    }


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
