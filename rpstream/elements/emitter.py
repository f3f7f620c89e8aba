"""The emitter: joins the lanes, clusters triggers into events, and makes the published messages."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.elements.buffers import Coverage, Message, Peaks
from rpstream.elements.triggers import Columns, in_order, joined, selected, slot_winners, strongest
from rpstream.kernels.reconstruction import CHISQ_DOF, SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import NS_PER_SECOND, Span, clipped, complement, to_ns
from rpstream.noise.timeline import CELL
from rpstream.stream.element import Buffer, Element

FLAGS = {"gate": 1, "quality": 2, "injection": 4}

NEAR = RATE
"""A trigger within this many samples of a gate or a veto is flagged."""


@dataclass
class Emitter(Element):
    bank: Bank
    durations: NDArray[np.float32]
    leads: NDArray[np.float64]
    lanes: int
    event_threshold: float
    cluster_window: float
    hold: float
    trigger_limit: int
    report_from: int = 0  # What lies before this was reported by an earlier run.
    _arrived: dict[int, list[Peaks]] = field(default_factory=lambda: defaultdict(list), init=False, repr=False)
    _recent: list[dict[str, Any]] = field(default_factory=list, init=False, repr=False)
    _undecided: list[dict[str, Any]] = field(default_factory=list, init=False, repr=False)
    _latest: Coverage | None = field(default=None, init=False, repr=False)

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        assert isinstance(buffer, Peaks)
        self._arrived[buffer.start].append(buffer)
        if len(self._arrived[buffer.start]) < self.lanes:
            return
        shares = self._arrived.pop(buffer.start)
        coverage = self._latest = Coverage(**buffer.coverage)
        if coverage.psd:
            yield _message(coverage, "psd", coverage.psd)
        yield from (_message(coverage, "whitened", fields) for fields in coverage.whitened)
        if contenders := [share.contenders for share in shares if share.contenders]:
            self._enter(joined(contenders), coverage)
        yield from self._events(coverage, to_ns(coverage.stop) - round(self.hold * NS_PER_SECOND))
        if coverage.stop > self.report_from:
            yield from self._report(shares, coverage)

    def finish(self) -> Iterator[Buffer]:
        if self._latest:
            yield from self._events(self._latest, to_ns(self._latest.stop + RATE))

    def _enter(self, contenders: Columns, coverage: Coverage) -> None:
        winners = selected(contenders, slot_winners(contenders, self.event_threshold))
        for row in np.flatnonzero(_is_sound(winners, coverage)):
            contender = {name: column[row] for name, column in winners.items()}
            self._recent.append(contender)
            self._undecided.append(contender)

    def _events(self, coverage: Coverage, until_ns: int) -> Iterator[Message]:
        """An event is a trigger with none better within the window, as far as is known after the hold."""
        window_ns = round(self.cluster_window * NS_PER_SECOND)
        while self._undecided and self._undecided[0]["time_ns"] <= until_ns:
            own = self._undecided.pop(0)
            rivals = (other for other in self._recent if abs(other["time_ns"] - own["time_ns"]) <= window_ns)
            if max(rivals, key=lambda other: other["reweighted_snr"]) is own:
                yield _message(coverage, "event", self._describe(own, coverage))
        self._recent = [other for other in self._recent if other["time_ns"] > until_ns - window_ns]

    def _describe(self, trigger: dict[str, Any], coverage: Coverage) -> dict[str, Any]:
        row = int(trigger["template_id"])
        lead_ns = round(self.leads[row] * NS_PER_SECOND)
        end_time, end_time_ns = divmod(int(trigger["time_ns"]) + lead_ns, NS_PER_SECOND)
        flags = _flags(np.array([trigger["time_ns"]]), coverage)[0]
        return {
            "id": f"{coverage.ifo}-{end_time}.{end_time_ns:09d}-{row}",
            "end_time": end_time,
            "end_time_ns": end_time_ns,
            **{name: trigger[name] for name in ("snr", "reweighted_snr", "coa_phase", "chisq", "sigmasq")},
            "chisq_dof": CHISQ_DOF,
            "template_id": row,
            **{name: column[row] for name, column in self.bank.columns().items()},
            "template_duration": self.durations[row],
            "lead": self.leads[row],
            "flags": [name for name, bit in FLAGS.items() if flags & bit],
            "snr_series": {
                "start_ns": trigger["series_start_ns"] + lead_ns,
                "rate": SNR_RATE,
                "values": trigger["series"],
            },
        }

    def _report(self, shares: list[Peaks], coverage: Coverage) -> Iterator[Message]:
        start, stop = max(coverage.start, self.report_from), coverage.stop
        found = joined([share.triggers for share in shares])
        kept = strongest(found, self.trigger_limit)
        dropped = sum(share.dropped for share in shares) + len(found["snr"]) - len(kept["snr"])
        rows = np.flatnonzero(_is_sound(kept, coverage) & (kept["time_ns"] >= to_ns(self.report_from)))
        triggers = selected(kept, rows[in_order(kept["time_ns"][rows], kept["template_id"][rows])])
        triggers["flags"] = _flags(triggers["time_ns"], coverage)

        gaps = clipped((Span(*gap) for gap in coverage.gaps), start, stop)
        span = {"start_ns": to_ns(start), "stop_ns": to_ns(stop)}
        searched = [[to_ns(first), to_ns(last)] for first, last, _ in complement(gaps, start, stop)]
        yield _message(coverage, "triggers", {**span, "searched": searched, "dropped": dropped, **triggers})
        blind = sorted((share.blind for share in shares if share.blind), key=lambda lane: lane["lane"])
        status = {
            **span,
            "searched": searched,
            "gaps": [[to_ns(first), to_ns(last), reason] for first, last, reason in gaps],
            "triggers": len(rows),
            "triggers_dropped": dropped,
            "blind": blind,
            "blind_share": sum(lane["templates"] for lane in blind) / len(self.bank),
            "alarms": coverage.status["alarms"] + [f"lane {lane['lane']} is lost" for lane in blind],
        }
        yield _message(coverage, "status", coverage.status | status)


def _message(coverage: Coverage, topic: str, fields: dict[str, Any]) -> Message:
    return Message(
        **coverage.stamp,
        fields={"type": topic, "ifo": coverage.ifo, "factor_epoch": coverage.epoch, **fields},
    )


def _is_sound(triggers: Columns, coverage: Coverage) -> NDArray[np.bool_]:
    """Finite, and within the span searched, which a peak may leave by two samples when it is interpolated."""
    times = triggers["time_ns"]
    sound = np.isfinite(triggers["snr"] + triggers["chisq"] + triggers["sigmasq"])
    sound &= (times >= to_ns(coverage.start - 2 * CELL)) & (times < to_ns(coverage.stop + 2 * CELL))
    for start, stop, _ in coverage.gaps:
        sound &= (times < to_ns(start)) | (times >= to_ns(stop))
    return sound


def _flags(times_ns: NDArray[np.int64], coverage: Coverage) -> NDArray[np.uint8]:
    flags = np.zeros(len(times_ns), np.uint8)
    for start, stop, name in [
        *((start, stop, "gate") for start, stop, _ in coverage.gates),
        *coverage.vetoes,
    ]:
        flags[(times_ns >= to_ns(start - NEAR)) & (times_ns < to_ns(stop + NEAR))] |= FLAGS[name]
    return flags
