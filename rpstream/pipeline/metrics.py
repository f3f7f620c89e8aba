"""Prometheus metrics, from the messages that a daemon or a network publishes."""

from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, generate_latest

from rpstream.messages import Message, State, Status
from rpstream.times import NS_PER_SECOND

_GAUGES = {
    "lag": ("lag_seconds", "Seconds from a frame's arrival to the publication of its triggers"),
    "range_mpc": ("range_mpc", "Sky-averaged range for a 1.4 + 1.4 binary"),
    "drift": ("drift", "Share of SNR that the factors in use lose to the present noise"),
    "blind_share": ("blind_share", "Share of the bank whose lanes are lost"),
    "factor_epoch": ("factor_epoch", "Number of the factors in use"),
    "frames_ignored": ("frames_ignored", "Frames that were old, repeated or misdated"),
    "messages_dropped": ("messages_dropped", "Malformed or oversized messages"),
}
_TOTALS = {
    "triggers": "Triggers published",
    "triggers_dropped": "Triggers over the cap",
    "events": "Events found",
    "candidates": "Candidates found",
    "gates": "Glitches gated",
    "searched_seconds": "Seconds of data searched",
}


_RUNNING_TOTALS = ("frames_ignored", "messages_dropped")


class Metrics:
    def __init__(self, is_searching: Callable[[], bool], is_excused: Callable[[], bool]) -> None:
        # The first release had the running totals as gauges. One registry refuses a counter of the same stem.
        self._registries = registry, second = CollectorRegistry(), CollectorRegistry()
        ProcessCollector(registry=registry)
        options: dict[str, Any] = {"namespace": "rpstream", "registry": registry}
        self._status: Status | None = None
        for key, (name, text) in _GAUGES.items():
            Gauge(name, text, **options).set_function(partial(self._latest, key))
        self._totals = {name: Counter(name, text, **options) for name, text in _TOTALS.items()}
        self._totals |= {key: Counter(*_GAUGES[key], namespace="rpstream", registry=second) for key in _RUNNING_TOTALS}
        self._counted = dict.fromkeys(_RUNNING_TOTALS, 0)
        self._gaps = Counter("gap_seconds", "Seconds of data not searched", ["reason"], **options)
        self._alarms = Gauge("alarms", "Alarms now raised", **options)
        Gauge("searching", "1 while data are being searched", **options).set_function(is_searching)
        Gauge("not_observing", "1 while every detector says that it is not observing", **options).set_function(
            is_excused
        )
        self._state = Gauge("detector_state", "1 for the state that a detector is in", ["ifo", "state"], **options)
        self._lag = Gauge("detector_lag_seconds", "A detector's own lag", ["ifo"], **options)
        self._behind = Gauge("detector_behind_seconds", "How far its data are behind the network's", ["ifo"], **options)
        self._range = Gauge("detector_range_mpc", "A detector's range", ["ifo"], **options)
        self._background = Gauge("background_seconds", "Seconds of time slides", ["ifos"], **options)

    def observe(self, message: Message) -> None:
        if message["type"] in ("event", "candidate"):
            self._totals[f"{message['type']}s"].inc()
        if message["type"] == "status":
            self._status = message
            self._observe_search(message)
            self._observe_network(message)

    def page(self) -> bytes:
        return b"".join(map(generate_latest, self._registries))

    def _latest(self, key: str) -> float:
        return _number(self._status.get(key)) if self._status else 0

    def _observe_search(self, status: Status) -> None:
        amounts = {
            "triggers": status["triggers"],
            "triggers_dropped": status["triggers_dropped"],
            "gates": len(status["gates"]),
            "searched_seconds": sum(stop - start for start, stop in status["searched"]) / NS_PER_SECOND,
        }
        for key, total in (
            ("frames_ignored", status["frames_ignored"]),
            ("messages_dropped", status.get("messages_dropped", 0)),
        ):
            amounts[key], self._counted[key] = total - self._counted[key], max(total, self._counted[key])
        for key, amount in amounts.items():
            if amount > 0:
                self._totals[key].inc(amount)
        for start, stop, reason in status["gaps"]:
            self._gaps.labels(reason).inc((stop - start) / NS_PER_SECOND)
        self._alarms.set(len(status["alarms"]))

    def _observe_network(self, status: Status) -> None:
        for ifo, member in status.get("detectors", {}).items():
            for state in get_args(State):
                self._state.labels(ifo, state).set(member["state"] == state)
            self._lag.labels(ifo).set(_number(member["lag"]))
            self._behind.labels(ifo).set(_number(member["behind"]))
            self._range.labels(ifo).set(_number(member.get("range_mpc")))
        for ifos, seconds in status.get("background_seconds", {}).items():
            self._background.labels(ifos).set(seconds)


def _number(value: object) -> float:
    return value if isinstance(value, int | float) else float("nan")
