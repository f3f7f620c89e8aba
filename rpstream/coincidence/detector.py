"""What the network keeps of one detector's messages."""

from collections import deque

import numpy as np
from igwn_segments import segment, segmentlist

from rpstream.coincidence.follow_up import FollowUp
from rpstream.coincidence.noise_model import NoiseModel
from rpstream.coincidence.slides import Stretch
from rpstream.coincidence.snr_variance import SnrVariance
from rpstream.coincidence.statistic import Ranking
from rpstream.factors.model import Factors
from rpstream.messages import DetectorMessage, Triggers
from rpstream.noise.spans import FOR_EVER, to_ns
from rpstream.noise.timeline import CELL
from rpstream.ranking.triggers import NO_TRIGGERS, best_of_each, columns_of, selected, strongest

STRAY_NS = to_ns(2 * CELL)
"""A trigger may lie this far outside its message's span."""

_SLOT_NS = 250_000_000
_WEAKEST = 2.5  # The signal tests have explained a weaker trigger away.


class Detector:
    def __init__(self, factors: Factors, ranking: Ranking) -> None:
        self.fresh = Stretch.empty()  # not yet given to the slides
        self.noise = NoiseModel(factors.bank.chirp_mass, ranking.gaussian_rates)
        self.follow_up = FollowUp(factors)
        self._ranking = ranking
        self._most_per_second = 500 + len(factors.bank) / 2  # Over ten times what Gaussian noise gives.
        self._variance = SnrVariance(float(ranking.gaussian_rates.sum()))
        self.until_ns: int | None = None
        self._kept: deque[tuple[segment, Stretch]] = deque()  # each message's, for as long as a partner may come

    def take(self, message: DetectorMessage, not_before_ns: int) -> Stretch | None:
        """Returns what is new. Triggers from before `not_before_ns` are too late, and their time is not searched."""
        match message["type"]:
            case "psd":
                self.follow_up.take_psd(message)
            case "whitened":
                self.follow_up.take_whitened(message)
            case "triggers" if self.until_ns is None or message["stop_ns"] > self.until_ns:
                if self.until_ns is not None and message["start_ns"] < self.until_ns:
                    not_before_ns = max(not_before_ns, self.until_ns)  # A restarted daemon repeats itself.
                self.until_ns = message["stop_ns"]
                if self.until_ns + STRAY_NS > not_before_ns:
                    new = self._stretch(message).within(not_before_ns, FOR_EVER)
                    self.fresh += new
                    self._kept.append((segment(message["start_ns"] - STRAY_NS, self.until_ns + STRAY_NS), new))
                    return new
        return None

    def during(self, start_ns: int, stop_ns: int) -> Stretch:
        near = (stretch for span, stretch in self._kept if span[0] < stop_ns and start_ns < span[1])
        return sum(near, Stretch.empty()).within(start_ns, stop_ns)

    def searched(self, time_ns: int) -> bool:
        around = segment(time_ns - STRAY_NS, time_ns + STRAY_NS)
        return any(stretch.searched.intersects_segment(around) for _, stretch in reversed(self._kept))

    def forget_before(self, time_ns: int) -> None:
        self.follow_up.forget_before(time_ns)
        while self._kept and self._kept[0][0][1] < time_ns:
            self._kept.popleft()

    def _stretch(self, message: Triggers) -> Stretch:
        searched = segmentlist(segment(start, stop) for start, stop in message["searched"]).coalesce()
        seconds, columns = abs(searched) / 1e9, columns_of(message)
        columns.setdefault("ranking_snr", columns["reweighted_snr"])  # A daemon of the first release sends none.
        triggers = {name: columns[name] for name in (*NO_TRIGGERS, "flags")}
        triggers["strength"] = self._ranking.strength(triggers)
        inflation = self._variance.inflation(triggers, searched)
        triggers = strongest(
            selected(triggers, triggers["strength"] >= _WEAKEST), 1 + round(self._most_per_second * seconds)
        )
        # A glitch rings a template many times over, which would multiply its pairs.
        cells = triggers["time_ns"] // _SLOT_NS * len(self._ranking.log_weights) + triggers["template_id"]
        triggers = selected(triggers, np.sort(best_of_each(cells, triggers["strength"])))
        return Stretch(self._ranking.annotated(triggers, self.noise, inflation), searched)
