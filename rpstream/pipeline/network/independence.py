"""Leave out a detector whose strain is not independent of another's, before the network sees its messages."""

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import cast

import numpy as np
from numpy.typing import NDArray

from rpstream.messages import DetectorMessage, Status, Triggers, WhitenedStrain
from rpstream.noise.conditioning import RATE
from rpstream.noise.dependence import BLOCK, Dependence
from rpstream.noise.spans import FOR_EVER, from_ns

log = logging.getLogger(__name__)

NOT_INDEPENDENT = "not independent"

_LONGEST_STRIDE = 8 * RATE


@dataclass
class _Stride:
    """Times are in samples at RATE."""

    start: int
    samples: NDArray[np.float32]
    is_used: bool = False  # by the network

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)


@dataclass
class _Pair:
    dependence: Dependence = field(default_factory=Dependence)
    tested_until: int = -FOR_EVER
    is_dependent: bool = False


class IndependenceGuard:
    """Each stride is tested as it comes, against what the others have sent, so nothing is delayed.

    A detector may be up to `late_limit` seconds behind the others.
    """

    def __init__(self, ifos: Iterable[str], late_limit: float = 0) -> None:
        self._strides: dict[str, deque[_Stride]] = {ifo: deque() for ifo in sorted(ifos)}
        self._pairs = {names: _Pair() for names in combinations(self._strides, 2)}
        self._memory = round(late_limit * RATE) + 2 * _LONGEST_STRIDE
        self._left_out: dict[str, str] = {}  # with the detectors that it depends on

    def checked(self, messages: Iterable[DetectorMessage]) -> Iterator[DetectorMessage]:
        """A detector that is left out has zeros for strain, no triggers or events, and a gap and an alarm."""
        for message in messages:
            ifo = message["ifo"]
            if message["type"] == "whitened" and not message["history"]:
                self._judge(ifo, message)
            elif message["type"] == "triggers" and from_ns(message["stop_ns"]) > self._reached(ifo):
                self._set_partners(ifo, [])  # It has no data now.
            if ifo not in self._left_out or message["type"] == "psd":
                yield message
            elif message["type"] == "whitened":
                yield {**message, "samples": np.zeros_like(message["samples"])}
            elif message["type"] == "triggers":
                yield _without_triggers(message)
            elif message["type"] == "status":
                yield _as_gap(message, _alarm(self._left_out[ifo]))

    def _reached(self, ifo: str) -> int:
        return self._strides[ifo][-1].stop if self._strides[ifo] else -FOR_EVER

    def _judge(self, ifo: str, message: WhitenedStrain) -> None:
        stride, strides = _Stride(from_ns(message["start_ns"]), message["samples"]), self._strides[ifo]
        while strides and strides[-1].stop > stride.start:  # A restarted daemon repeats itself.
            strides.pop()
        strides.append(stride)
        while strides[0].stop < stride.start - self._memory:
            strides.popleft()
        for names, pair in self._pairs.items():
            if ifo in names:
                self._test(names, pair)
        dependent = [
            names
            for names, pair in self._pairs.items()
            if pair.is_dependent and stride.start <= pair.tested_until + _LONGEST_STRIDE
        ]
        partners = [other for names in dependent if ifo in names for other in names if other != ifo]
        if ifo not in _culprits(dependent):
            # The culprit may have come first, while nothing was known. The network must not have both.
            partners = [other for other in partners if any(one.is_used for one in self._within(other, stride))]
        stride.is_used = not partners
        self._set_partners(ifo, partners)

    def _test(self, names: tuple[str, str], pair: _Pair) -> None:
        """The time that both detectors have newly reached, in blocks that end with it."""
        stop = min(map(self._reached, names))
        if stop <= pair.tested_until:
            return
        new = min(stop - pair.tested_until, _LONGEST_STRIDE)
        count = -(-new // BLOCK)
        first, second = (self._samples(ifo, stop - count * BLOCK, stop).reshape(count, BLOCK) for ifo in names)
        pair.is_dependent = bool(pair.dependence.test(first, second, new / count / RATE).any())
        pair.tested_until = stop

    def _samples(self, ifo: str, start: int, stop: int) -> NDArray[np.float32]:
        """Zero where the detector has sent none."""
        wanted = _Stride(start, np.zeros(stop - start, np.float32))
        for one in self._within(ifo, wanted):
            first, last = max(one.start, start), min(one.stop, stop)
            wanted.samples[first - start : last - start] = one.samples[first - one.start : last - one.start]
        return wanted.samples

    def _within(self, ifo: str, wanted: _Stride) -> Iterator[_Stride]:
        for one in reversed(self._strides[ifo]):
            if one.stop <= wanted.start:
                return
            if one.start < wanted.stop:
                yield one

    def _set_partners(self, ifo: str, partners: list[str]) -> None:
        was_left_out = self._left_out.pop(ifo, None)
        if partners:
            self._left_out[ifo] = " and ".join(partners)
            if not was_left_out:
                log.warning("%s: %s", ifo, _alarm(self._left_out[ifo]))


def independent_streams(streams: Mapping[str, Iterator[DetectorMessage]]) -> dict[str, Iterator[DetectorMessage]]:
    """For a replay, which must read the detector that is furthest behind first."""
    guard = IndependenceGuard(streams)
    return {ifo: guard.checked(stream) for ifo, stream in streams.items()}


def _culprits(dependent: list[tuple[str, str]]) -> set[str]:
    """Few detectors, without which no pair is left. One that is made from the others is in the most pairs.

    >>> _culprits([("H1", "L1"), ("H1", "V1")]), _culprits([("H1", "L1")])
    ({'H1'}, {'L1'})
    """
    culprits: set[str] = set()
    while counts := Counter(ifo for names in dependent if culprits.isdisjoint(names) for ifo in names):
        culprits.add(max(counts, key=lambda ifo: (counts[ifo], ifo)))
    return culprits


def _alarm(partners: str) -> str:
    return f"its strain is not independent, so it is left out: it shares noise with {partners}"


def _without_triggers(message: Triggers) -> Triggers:
    columns = {name: column[:0] for name, column in message.items() if isinstance(column, np.ndarray)}
    return cast(Triggers, {**message, **columns, "searched": []})


def _as_gap(status: Status, alarm: str) -> Status:
    lost = [(start, stop, NOT_INDEPENDENT) for start, stop in status["searched"]]
    return {
        **status,
        "state": "down" if status["state"] == "searching" else status["state"],
        "searched": [],
        "gaps": sorted([*status["gaps"], *lost], key=lambda gap: gap[0]),
        "triggers": 0,
        "alarms": [*status["alarms"], alarm],
    }
