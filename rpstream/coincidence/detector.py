"""What the network keeps of one detector's messages."""

import numpy as np
from igwn_segments import segment, segmentlist

from rpstream.coincidence.follow_up import FollowUp
from rpstream.coincidence.matching import best_of_each
from rpstream.coincidence.noise_model import NoiseModel
from rpstream.coincidence.slides import Stretch
from rpstream.coincidence.snr_variance import SnrVariance
from rpstream.coincidence.statistic import Ranking
from rpstream.factors.model import Factors
from rpstream.messages import DetectorMessage, Triggers
from rpstream.noise.spans import FOR_EVER, to_ns
from rpstream.noise.timeline import CELL
from rpstream.ranking.triggers import NO_TRIGGERS, columns_of, selected, strongest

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
        self._until_ns: int | None = None

    def take(self, message: DetectorMessage, not_before_ns: int | None) -> None:
        """Triggers from before `not_before_ns` have come too late, and their time counts as not searched."""
        match message["type"]:
            case "psd":
                self.follow_up.take_psd(message)
            case "whitened":
                self.follow_up.take_whitened(message)
            case "triggers" if self._until_ns is None or message["stop_ns"] > self._until_ns:
                first_ns = -FOR_EVER if not_before_ns is None else not_before_ns
                if self._until_ns is not None and message["start_ns"] < self._until_ns:
                    first_ns = max(first_ns, self._until_ns)  # A restarted daemon repeats itself.
                self.fresh += self._stretch(message).within(first_ns, FOR_EVER)
                self._until_ns = message["stop_ns"]

    def searched(self, time_ns: int) -> bool:
        return bool(self.fresh.searched.intersects_segment(segment(time_ns - STRAY_NS, time_ns + STRAY_NS)))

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
