"""What the network keeps of one detector's messages."""

import numpy as np
from igwn_segments import segment, segmentlist

from rpstream.coincidence.follow_up import FollowUp
from rpstream.coincidence.matching import best_of_each
from rpstream.coincidence.slides import Stretch
from rpstream.coincidence.snr_variance import SnrVariance
from rpstream.coincidence.statistic import NoiseRates, Ranking
from rpstream.factors.model import Factors
from rpstream.messages import DetectorMessage, Triggers
from rpstream.noise.spans import FOR_EVER
from rpstream.ranking.triggers import NO_TRIGGERS, columns_of, selected, strongest

_SLOT_NS = 250_000_000


class Detector:
    def __init__(self, factors: Factors, ranking: Ranking) -> None:
        self.fresh = Stretch.empty()  # not yet given to the slides
        self.rates = NoiseRates(len(factors.bank))
        self.follow_up = FollowUp(factors)
        self._ranking = ranking
        self._most_per_second = 500 + len(factors.bank) / 2  # Over ten times what Gaussian noise gives.
        self._variance = SnrVariance(ranking.gaussian_rate)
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

    def _stretch(self, message: Triggers) -> Stretch:
        searched = segmentlist(segment(start, stop) for start, stop in message["searched"]).coalesce()
        seconds, columns = abs(searched) / 1e9, columns_of(message)
        triggers = {name: columns[name] for name in (*NO_TRIGGERS, "flags")}
        inflation = self._variance.inflation(triggers, searched)
        triggers = strongest(triggers, 1 + round(self._most_per_second * seconds))
        # A glitch rings a template many times over, which would multiply its pairs.
        cells = triggers["time_ns"] // _SLOT_NS * len(self.rates.counts) + triggers["template_id"]
        triggers = selected(triggers, np.sort(best_of_each(cells, triggers["reweighted_snr"])))
        annotated = self._ranking.annotated(triggers, self.rates, inflation)
        self.rates.count(triggers["template_id"], seconds)
        return Stretch(annotated, searched)
