"""Mark the candidates that a replay publishes, so that none can be taken for a live one."""

from collections.abc import Iterable

from rpstream.messages import Message, merger_ns
from rpstream.times import NS_PER_SECOND

_NEAR = 1.0  # Seconds, as for a hardware injection.
_SHARE_OF_LEAD = 0.1  # A merger that is predicted is allowed this much more.


def as_replayed(message: Message, injections_ns: Iterable[int]) -> Message:
    """`injections_ns` are the times of the simulated mergers. Any message but a candidate is returned as it is."""
    if message["type"] != "candidate":
        return message
    time_ns, window_ns = merger_ns(message), (_NEAR + _SHARE_OF_LEAD * message["lead"]) * NS_PER_SECOND
    is_injection = any(abs(injection_ns - time_ns) <= window_ns for injection_ns in injections_ns)
    return {**message, "origin": "injection" if is_injection else "replay"}
