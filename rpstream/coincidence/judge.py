"""Decide whether the best of a cluster is a candidate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from rpstream.coincidence import significance
from rpstream.coincidence.background import Background, Tally
from rpstream.coincidence.candidates import Contender, describe
from rpstream.coincidence.coherence import Evidence, evidence
from rpstream.coincidence.detector import Detector
from rpstream.coincidence.follow_up import FollowUpSeries
from rpstream.coincidence.matching import SLIDE_NS
from rpstream.coincidence.p_astro import SourceClassifier, face_on_gain
from rpstream.coincidence.significance import Significance, pair_names
from rpstream.coincidence.singles import SingleRates
from rpstream.coincidence.statistic import Ranking
from rpstream.factors.model import Factors
from rpstream.messages import Candidate
from rpstream.ranking.triggers import Trigger, trigger_at

_FOLLOWED_UP, _MOST_FOLLOW_UPS = 30, 0.05  # Up to this many times the highest rate reported, but at most this many Hz.
_UNTESTED_SNR = 5.5  # A detector without a trigger is believed up to this SNR.
_SUPPORT = 0.02  # One whose noise does as well less often than this is named in the candidate.
_BEYOND_CHANCE = 6.0  # A strength that noise next to a glitch hardly ever has.
_LOUD_ALONE = 7.0

_ODD_PARTNER = 15.0
"""Seconds. Times the density of its own rank in noise, it is the odds against a second trigger that fits no source.

