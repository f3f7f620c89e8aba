"""All the candidates of a run, with SNR series only for the few that may get a close-up."""

from rpstream.report.messages import Candidate
from rpstream.report.thinning import Best

_WITH_SERIES = 25


class Candidates:
    def __init__(self) -> None:
        self._by_id: dict[str, Candidate] = {}
        self._replaced: set[str] = set()
        self.best = Best[Candidate](_rank, _WITH_SERIES)

    def add(self, candidate: Candidate) -> None:
        """One that comes twice counts once, and one that is replaced does not count, in whatever order they come."""
        key = candidate.id or f"#{len(self._by_id)}"
        if candidate.replaces and candidate.replaces != key:
            self._replaced.add(candidate.replaces)
            if self._by_id.pop(candidate.replaces, None):
                self.best.remove(lambda one: one.id == candidate.replaces)
        if key not in self._replaced and key not in self._by_id:
            self.best.add(candidate)
            bare = {ifo: one.model_copy(update={"snr_series": None}) for ifo, one in candidate.detectors.items()}
            self._by_id[key] = candidate.model_copy(update={"detectors": bare})

    @property
    def count(self) -> int:
        return len(self._by_id)

    @property
    def items(self) -> list[Candidate]:
        """Best first."""
        return sorted(self._by_id.values(), key=_rank, reverse=True)

    def of_kind(self, single_detector: bool) -> list[Candidate]:
        return [one for one in self._by_id.values() if one.single_detector == single_detector and one.far > 0]


def _rank(candidate: Candidate) -> tuple[float, float]:
    return -candidate.far, candidate.statistic
