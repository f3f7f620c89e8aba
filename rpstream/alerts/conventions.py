"""What GraceDB and gwcelery, which makes public alerts of its events, need an upload to be."""

import math
from collections.abc import Mapping
from typing import Any, cast

from rpstream.bank.templates import IN_PLANE_SPINS
from rpstream.messages import Candidate, merger_ns, timed
from rpstream.pipeline.settings import Alerts
from rpstream.times import gps_now

KNOWN_PIPELINES = "gstlal", "MBTA", "pycbc", "sgnl", "spiir"
"""GraceDB reads a coinc file, and gwcelery follows it up, only for the names in their code."""

EARLY_WARNING_SEARCH, MOCK_SEARCH = "EarlyWarning", "MDC"

_ALWAYS_RECENT = 600  # Seconds. However short `max_age` is, a search and an upload take some time.


def as_uploaded(candidate: Candidate, settings: Alerts) -> Candidate:
    """The candidate as its coinc file gives it.

    - The false-alarm rate is multiplied by the trials factor.
    - Spins in the plane are zero, as gwcelery runs BAYESTAR with an aligned waveform, which fails on any other.
    - The detectors of `omit_ifos` are left out of an upload, unless no other has a trigger.
    """
    changes = {"far": candidate["far"] * settings.trials_factor, **dict.fromkeys(IN_PLANE_SPINS, 0.0)}
    uploaded = cast(Candidate, candidate | changes)
    return _without(uploaded, set(settings.omit_ifos.split(","))) if settings.server else uploaded


def _without(candidate: Candidate, omitted: set[str]) -> Candidate:
    detectors = {ifo: one for ifo, one in candidate["detectors"].items() if ifo not in omitted}
    triggers = [one for one in detectors.values() if one["triggered"]]
    if len(detectors) == len(candidate["detectors"]) or not triggers:
        return candidate
    ifos = [ifo for ifo in candidate["ifos"] if ifo in detectors]
    return {
        **candidate,
        **timed(merger_ns(max(triggers, key=lambda one: one["snr"]))),
        "detectors": detectors,
        "ifos": ifos,
        "observing": [ifo for ifo in candidate["observing"] if ifo not in omitted],
        "snr": math.hypot(*(detectors[ifo]["snr"] for ifo in ifos)),
    }


def search_of(candidate: Mapping[str, Any], settings: Alerts) -> str:
    """An early warning of mock data stays in the mock search, or it would pass for a real one."""
    return EARLY_WARNING_SEARCH if candidate["lead"] > 0 and settings.search != MOCK_SEARCH else settings.search


def labels_of(candidate: Mapping[str, Any]) -> list[str]:
    is_injection = "injection" in candidate["flags"] or candidate.get("origin") == "injection"
    return ["EARLY_WARNING"] * (candidate["lead"] > 0) + ["INJ"] * is_injection


def shelf_life(settings: Alerts) -> float:
    """Seconds for which a candidate is news."""
    return max(settings.max_age, _ALWAYS_RECENT)


def why_offline(candidate: Mapping[str, Any], settings: Alerts) -> str | None:
    """Why it is to be an offline event, which is never published, or None if it is live."""
    if candidate.get("origin"):
        return "it comes from a replay"
    if abs(gps_now() - candidate["end_time"]) > shelf_life(settings):
        return f"its time is over {shelf_life(settings):g} s from this computer's"
    return None
