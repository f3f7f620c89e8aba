"""Turn the best triggers of a cluster into a candidate message."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from rpstream.bank.waveforms import final_frequencies
from rpstream.coincidence.follow_up import FollowUp, FollowUpSeries
from rpstream.coincidence.significance import Significance
from rpstream.factors.model import Factors
from rpstream.messages import Candidate, Sighting, SnrSeries, SourceProbabilities, identifier, timed
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.triggers import Trigger, flag_names
from rpstream.sites import light_travel_time
from rpstream.times import NS_PER_SECOND


@dataclass(frozen=True)
class Contender:
    """One trigger, or coincident triggers of one binary."""

    statistic: float
    triggers: dict[str, Trigger]

    @property
    def time_ns(self) -> int:
        return self._loudest["time_ns"]

    @property
    def row(self) -> int:
        return self._loudest["template_id"]

    def row_in(self, ifo: str) -> int:
        """The orientation that a detector triggered on, if it did."""
        return self.triggers.get(ifo, self._loudest)["template_id"]

    @property
    def _loudest(self) -> Trigger:
        """It measures the signal best."""
        return max(self.triggers.values(), key=lambda trigger: trigger["snr"])

    def network(self, name: str) -> float:
        return math.hypot(*(trigger[name] for trigger in self.triggers.values()))


def describe(
    contender: Contender,
    observed: Mapping[str, FollowUpSeries | None],
    follow_ups: Mapping[str, FollowUp],
    supporters: Iterable[str],
    significance: Significance,
    p_astro: SourceProbabilities,
    factors: Factors,
) -> Candidate:
    """`supporters` saw it without a trigger. Times are the merger's, predicted if the template ends early."""
    row, triggers = contender.row, contender.triggers
    lead_ns = round(factors.leads[row] * NS_PER_SECOND)
    middle_ns = sum(trigger["time_ns"] for trigger in triggers.values()) // len(triggers)
    detectors: dict[str, Sighting] = {}
    for ifo, whole in observed.items():
        series = whole.around(triggers[ifo]["time_ns"] if ifo in triggers else middle_ns) if whole else None
        if peak := triggers.get(ifo) or (series and _peak_below_threshold(ifo, series, triggers)):
            detectors[ifo] = {
                "snr": peak["snr"],
                "reweighted_snr": peak.get("reweighted_snr"),
                "ranking_snr": peak.get("ranking_snr"),
                "chisq": peak.get("chisq"),
                "coa_phase": peak["coa_phase"],
                "sigmasq": peak["sigmasq"],
                **timed(peak["time_ns"] + lead_ns),
                "triggered": ifo in triggers,
                "template_id": contender.row_in(ifo),
                "snr_series": _published(series, peak["sigmasq"], lead_ns) if series else None,
                "effective_distance": math.sqrt(peak["sigmasq"]) / peak["snr"] if ifo in triggers else None,
                "channel": follow_ups[ifo].channel,
                "asd": follow_ups[ifo].asd(),
            }
    ifos = sorted({*triggers, *supporters})
    return {
        "type": "candidate",
        "id": identifier("".join(ifos), contender.time_ns + lead_ns, row),
        "ifos": ifos,
        "observing": list(observed),
        **timed(contender.time_ns + lead_ns),
        "snr": math.hypot(*(detectors[ifo]["snr"] for ifo in ifos)),
        "statistic": contender.statistic,
        "single_detector": len(triggers) == 1,
        "p_astro": p_astro,
        **factors.template(row),
        "chirp_mass": float(factors.bank[row].chirp_mass[0]),
        "effective_distance": min(math.sqrt(one["sigmasq"]) / one["snr"] for one in triggers.values()),
        "template_duration": float(factors.durations[row]),
        "f_final": min(factors.recipe.f_high, float(final_frequencies(factors.bank[row])[0])),
        "flags": flag_names(np.bitwise_or.reduce([one["flags"] for one in triggers.values()])),
        "detectors": detectors,
        "far": significance.far,
        "far_is_limit": significance.is_limit,
        "far_is_extrapolated": significance.is_extrapolated,
        "replaces": None,
        "bank": factors.fingerprint,
    }


def _published(series: FollowUpSeries, sigmasq: float, lead_ns: int) -> SnrSeries:
    # A trigger's sigmasq holds the gain with which its chain keeps the SNR at unit variance.
    gain = math.sqrt(sigmasq / series.sigmasq)
    return {"start_ns": to_ns(series.start) + lead_ns, "rate": RATE, "values": series.values * np.float32(gain)}


def _peak_below_threshold(ifo: str, series: FollowUpSeries, triggers: Mapping[str, Trigger]) -> Trigger:
    """The highest sample that light from the triggered detectors could have reached."""
    times = series.times_ns
    allowed = [np.abs(times - one["time_ns"]) <= 1e9 * light_travel_time(ifo, name) for name, one in triggers.items()]
    best = np.argmax(np.abs(series.values) * np.all(allowed, axis=0))
    value = complex(series.values[best])
    return {
        "time_ns": int(times[best]),
        "snr": abs(value),
        "coa_phase": float(np.angle(value)),
        "sigmasq": series.sigmasq,
    }
