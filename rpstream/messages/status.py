"""Statuses. Each begins as one that reports nothing, so all of them have every field."""

from collections.abc import Iterable, Sequence

from rpstream.messages import NETWORK, Sender, State, Status


def blank_status(sender: Sender, state: State, start_ns: int, stop_ns: int) -> Status:
    return {
        "type": "status",
        **sender,
        "state": state,
        "start_ns": start_ns,
        "stop_ns": stop_ns,
        "searched": [],
        "gaps": [],
        "gates": [],
        "lag": None,
        "range_mpc": None,
        "drift": 0.0,
        "refreshing": False,
        "triggers": 0,
        "triggers_dropped": 0,
        "flooded": 0,
        "flood_threshold": None,
        "blind": [],
        "blind_share": 0.0,
        "frames_ignored": 0,
        "alarms": [],
    }


def heartbeat(last: Status, state: State) -> Status:
    """No time has been covered since `last`, whose view of the noise, the lanes and the alarms still holds."""
    return {
        **last,
        "searched": [],
        "gaps": [],
        "gates": [],
        "triggers": 0,
        "triggers_dropped": 0,
        "flooded": 0,
        "flood_threshold": None,
        "lag": None,
        "state": state,
        "start_ns": last["stop_ns"],
    }


def standing_gap(status: Status, before: str) -> str:
    """Why the latest data were not searched, or "". A heartbeat covers no time, and leaves that as it was `before`."""
    return status["gaps"][-1][2] if status["gaps"] else "" if status["searched"] else before


def network_status(bank: str, present: Sequence[Status], observing: list[str]) -> Status:
    """It has a detector's fields, so that whatever watches a daemon can watch a network."""
    sender = Sender(ifo=NETWORK, factor_epoch=max((one["factor_epoch"] for one in present), default=0), bank=bank)
    return {
        **blank_status(sender, "searching" if observing else "waiting", 0, 0),
        "observing": observing,
        "drift": max((one["drift"] for one in present), default=0.0),
        "refreshing": any(one["refreshing"] for one in present),
        "blind_share": max((one["blind_share"] for one in present), default=0.0),
    }


def as_delivered(status: Status, alarms: Iterable[str | None], messages_dropped: int) -> Status:
    """With what only the process that publishes it knows."""
    return {**status, "alarms": [*status["alarms"], *filter(None, alarms)], "messages_dropped": messages_dropped}
