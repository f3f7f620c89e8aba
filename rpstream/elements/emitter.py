"""The emitter: turns each searched stride into the messages that are published."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from rpstream.elements import describing
from rpstream.elements.buffers import Coverage, NewFactors, Outgoing, Searched, SourceAlarm, Whitened, WhitenedHistory
from rpstream.factors.model import Factors
from rpstream.factors.snr_series import history_of
from rpstream.messages import Spectrum, TriggerColumns, Triggers
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import FOR_EVER, to_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.clustering import cluster
from rpstream.ranking.triggers import NO_TRIGGERS, between, flag_bits, joined, length, selected, strongest, trigger_at
from rpstream.stream.element import Buffer, Element
from rpstream.stream.wire import as_decoded
from rpstream.times import NS_PER_SECOND

_PSD_REPEAT = 64 * RATE  # for subscribers that join late


@dataclass
class Emitter(Element):
    """An event is the best trigger within `cluster_window` seconds, as far as is known `hold` seconds after it."""

    factors: Factors
    trigger_limit: int  # in a message
    event_threshold: float
    cluster_window: float
    hold: float
    report_from: int | None = None  # What lies before this was reported by an earlier run.
    channel: str | None = None
    _psd: Spectrum | None = field(default=None, init=False, repr=False)
    _psd_sent: int | None = field(default=None, init=False, repr=False)
    _whitened: list[Whitened | WhitenedHistory] = field(default_factory=list, init=False, repr=False)
    _record: WhitenedRecord = field(default_factory=WhitenedRecord, init=False, repr=False)
    _latest: Coverage | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self._window_ns = round(self.cluster_window * NS_PER_SECOND)
        self._memory = history_of(self.factors) + round((self.hold + 1) * RATE)
        self._loud = NO_TRIGGERS | {"is_decided": np.empty(0, bool)}  # the recent ones above the event threshold

    def process(self, buffer: Buffer) -> Iterator[Buffer]:
        match buffer:
            case NewFactors():
                self._psd, self._psd_sent = describing.spectrum(buffer, self.factors, self.channel), None
                self._record.take_psd(self._psd)
            case SourceAlarm():
                yield buffer
            case Whitened() | WhitenedHistory():
                self._whitened.append(buffer)
            case Searched(coverage=coverage, triggers=triggers):
                self._latest = coverage
                yield from self._data(coverage)
                if length(loud := selected(triggers, triggers["ranking_snr"] >= self.event_threshold)):
                    self._loud = joined([self._loud, loud | {"is_decided": np.zeros(length(loud), bool)}])
                yield from self._events(coverage, to_ns(coverage.stop) - round(self.hold * NS_PER_SECOND))
                self._record.forget_before(coverage.stop - self._memory)
                if self.report_from is None or coverage.stop > self.report_from:
                    yield from self._report(buffer)

    def finish(self) -> Iterator[Buffer]:
        if self._latest:
            yield from self._events(self._latest, FOR_EVER)

    def _data(self, coverage: Coverage) -> Iterator[Outgoing]:
        if self._psd and (self._psd_sent is None or coverage.stop >= self._psd_sent + _PSD_REPEAT):
            self._psd_sent = coverage.stop
            yield Outgoing(message=self._psd.copy())
        for message in (describing.whitened_strain(one, self.factors) for one in self._whitened):
            self._record.take_whitened(message)
            yield Outgoing(message=message)
        self._whitened = []

    def _events(self, coverage: Coverage, until_ns: int) -> Iterator[Outgoing]:
        """Decide the triggers up to a time."""
        if not length(loud := self._loud):
            return
        is_due = (loud["time_ns"] <= until_ns) & ~loud["is_decided"]
        winners = cluster(loud["time_ns"], loud["ranking_snr"], self._window_ns)
        for row in winners[is_due[winners]]:
            trigger, sender = trigger_at(loud, row), describing.sender(coverage, self.factors)
            # A gate or a veto may have come while it was held.
            trigger["flags"] |= flag_bits(loud["time_ns"][row, None], coverage.gates, coverage.vetoes)[0]
            yield Outgoing(message=as_decoded(describing.event(trigger, sender, self.factors, self._record)))
        loud["is_decided"] |= is_due
        self._loud = selected(loud, loud["time_ns"] > until_ns - 2 * self._window_ns)

    def _report(self, found: Searched) -> Iterator[Outgoing]:
        coverage, start = found.coverage, found.coverage.start
        columns = strongest(found.triggers, self.trigger_limit, "ranking_snr")
        found = replace(found, dropped=found.dropped + length(found.triggers) - length(columns))
        if self.report_from is not None:
            start, columns = max(start, self.report_from), between(columns, to_ns(self.report_from), FOR_EVER)
        status = as_decoded(describing.status(found, start, length(columns), self.factors))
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