Noise must put it within 30 ms and, one time in ten, in the same template. Of signals, 2% are taken to be as odd, and
1% of those to lie in a unit of its SNR² / 2.
"""


class Judge:
    def __init__(
        self,
        factors: Factors,
        ranking: Ranking,
        detectors: Mapping[str, Detector],
        background: Background,
        max_far: float,
        loud_snr: float,
        merger_rates: Mapping[str, float],
    ) -> None:
        self._classify = SourceClassifier(factors, merger_rates)
        self._factors, self._ranking, self._detectors, self._background = factors, ranking, detectors, background
        self._max_far, self._loud_snr, self._singles = max_far, loud_snr, SingleRates(ranking)
        self._ceiling = max(2 * max_far, min(_FOLLOWED_UP * max_far, _MOST_FOLLOW_UPS))
        self.least_lone_rank = min(self._singles.rank_at(self._ceiling), loud_snr)
        self.signals: list[int] = []  # the times of what is too good to leave in the background

    def __call__(self, contender: Contender, latest: Callable[[], Mapping[str, Tally]]) -> Candidate | None:
        """`latest` gives the slides that are not yet in the background."""
        observing = sorted(
            {*contender.triggers, *(ifo for ifo, one in self._detectors.items() if one.searched(contender.time_ns))}
        )
        loud, is_single = contender.network("strength") >= self._loud_snr, len(contender.triggers) == 1
        verdict = self._significance(contender, observing, {}, {})
        if loud or verdict.far <= self._ceiling or (verdict.is_limit and not is_single):
            # Its own triggers are slid too, so that a first glitch cannot pass for something unheard of.
            return self._follow_up(contender, observing, {} if is_single else latest(), loud)
        return None

    def _follow_up(
        self, contender: Contender, observing: list[str], latest: Mapping[str, Tally], loud: bool
    ) -> Candidate | None:
        alone = self._significance(contender, observing, latest, {})
        if not loud and alone.far > self._ceiling:
            return None
        members = self._with_fitting_triggers(contender) if len(contender.triggers) > 1 else contender.triggers
        observing = sorted({*observing, *members})
        series = {ifo: self._series(ifo, contender) for ifo in observing if ifo not in contender.triggers}
        others = self._evidence(contender.triggers, members, series)
        verdict = self._significance(contender, observing, latest, others)
        ifo, best = max(contender.triggers.items(), key=lambda item: item[1]["lone_rank"])
        may_stand_alone = len(contender.triggers) > 1 and best["lone_rank"] >= _LOUD_ALONE
        if not (loud or may_stand_alone or verdict.far <= self._max_far):
            return None
        whole = Contender(contender.statistic + sum(seen.log_factor for seen in others.values()), members)
        series = {name: one for name, one in series.items() if whole.row_in(name) == contender.row}
        series = {name: series.get(name) or self._series(name, whole) for name in observing}
        if sum(one["strength"] >= _BEYOND_CHANCE for one in members.values()) >= 2 and (
            verdict.is_limit or verdict.far <= self._max_far
        ):
            self.signals.append(contender.time_ns)
        lone_rank, own = max(best["lone_rank"], 1), self._background.total(ifo)
        as_a_glitch = 0.0
        if may_stand_alone:
            # Slides cannot go below one over their length, and a loud trigger that is slid hides its own signal.
            beside = self._evidence({ifo: best}, members, series)
            lone = self._significance(Contender(0, {ifo: best}), observing, {}, beside)
            verdict = min(verdict, replace(lone, far=2 * lone.far), key=lambda one: one.far)
            by_chance = min(
                math.exp(-sum(seen.log_factor for seen in beside.values())),
                *(
                    _ODD_PARTNER * self._singles.density(max(one["lone_rank"], 1), self._background.total(name))
                    for name, one in contender.triggers.items()
                    if name != ifo
                ),
            )
            as_a_glitch = min(verdict.far, by_chance * self._singles.density(lone_rank, own))
        if not (loud or verdict.far <= self._max_far):
            return None
        supporters = [
            name
            for name, seen in others.items()
            if len(members) > 1 and seen.log_factor > 0 and seen.p_value < _SUPPORT
        ]
        sigmasq = {name: one.sigmasq for name, one in series.items() if one}
        sigmasq |= {name: one["sigmasq"] for name, one in members.items()}
        sigmasq = {name: one * face_on_gain(self._factors, whole.row_in(name)) for name, one in sigmasq.items()}
        is_single = len(contender.triggers) == 1
        if is_single:
            noise = self._singles.density(lone_rank, own) * verdict.far / self._singles.far(lone_rank, own)[0]
        else:
            noise = max(as_a_glitch, significance.pair_density(whole.statistic, verdict.far, self._pooled(observing)))
        p_astro = self._classify(whole.row, whole.network("strength"), sigmasq, is_single, noise)
        follow_ups = {name: self._detectors[name].follow_up for name in observing}
        return describe(whole, series, follow_ups, supporters, verdict, p_astro, self._factors)

    def _pooled(self, observing: list[str]) -> Tally:
        """Without the newest slides, which hold the contender's own triggers."""
        tallies = [self._background.total(name) for name in pair_names(observing)]
        return Tally(max(tally.seconds for tally in tallies), np.sum([tally.counts for tally in tallies], axis=0))

    def _significance(
        self, contender: Contender, observing: list[str], latest: Mapping[str, Tally], others: Mapping[str, Evidence]
    ) -> Significance:
        if len(contender.triggers) == 1:
            tallies = {ifo: self._background.total(ifo) for ifo in observing}
            return significance.of_single(contender.network("lone_rank"), self._singles, tallies, others, self._ceiling)
        tallies = {name: self._background.total(name) + latest.get(name, Tally()) for name in pair_names(observing)}
        return significance.of_pair(contender.statistic, "".join(contender.triggers), tallies, others, self._ceiling)

    def _series(self, ifo: str, contender: Contender) -> FollowUpSeries | None:
        return self._detectors[ifo].follow_up.snr_series(contender.row_in(ifo), contender.time_ns)

    def _evidence(
        self,
        triggers: Mapping[str, Trigger],
        members: Mapping[str, Trigger],
        series: Mapping[str, FollowUpSeries | None],
    ) -> dict[str, Evidence]:
        """Of each detector but those of `triggers`."""
        row = Contender(0, dict(triggers)).row
        band, found = self._ranking.band(row), {}
        alike = {ifo: one for ifo, one in triggers.items() if one["template_id"] == row}  # Only their phases compare.
        for ifo, values in series.items():
            highest = max(members[ifo]["strength"] if ifo in members else 0, _UNTESTED_SNR)
            if values and ifo not in triggers and (seen := evidence(alike, band, ifo, values, highest)):
                found[ifo] = seen
        return found

    def _with_fitting_triggers(self, contender: Contender) -> dict[str, Trigger]:
        members = dict(contender.triggers)
        for ifo in sorted(self._detectors.keys() - members.keys()):
            triggers = self._detectors[ifo].during(contender.time_ns - SLIDE_NS, contender.time_ns + SLIDE_NS).triggers
            fits = self._ranking.binaries[triggers["template_id"]] == self._ranking.binaries[contender.row]
            for other, member in members.items():
                window_ns = self._ranking.windows_ns(ifo, other, np.array(contender.row))
                fits &= np.abs(triggers["time_ns"] - member["time_ns"]) <= window_ns
            if fits.any():
                members[ifo] = trigger_at(triggers, np.argmax(fits * triggers["strength"]))
        return members
