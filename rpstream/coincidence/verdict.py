"""From the best coincidence of a moment to its false-alarm rate and p_astro."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rpstream.coincidence.coherence import evidence
from rpstream.coincidence.p_astro import SourceClassifier
from rpstream.coincidence.significance import FalseAlarmRate, Significance
from rpstream.coincidence.statistic import MOMENT_NS, Statistic
from rpstream.coincidence.zero_lag import Coincidence
from rpstream.messages import SourceProbabilities
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.triggers import Columns, Trigger, trigger_at

THIRD_DETECTOR_GAIN = 30
"""A pair is followed up in a third detector if its own false-alarm rate is within this factor of the highest."""


class DetectorData(Protocol):
    def was_searched(self, time_ns: int) -> bool: ...

    def triggers_between(self, start_ns: int, stop_ns: int) -> Columns:
        """They are `Statistic.tested`."""

    def record_at(self, time_ns: int) -> WhitenedRecord | None: ...


@dataclass(frozen=True)
class Verdict:
    coincidence: Coincidence
    observing: list[str]
    ifos: list[str]  # those that triggered, or that bear it out
    rate: FalseAlarmRate
    p_astro: SourceProbabilities

    def noise_share(self, is_signal: bool) -> float:
        """What its seed counts for in the background.

        A signal of several detectors counts for nothing. One detector's may be a new kind of glitch, so it counts for
        the little that it is in doubt. If more like it follow, each is then more in doubt than the last.
        """
        return 0.0 if is_signal and len(self.ifos) > 1 else self.p_astro["Terrestrial"]


@dataclass(frozen=True)
class Verdicts:
    """A candidate is as rare as `max_far`, or has a clean network SNR of `loud_snr`."""

    statistic: Statistic
    classifier: SourceClassifier
    max_far: float
    loud_snr: float

    def __call__(
        self, coincidence: Coincidence, detectors: Mapping[str, DetectorData], significance: Significance
    ) -> Verdict | None:
        """None if it is no candidate."""
        loudest = coincidence.loudest
        searched = (ifo for ifo, detector in detectors.items() if detector.was_searched(loudest["time_ns"]))
        observing = sorted({*coincidence.triggers, *searched})
        curve, is_loud = (
            significance.curve(observing, loudest["reach"]),
            coincidence.network("clean_snr") >= self.loud_snr,
        )
        if len(coincidence.triggers) > 1 and (
            is_loud or curve.at(coincidence.statistic).far <= THIRD_DETECTOR_GAIN * self.max_far
        ):
            for ifo in sorted(set(observing) - set(coincidence.triggers)):
                coincidence = self._with_detector(coincidence, ifo, detectors[ifo])
        reaches = {ifo: trigger["reach"] for ifo, trigger in coincidence.triggers.items()}
        rate = curve.at(coincidence.statistic - significance.surplus(reaches))
        if not (is_loud or rate.far <= self.max_far):
            return None

        support = self.statistic.model.coincidence.support[len(coincidence.triggers) > 1]
        ifos = {*coincidence.triggers, *(ifo for ifo, one in coincidence.evidence.items() if one.log_bayes >= support)}
        sigmasq = {ifo: trigger["sigmasq"] for ifo, trigger in coincidence.triggers.items()}
        rates = self.classifier.rates(loudest["template_id"], coincidence.network("snr"), sigmasq)
        return Verdict(
            coincidence, observing, sorted(ifos), rate, self.classifier.probabilities(coincidence.log_odds, rates)
        )

    def _with_detector(self, pair: Coincidence, ifo: str, detector: DetectorData) -> Coincidence:
        """Its Bayes factor averages 1 in noise, so the slides of pairs hold for the sum too."""
        loudest, model = pair.loudest, self.statistic.model.coincidence
        own = self._fitting_trigger(pair, ifo, detector)
        # Only the phases of one template can be compared.
        alike = {name: one for name, one in pair.triggers.items() if one["template_id"] == loudest["template_id"]}
        record, highest = (
            detector.record_at(loudest["time_ns"]),
            max(own["clean_snr"] if own else 0, *model.untested_snr),
        )
        if record and (seen := evidence(self.statistic, dict(list(alike.items())[:2]), ifo, record, highest)):
            gain = seen.log_bayes
            pair = Coincidence(pair.statistic + gain, pair.log_odds + gain, pair.triggers, {**pair.evidence, ifo: seen})
        return replace(pair, triggers={**pair.triggers, ifo: own}) if own else pair

    def _fitting_trigger(self, pair: Coincidence, ifo: str, detector: DetectorData) -> Trigger | None:
        """The detector's best of the same binary that is coincident with all the others."""
        time_ns, row = pair.loudest["time_ns"], pair.loudest["template_id"]
        near = detector.triggers_between(time_ns - MOMENT_NS, time_ns + MOMENT_NS)
        fits = self.statistic.binaries[near["template_id"]] == self.statistic.binaries[row]
        for other, member in pair.triggers.items():
            window_ns = self.statistic.windows_ns((min(ifo, other), max(ifo, other)), np.array(row))
            fits &= np.abs(near["time_ns"] - member["time_ns"]) <= window_ns
        return trigger_at(near, np.argmax(fits * near["clean_snr"])) if fits.any() else None
