"""What the network keeps of one detector's messages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from igwn_segments import segment, segmentlist

from rpstream.elements.triggers import NO_TRIGGERS, selected, strongest
from rpstream.factors.model import Factors
from rpstream.network.follow_up import FollowUp
from rpstream.network.matching import best_of_each
from rpstream.network.ranking import NoiseRates, Ranking
from rpstream.network.slides import FOR_EVER, Stretch
from rpstream.network.unrest import Unrest

_SLOT_NS = 250_000_000


class Detector:
    def __init__(self, factors: Factors, ranking: Ranking) -> None:
        self.fresh = Stretch.empty()  # not yet given to the slides
        self.rates = NoiseRates(len(factors.bank))
        self.follow_up = FollowUp(factors)
        self._ranking = ranking
        self._most_per_second = 500 + len(factors.bank) / 2  # Over ten times what Gaussian noise gives.
        self._unrest = Unrest(ranking.gaussian_rate)
        self._until_ns = 0

    def take(self, message: Mapping[str, Any], not_before_ns: int) -> None:
        """Triggers from before `not_before_ns` have come too late, and their time counts as not searched."""
        match message["type"]:
            case "psd":
                self.follow_up.take_psd(message)
            case "whitened":
                self.follow_up.take_whitened(message)
            case "triggers" if message["stop_ns"] > self._until_ns:  # A restarted daemon repeats itself.
                repeated = self._until_ns if message["start_ns"] < self._until_ns else 0
                self.fresh += self._stretch(message).within(max(not_before_ns, repeated), FOR_EVER)
                self._until_ns = message["stop_ns"]

    def _stretch(self, message: Mapping[str, Any]) -> Stretch:
        searched = segmentlist(segment(start, stop) for start, stop in message["searched"]).coalesce()
        seconds = abs(searched) / 1e9
        triggers = {name: message[name] for name in (*NO_TRIGGERS, "flags")}
        inflation = self._unrest.inflation(triggers, searched)
        triggers = strongest(triggers, 1 + round(self._most_per_second * seconds))
        # A glitch rings a template many times over, which would multiply its pairs.
        cells = triggers["time_ns"] // _SLOT_NS * len(self.rates.counts) + triggers["template_id"]
        triggers = selected(triggers, np.sort(best_of_each(cells, triggers["reweighted_snr"])))
        annotated = self._ranking.annotated(triggers, self.rates, inflation)
        self.rates.count(triggers["template_id"], seconds)
        return Stretch(annotated, searched)
