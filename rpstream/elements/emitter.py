"""The emitter: turns each searched stride into the messages that are published."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import cast

import numpy as np
from numpy.typing import NDArray

from rpstream.elements import describing
from rpstream.elements.buffers import Coverage, NewFactors, Outgoing, Searched, SourceAlarm, Whitened, WhitenedHistory
from rpstream.factors.model import Factors
from rpstream.messages import (
    TriggerColumns,
    Triggers,
)
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import FOR_EVER, to_ns
from rpstream.noise.timeline import CELL
from rpstream.ranking.clustering import Clusterer
from rpstream.ranking.triggers import Columns, Trigger, flag_bits, in_order, joined, selected, slot_winners
from rpstream.stream.element import Buffer, Element
from rpstream.times import NS_PER_SECOND

_PSD_REPEAT = 64 * RATE  # for subscribers that join late


@dataclass
class Emitter(Element):
    factors: Factors
    event_threshold: float
    cluster_window: float
    hold: float
    report_from: int | None = None  # What lies before this was reported by an earlier run.
    channel: str | None = None
    _psd: NewFactors | None = field(default=None, init=False, repr=False)
    _psd_sent: int | None = field(default=None, init=False, repr=False)
    _whitened: list[Whitened | WhitenedHistory] = field(default_factory=list, init=False, repr=False)
    _latest: Coverage | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        window_ns = round(self.cluster_window * NS_PER_SECOND)
        self._clusterer = Clusterer[Trigger](window_ns, itemgetter("time_ns"), itemgetter("ranking_snr"))

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors():
                self._psd, self._psd_sent = buffer, None
            case SourceAlarm():
                yield buffer
            case Whitened() | WhitenedHistory():
                self._whitened.append(buffer)
            case Searched(coverage=coverage):
                self._latest = coverage
                yield from self._data(coverage)
                if buffer.contenders:
                    self._enter(joined(buffer.contenders), coverage)
                yield from self._events(coverage, to_ns(coverage.stop) - round(self.hold * NS_PER_SECOND))
                if self.report_from is None or coverage.stop > self.report_from:
                    yield from self._report(buffer)

    def finish(self) -> Iterator[Buffer]:
        if self._latest:
            yield from self._events(self._latest, FOR_EVER)

    def _data(self, coverage: Coverage) -> Iterator[Outgoing]:
        if self._psd and (self._psd_sent is None or coverage.stop >= self._psd_sent + _PSD_REPEAT):
            self._psd_sent = coverage.stop
            yield Outgoing(message=describing.spectrum(self._psd, self.factors, self.channel))
        yield from (Outgoing(message=describing.whitened_strain(one, self.factors)) for one in self._whitened)
        self._whitened = []

    def _enter(self, contenders: Columns, coverage: Coverage) -> None:
        winners = selected(contenders, slot_winners(contenders, self.event_threshold))
        rows = np.flatnonzero(_is_sound(winners, coverage))
        self._clusterer.add({name: column[row] for name, column in winners.items()} for row in rows)

    def _events(self, coverage: Coverage, until_ns: int) -> Iterator[Outgoing]:
        return (
            Outgoing(message=describing.event(one, coverage, self.factors)) for one in self._clusterer.winners(until_ns)
        )

    def _report(self, found: Searched) -> Iterator[Outgoing]:
        coverage, kept = found.coverage, found.triggers
        start, sound = coverage.start, _is_sound(kept, coverage)
        if self.report_from is not None:
            start, sound = max(start, self.report_from), sound & (kept["time_ns"] >= to_ns(self.report_from))
        rows = np.flatnonzero(sound)
        columns = selected(kept, rows[in_order(kept["time_ns"][rows], kept["template_id"][rows])])
        columns["flags"] = flag_bits(columns["time_ns"], coverage.gates, coverage.vetoes)
        status = describing.status(found, start, len(rows), self.factors)
        triggers: Triggers = {
            "type": "triggers",
            **describing.sender(coverage, self.factors),
            "start_ns": status["start_ns"],
            "stop_ns": status["stop_ns"],
            "searched": status["searched"],
            "dropped": found.dropped,
            **cast(TriggerColumns, columns),
        }
        yield Outgoing(message=triggers)
        yield Outgoing(message=status, arrived=None if coverage.final_gap else coverage.arrived)


def _is_sound(triggers: Columns, coverage: Coverage) -> NDArray[np.bool_]:
    """Finite, and within the span searched, which a peak may leave by two samples when it is interpolated."""
    times = triggers["time_ns"]
    sound = np.isfinite(triggers["snr"] + triggers["chisq"] + triggers["sigmasq"])
    sound &= (times >= to_ns(coverage.start - 2 * CELL)) & (times < to_ns(coverage.stop + 2 * CELL))
    for start, stop, _ in coverage.gaps:
        sound &= (times < to_ns(start)) | (times >= to_ns(stop))
    return sound
