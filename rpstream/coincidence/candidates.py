"""The candidate message of a verdict."""

import math
from collections.abc import Mapping

import numpy as np

from rpstream.bank.waveforms import final_frequencies
from rpstream.coincidence.verdict import DetectorData, Verdict
from rpstream.coincidence.zero_lag import Coincidence
from rpstream.factors.model import Factors
from rpstream.factors.snr_series import Series, snr_series
from rpstream.messages import Amplitudes, Candidate, Sighting, SnrSeries, identifier, timed
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import from_ns, to_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.noise.whitening import WhiteningFilter
from rpstream.ranking.triggers import Trigger, flag_names
from rpstream.sites import light_travel_time
from rpstream.times import NS_PER_SECOND

# Samples of an SNR series on each side of its centre. The narrow band of an early warning makes a wide peak.
_HALF_LENGTH, _EARLY_HALF_LENGTH = 100, 200


def describe(verdict: Verdict, detectors: Mapping[str, DetectorData], factors: Factors) -> Candidate:
    """Times are the merger's, predicted if the template ends early."""
    coincidence, triggers = verdict.coincidence, verdict.coincidence.triggers
    row, time_ns = coincidence.loudest["template_id"], coincidence.loudest["time_ns"]
    lead_ns = factors.lead_ns(row)
    records = {ifo: detectors[ifo].record_at(time_ns) or WhitenedRecord() for ifo in verdict.observing}
    sightings = {ifo: _sighting(coincidence, ifo, record, factors, lead_ns) for ifo, record in records.items()}
    seen = {ifo: sighting for ifo, sighting in sightings.items() if sighting}
    return {
        "type": "candidate",
        "id": identifier("".join(verdict.ifos), time_ns + lead_ns, row),
        "ifos": verdict.ifos,
        "observing": verdict.observing,
        **timed(time_ns + lead_ns),
        "snr": math.hypot(*(seen[ifo]["snr"] for ifo in verdict.ifos)),
        "statistic": coincidence.statistic,
        "single_detector": len(verdict.ifos) == 1,
        "p_astro": verdict.p_astro,
        **factors.template(row),
        "chirp_mass": float(factors.bank[row].chirp_mass[0]),
        "effective_distance": min(map(_effective_distance, triggers.values())),
        "template_duration": float(factors.durations[row]),
        "f_final": min(factors.recipe.f_high, float(final_frequencies(factors.bank[row])[0])),
        "flags": flag_names(np.bitwise_or.reduce([one["flags"] for one in triggers.values()])),
        "detectors": seen,
        "far": verdict.rate.far,
        "far_is_limit": verdict.rate.is_limit,
        "far_is_extrapolated": verdict.rate.is_extrapolated,
        "replaces": None,
        "bank": factors.fingerprint,
    }


def _sighting(
    coincidence: Coincidence, ifo: str, record: WhitenedRecord, factors: Factors, lead_ns: int
) -> Sighting | None:
    """None for a detector with neither a trigger nor strain."""
    triggers, trigger = coincidence.triggers, coincidence.triggers.get(ifo)
    centre = from_ns(
        trigger["time_ns"] if trigger else sum(one["time_ns"] for one in triggers.values()) // len(triggers)
    )
    reach = _EARLY_HALF_LENGTH if factors.recipe.early_warning else _HALF_LENGTH
    series = snr_series(factors, coincidence.row_in(ifo), record, centre - reach, centre + reach + 1)
    if not (peak := trigger or (series and _peak_below_threshold(ifo, series, triggers))):
        return None
    return {
        "snr": peak["snr"],
        "reweighted_snr": peak.get("reweighted_snr"),
        "ranking_snr": peak.get("ranking_snr"),
        "chisq": peak.get("chisq"),
        "coa_phase": peak["coa_phase"],
        "sigmasq": peak["sigmasq"],
        **timed(peak["time_ns"] + lead_ns),
        "triggered": trigger is not None,
        "template_id": coincidence.row_in(ifo),
        "snr_series": _published(series.with_sigmasq(peak["sigmasq"]), lead_ns) if series else None,
        "effective_distance": _effective_distance(trigger) if trigger else None,
        "channel": record.channel,
        "asd": _asd(record.whitening) if record.whitening else None,
    }


def _effective_distance(trigger: Trigger) -> float:
    return math.sqrt(trigger["sigmasq"]) / trigger["snr"]


def _published(series: Series, lead_ns: int) -> SnrSeries:
    return {"start_ns": to_ns(series.start) + lead_ns, "rate": RATE, "values": series.values}


def _asd(whitening: WhiteningFilter) -> Amplitudes:
    """Of the band searched. Each value gives its hertz the weight that the filter does, lines included."""
    psd = whitening.whitened_psd
    hertz = np.arange(int(psd.frequencies[0]) + 1, int(psd.frequencies[-1]))
    weights = np.mean(1 / psd.at(hertz[:, None] + np.arange(-4, 4) / 8), axis=1)
    return {"first": int(hertz[0]), "values": (weights**-0.5).astype(np.float32)}


def _peak_below_threshold(ifo: str, series: Series, triggers: Mapping[str, Trigger]) -> Trigger:
    """The highest sample that light from the triggered detectors could have reached."""
    times = series.times_ns
    allowed = [
        np.abs(times - one["time_ns"]) <= NS_PER_SECOND * light_travel_time(ifo, name) for name, one in triggers.items()
    ]
    best = np.argmax(np.abs(series.values) * np.all(allowed, axis=0))
    value = complex(series.values[best])
    return {
        "time_ns": int(times[best]),
        "snr": abs(value),
        "coa_phase": float(np.angle(value)),
        "sigmasq": series.sigmasq,
    }
