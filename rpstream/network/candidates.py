"""Turn the best triggers of a cluster into a candidate message."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpstream.elements.emitter import FLAGS
from rpstream.factors.model import Factors
from rpstream.network.consistency import light_travel_time
from rpstream.network.follow_up import FollowUp, SnrSeries
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import NS_PER_SECOND

Trigger = dict[str, Any]

_MEASURED = ("snr", "reweighted_snr", "chisq", "coa_phase", "sigmasq")


@dataclass(frozen=True)
class Contender:
    """One trigger, or coincident triggers of one template."""

    statistic: float
    triggers: dict[str, Trigger]

    @property
    def time_ns(self) -> int:
        """That of the loudest detector, which measures it best."""
        return max(self.triggers.values(), key=lambda trigger: trigger["snr"])["time_ns"]

    @property
    def row(self) -> int:
        return next(iter(self.triggers.values()))["template_id"]

    def network(self, name: str) -> float:
        return math.hypot(*(trigger[name] for trigger in self.triggers.values()))


def describe(contender: Contender, observing: Mapping[str, FollowUp], factors: Factors) -> dict[str, Any]:
    """All but the false-alarm rate. Its times are those of the merger, predicted if the template ends early."""
    row, triggers = contender.row, contender.triggers
    lead_ns = round(factors.leads[row] * NS_PER_SECOND)
    middle_ns = sum(trigger["time_ns"] for trigger in triggers.values()) // len(triggers)
    detectors = {}
    for ifo, follow_up in observing.items():
        series = follow_up.snr_series(row, triggers[ifo]["time_ns"] if ifo in triggers else middle_ns)
        if peak := triggers.get(ifo) or (series and _peak_below_threshold(ifo, series, triggers)):
            detectors[ifo] = {
                **{name: peak.get(name) for name in _MEASURED},
                **_end_time(peak["time_ns"] + lead_ns),
                "triggered": ifo in triggers,
                "snr_series": series and _published(series, peak["sigmasq"], lead_ns),
            }
    end = _end_time(contender.time_ns + lead_ns)
    return {
        "type": "candidate",
        "id": f"{''.join(sorted(triggers))}-{end['end_time']}.{end['end_time_ns']:09d}-{row}",
        "ifos": sorted(triggers),
        "observing": list(observing),
        **end,
        "snr": contender.network("snr"),
        "statistic": contender.statistic,
        "single_detector": len(triggers) == 1,
        "template_id": row,
        **{name: column[row].item() for name, column in factors.bank.columns().items()},
        "lead": float(factors.leads[row]),
        "flags": [name for name, bit in FLAGS.items() if any(one["flags"] & bit for one in triggers.values())],
        "detectors": detectors,
    }


def merger_ns(message: Mapping[str, Any]) -> int:
    return message["end_time"] * NS_PER_SECOND + message["end_time_ns"]


def _end_time(time_ns: int) -> dict[str, int]:
    return {"end_time": time_ns // NS_PER_SECOND, "end_time_ns": time_ns % NS_PER_SECOND}


def _published(series: SnrSeries, sigmasq: float, lead_ns: int) -> dict[str, Any]:
    # A trigger's sigmasq holds the gain with which its chain keeps the SNR at unit variance.
    gain = math.sqrt(sigmasq / series.sigmasq)
    return {"start_ns": series.start_ns + lead_ns, "rate": RATE, "values": series.values * np.float32(gain)}


def _peak_below_threshold(ifo: str, series: SnrSeries, triggers: Mapping[str, Trigger]) -> Trigger:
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
