"""Two ways from a shard's correlations to its peaks: rebuild every template's SNR, or confirm a scout's suspects."""

import numpy as np
from numpy.typing import NDArray

from rpstream.elements.buffers import DELAY, Correlations, FactorShard, ScoutShard
from rpstream.elements.piece_spectra import RecentSpectra
from rpstream.factors.scouting import Followers
from rpstream.kernels.chisq import unit_mean_chisq
from rpstream.kernels.confirmation import SUSPECT_REACH, PiecewiseGroups, confirm
from rpstream.kernels.reconstruction import MARGIN, PEAK_COST, PHASES, SNR_RATE, Mixing, find_peaks
from rpstream.kernels.screening import COLUMN_STEP, SCOUT_RATE, Screen, find_suspects
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.triggers import Columns
from rpstream.times import NS_PER_SECOND

# Besides its share of the flood budget, a shard confirms so many times the suspects that noise gives it, and so many
# more. Beyond that it is flooded, and confirms only the last number.
_USUAL_ROOM, _SIGNAL_ROOM, _FLOOD_ROOM = 3, 1500, 200
_MOST_SUSPECTS = 64  # of one template in a stride, if the budget has no limit


class ShardSearch:
    """Times within a stride count samples at SNR_RATE from its `origin`, so that its correlations begin at 2 MARGIN."""

    def __init__(self, members: Columns, sizes: NDArray[np.int32], thresholds: NDArray[np.float32]) -> None:
        self.members, self.thresholds = members, thresholds[members["groups"]]
        self._groups = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def remember(self, series: NDArray[np.complex64], gains: NDArray[np.float32]) -> None:
        """The correlations of the stride before the next one to be searched, and the whole bank's gains for it."""
        raise NotImplementedError

    def search(self, stride: Correlations, budget: NDArray) -> Columns:
        """The columns of NO_PEAKS. `budget` is from `new_budget`."""
        raise NotImplementedError

    @staticmethod
    def origin(stride: Correlations) -> int:
        return stride.start - DELAY - MARGIN * RATE // SNR_RATE

    def _columns(self, peaks: NDArray, stride: Correlations, norms: NDArray | float = 1.0) -> Columns:
        members, snr = peaks["template"], np.abs(peaks["snr"])
        terms = self.members["chisq_terms"].take(members, axis=0)
        since_origin = peaks["position"].astype(np.int64) * NS_PER_SECOND // (SNR_RATE * PHASES)
        return {
            "time_ns": to_ns(self.origin(stride)) + since_origin,
            "template_id": self.members["template_ids"][members],
            "snr": snr,
            "coa_phase": np.angle(peaks["snr"]),
            "sigmasq": self.members["sigmasq"][members] * norms * stride.gains[self._groups[members]] ** 2,
            "cut": self.members["cut"][members],
            "plain_chisq": unit_mean_chisq(peaks["chisq"], snr, terms),
            "chisq_scale": terms[:, 2],
        }


class DirectSearch(ShardSearch):
    def __init__(self, shard: FactorShard, thresholds: NDArray[np.float32]) -> None:
        self.mixing = Mixing(**shard.mixing)
        super().__init__(shard.members, self.mixing.sizes, thresholds)

    def remember(self, series: NDArray[np.complex64], gains: NDArray[np.float32]) -> None:
        self.tail = series[:, -2 * MARGIN :].copy()

    def search(self, stride: Correlations, budget: NDArray) -> Columns:
        peaks = find_peaks(self.mixing, self.tail, stride.series, stride.gains, self.thresholds, budget)
        self.remember(stride.series, stride.gains)
        return self._columns(peaks, stride)


class ScoutedSearch(ShardSearch):
    """A scout sees most mergers coming, so some of its suspects wait for the next stride."""

    def __init__(
        self, shard: ScoutShard, thresholds: NDArray[np.float32], spectra: RecentSpectra, spare: float
    ) -> None:
        self._screen, self._followers = Screen(**shard.screen), Followers(**shard.followers)
        self._tables, self._spectra = PiecewiseGroups(**shard.groups), spectra
        super().__init__(shard.members, self._tables.sizes, thresholds)
        self._spare_room = round(min(spare / PEAK_COST, _MOST_SUSPECTS) * len(self._groups))

    def remember(self, series: NDArray[np.complex64], gains: NDArray[np.float32]) -> None:
        self._waiting = _later(self._suspects(series, gains[self.members["groups"]])[0], series)

    def search(self, stride: Correlations, budget: NDArray) -> Columns:
        found, raised = self._suspects(stride.series, stride.gains)
        if raised:
            budget["templates"] += len(self._groups)
            budget["threshold"] = np.maximum(budget["threshold"], max(raised, 1) * self.thresholds.max())
        suspects, length = np.hstack([self._waiting, found]), COLUMN_STEP * stride.series.shape[1]
        self._waiting = _later(found, stride.series)

        due = suspects[:, suspects[1] < MARGIN + length + SUSPECT_REACH]
        templates, times = due[:, np.lexsort(due[::-1])].copy(order="C")
        spectra = self._spectra.at(stride.start + length * RATE // SNR_RATE, self.origin(stride))
        peaks, norms = confirm(self._tables, spectra, (templates, times), stride.gains, self.thresholds, length)
        return self._columns(peaks, stride, norms)

    def _suspects(self, series: NDArray, gains: NDArray) -> tuple[NDArray[np.int32], float]:
        """(template or time, suspect), and the factor by which a flood has raised the thresholds, or 0."""
        followers, seconds = self._followers, series.shape[1] / SCOUT_RATE
        room = round(_USUAL_ROOM * float(followers.suspect_rates.sum()) * seconds) + _SIGNAL_ROOM
        room, flood_room = room + self._spare_room, _FLOOD_ROOM + self._spare_room
        found, raised = find_suspects(self._screen, series, gains[followers.groups], room, flood_room)
        times = 2 * MARGIN + COLUMN_STEP * found["column"] + followers.shifts[found["follower"]]
        return np.stack([followers.templates[found["follower"]], times]), raised


def _later(suspects: NDArray[np.int32], series: NDArray) -> NDArray[np.int32]:
    """Those whose peak may lie in the next stride, with their times from its origin."""
    moved = suspects - np.array([[0], [COLUMN_STEP * series.shape[1]]], np.int32)
    return moved[:, moved[1] >= MARGIN - SUSPECT_REACH]
