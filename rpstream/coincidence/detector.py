"""What a live network keeps of one detector's messages."""

from collections import deque

from igwn_segments import segment, segmentlist

from rpstream.coincidence.coherence import OFF_SOURCE
from rpstream.coincidence.slides import Stretch
from rpstream.coincidence.statistic import Statistic
from rpstream.factors.snr_series import history_of
from rpstream.messages import DetectorMessage, Triggers
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import FOR_EVER, from_ns, to_ns
from rpstream.noise.timeline import CELL
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.triggers import NO_TRIGGERS, Columns, columns_of, joined, ordered, strongest

STRAY_NS = to_ns(2 * CELL)
"""A trigger may lie this far outside its message's span."""

_LEAST_CAP, _CAP_PER_TEMPLATE = 500, 0.5  # triggers a second, which is over ten times what Gaussian noise gives


class Detector:
    def __init__(self, statistic: Statistic) -> None:
        self.until_ns: int | None = None
        self._statistic, self._record = statistic, WhitenedRecord()
        self._memory = history_of(statistic.factors) + (OFF_SOURCE + 1) * RATE
        self._most_per_second = _LEAST_CAP + _CAP_PER_TEMPLATE * len(statistic.binaries)
        self._no_triggers = statistic.tested(NO_TRIGGERS)
        self._kept: deque[tuple[segment, Stretch]] = deque()  # each message's, for as long as a partner may come

    def take(self, message: DetectorMessage, not_before_ns: int) -> Stretch | None:
        """Returns what is new. Triggers from before `not_before_ns` are too late, and their time is not searched."""
        match message["type"]:
            case "psd":
                self._record.take_psd(message)
            case "whitened":
                self._record.take_whitened(message)
            case "triggers" if self.until_ns is None or message["stop_ns"] > self.until_ns:
                if self.until_ns is not None and message["start_ns"] < self.until_ns:
                    not_before_ns = max(not_before_ns, self.until_ns)  # A restarted daemon repeats itself.
                self.until_ns = message["stop_ns"]
                if self.until_ns + STRAY_NS > not_before_ns:
                    new = self._stretch(message).within(not_before_ns)
                    self._kept.append((segment(message["start_ns"] - STRAY_NS, self.until_ns + STRAY_NS), new))
                    return new
        return None

    def during(self, start_ns: int, stop_ns: int) -> Stretch:
        near = []
        for span, stretch in reversed(self._kept):
            if span[1] <= start_ns:
                break
            near += [stretch] * (span[0] < stop_ns)
        triggers = ordered(joined([self._no_triggers, *(one.triggers for one in reversed(near))]))
        searched = segmentlist(span for one in near for span in one.searched).coalesce()
        return Stretch(triggers, searched).within(start_ns, stop_ns)

    def was_searched(self, time_ns: int) -> bool:
        around = segment(time_ns - STRAY_NS, time_ns + STRAY_NS)
        return any(stretch.searched.intersects_segment(around) for _, stretch in reversed(self._kept))

    def next_data_ns(self, time_ns: int) -> int:
        """The first time from this one on that was searched, or FOR_EVER."""
        starts = (max(start, time_ns) for _, one in self._kept for start, stop in one.searched if stop > time_ns)
        return next(starts, FOR_EVER)

    def triggers_between(self, start_ns: int, stop_ns: int) -> Columns:
        return self.during(start_ns, stop_ns).triggers

    def record_at(self, time_ns: int) -> WhitenedRecord:
        return self._record

    def forget_before(self, time_ns: int) -> None:
        self._record.forget_before(from_ns(time_ns) - self._memory)
        while self._kept and self._kept[0][0][1] < time_ns:
            self._kept.popleft()

    def _stretch(self, message: Triggers) -> Stretch:
        searched = segmentlist(segment(start, stop) for start, stop in message["searched"]).coalesce()
        stretch = Stretch(self._statistic.tested(columns_of(message)), searched)
        limit = 1 + round(self._most_per_second * stretch.seconds)
        return Stretch(strongest(stretch.triggers, limit, "ranking_snr"), searched)
