"""Statuses. Each begins as one that reports nothing, so all of them have every field."""

from collections.abc import Iterable, Sequence

from igwn_segments import segment, segmentlist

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


def merged(statuses: Sequence[Status], start_ns: int, stop_ns: int) -> Status:
    """One for the part of consecutive statuses that lies between two times."""

    def within(spans: Iterable[Sequence]) -> list[list]:
        """Cut to those times, and joined where they go on for the same reason."""
        kept: list[list] = []
        for first, last, *reason in spans:
            first, last = max(first, start_ns), min(last, stop_ns)
            if first < last:
                goes_on = kept and kept[-1][1:] == [first, *reason]
                kept.append([kept.pop()[0] if goes_on else first, last, *reason])
        return kept

    ranges = [one["range_mpc"] for one in statuses if one["range_mpc"] is not None]
    searched = within(span for one in statuses for span in one["searched"])
    return {
        **statuses[-1],
        "state": "searching" if searched else "down",
        "start_ns": start_ns,
        "stop_ns": stop_ns,
        "searched": searched,
        "gaps": [
            (first, last, reason) for first, last, reason in within(gap for one in statuses for gap in one["gaps"])
        ],
        "gates": within(gate for one in statuses for gate in one["gates"]),
        "range_mpc": sum(ranges) / len(ranges) if ranges else None,
        "triggers": sum(one["triggers"] for one in statuses),
        "triggers_dropped": sum(one["triggers_dropped"] for one in statuses),
        "flooded": max(one["flooded"] for one in statuses),
        "flood_threshold": max(one["flood_threshold"] or 0 for one in statuses) or None,
        "alarms": sorted({alarm for one in statuses for alarm in one["alarms"]}),
    }


def without(status: Status, spans_ns: segmentlist, reason: str) -> Status:
    """What it had searched of these spans becomes a gap."""
    searched = segmentlist(segment(*span) for span in status["searched"]).coalesce()
    lost = [(start, stop, reason) for start, stop in searched & spans_ns]
    left = [list(span) for span in searched - spans_ns]
    return {**status, "searched": left, "gaps": sorted([*status["gaps"], *lost])} if lost else status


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
