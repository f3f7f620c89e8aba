"""Which injections a search found, and how far it sees."""

import logging
import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import ArrayLike, NDArray

from rpstream.factors.model import Factors
from rpstream.injections.optimal_snr import noise_weights, optimal_snr
from rpstream.injections.signals import Chirp, Merger
from rpstream.injections.volume import is_cut_short, is_found, volume_time
from rpstream.injections.weights import shells, weights_of
from rpstream.messages import Candidate, Event, Injection, Message, Sensitivity, Spectrum, Status, merger_ns, timed
from rpstream.noise.psd import Psd
from rpstream.times import NS_PER_SECOND, SECONDS_PER_YEAR

ONE_A_MONTH = 1 / (30 * 86_400)
THRESHOLDS = (1 / 3600, 1 / 86_400, ONE_A_MONTH, *(1 / (10**power * SECONDS_PER_YEAR) for power in range(5)))
"""The false-alarm rates, in Hz, at which the volume-time is given."""

_WINDOW = 0.25  # Seconds. A merger that is predicted is allowed a tenth of its lead more.

log = logging.getLogger(__name__)


def sensitive_distance(distances: ArrayLike, found: ArrayLike) -> float:
    """The radius of a sphere with the volume in which injections are found, if their distances ignore their masses.

    >>> sensitive_distance([100, 200, 300], [True, True, False])
    250.0
    """
    inner, outer, share = shells(np.asarray(distances, float))
    return float(np.cbrt(np.mean(share * (outer**3 - inner**3) * np.asarray(found))))


class _Find(NamedTuple):
    snr: float
    time_ns: int
    window_ns: int
    far: float | None
    far_is_limit: bool


class FoundMissed:
    """Watches a search's messages. An injection is found by a message of type `finder` near its time.

    Statuses say which time was searched, and the latest `psd` before each gives the optimal SNRs. `max_far` is the
    rate in Hz above which the search reports no candidate.
    """

    def __init__(
        self, signals: Sequence[Chirp | Merger], factors: Factors, finder: str, max_far: float = math.inf
    ) -> None:
        self._signals = sorted(signals, key=lambda signal: signal.time_ns)
        self._times = [signal.time_ns for signal in self._signals]
        self._factors, self._finder, self._max_far = factors, finder, max_far
        self._noise: dict[str, NDArray[np.float32]] = {}
        # For each injection, the detectors that searched it, with their noise at the time if it is known.
        self._seen_in: list[dict[str, NDArray[np.float32] | None]] = [{} for _ in signals]
        self._searched: dict[str, list[list[int]]] = defaultdict(list)
        self._finds: list[_Find] = []

    def add(self, message: Message) -> None:
        if not self._signals:
            return
        if message["type"] == "psd":
            self._add_psd(message)
        elif message["type"] == "status":
            self._add_status(message)
        elif (message["type"] == "event" or message["type"] == "candidate") and message["type"] == self._finder:
            self._add_find(message)

    def results(self) -> Iterator[Injection | Sensitivity]:
        """A message for each injection, and then one that sums them up."""
        if not self._signals:
            return
        snrs = [self._optimal_snr(number) for number in range(len(self._signals))]
        worst_first = sorted(self._finds, key=lambda find: (-(find.far or 0), find.snr))
        finds = {self._source_of(find, snrs): find for find in worst_first}
        searched = []
        for number, signal in enumerate(self._signals):
            best = finds.get(number)
            if is_searched := bool(self._seen_in[number] or best):
                searched.append((signal, best))
            yield {
                "type": "injection",
                **timed(signal.time_ns),
                "mass1": signal.mass1,
                "mass2": signal.mass2,
                "distance": signal.distance if isinstance(signal, Merger) else None,
                "optimal_snr": snrs[number],
                "found": bool(best),
                "searched": is_searched,
                "recovered_snr": best.snr if best else None,
                "far": best.far if best else None,
            }
        yield self._sensitivity(searched)

    def _add_psd(self, message: Spectrum) -> None:
        psd = Psd(np.asarray(message["frequencies"]), np.asarray(message["values"]))
        weights = noise_weights(psd, self._factors.f_low, min(message["f_high"], self._factors.recipe.f_high))
        # A PSD is sent again and again, and each that an injection refers to is kept.
        if not np.array_equal(weights, self._noise.get(message["ifo"], [])):
            self._noise[message["ifo"]] = weights

    def _add_status(self, message: Status) -> None:
        spans = self._searched[message["ifo"]]
        for start_ns, stop_ns in message["searched"]:
            spans.append([spans.pop()[0] if spans and spans[-1][1] == start_ns else start_ns, stop_ns])
            for number in self._between(start_ns, stop_ns):
                self._seen_in[number][message["ifo"]] = self._noise.get(message["ifo"])

    def _add_find(self, message: Event | Candidate) -> None:
        time_ns, window_ns = merger_ns(message), round((_WINDOW + message["lead"] / 10) * NS_PER_SECOND)
        if self._between(time_ns - window_ns, time_ns + window_ns):
            far, is_limit = (
                (message["far"], message["far_is_limit"]) if message["type"] == "candidate" else (None, False)
            )
            self._finds.append(_Find(message["snr"], time_ns, window_ns, far, is_limit))

    def _optimal_snr(self, number: int) -> float | None:
        known = {ifo: noise for ifo, noise in self._seen_in[number].items() if noise is not None}
        return optimal_snr(self._signals[number], known) if known else None

    def _source_of(self, find: _Find, snrs: Sequence[float | None]) -> int:
        """The one injection that explains it best, by time and by SNR."""

        def misfit(number: int) -> float:
            late = 8 * (find.time_ns - self._times[number]) / find.window_ns
            return late**2 + ((find.snr - (snrs[number] or 0)) / (1 + find.snr / 5)) ** 2

        return min(self._between(find.time_ns - find.window_ns, find.time_ns + find.window_ns), key=misfit)

    def _sensitivity(self, searched: Sequence[tuple[Chirp | Merger, _Find | None]]) -> Sensitivity:
        finds = [find for _, find in searched if find]
        quoted, thresholds = (None, [None]) if self._finder == "event" else _thresholds(finds, self._max_far)
        message: Sensitivity = {
            "type": "sensitivity",
            "found": len(finds),
            "missed": len(searched) - len(finds),
            "not_searched": len(self._signals) - len(searched),
            "far": quoted,
            "sensitive_distance": None,
            "seconds": self._seconds(),
            "mass_frame": "detector",
            "volume_time": [],
        }
        placed = [(signal, find) for signal, find in searched if isinstance(signal, Merger)]
        if weights := weights_of([merger for merger, _ in placed]):
            fars = np.array([find.far if find else math.inf for _, find in placed], float)
            rows = message["volume_time"] = volume_time(weights, fars, thresholds, message["seconds"])
            message["sensitive_distance"] = next(row["sensitive_distance"] for row in rows if row["far"] == quoted)
            message["mass_frame"] = "source" if weights.is_source_frame else "detector"
            if is_cut_short(weights, is_found(fars, quoted)):
                log.warning("even the farthest injections are often found, so the sensitive distance is too low")
        return message

    def _seconds(self) -> float:
        """The time that any detector searched, from a spacing before the first injection to one after the last."""
        searched = segmentlist(segment(span) for spans in self._searched.values() for span in spans).coalesce()
        if len(self._times) > 1:
            spacing = round(float(np.median(np.diff(self._times))))
            searched &= segmentlist([segment(self._times[0] - spacing, self._times[-1] + spacing)])
        return abs(searched) / NS_PER_SECOND

    def _between(self, start_ns: int, stop_ns: int) -> range:
        return range(bisect_left(self._times, start_ns), bisect_left(self._times, stop_ns))


def _thresholds(finds: Sequence[_Find], max_far: float) -> tuple[float, list[float | None]]:
    """The rate at which the sensitive distance is quoted, and all at which the volume is given, the highest first.

    A candidate above all background has only a limit for its rate, so nothing is measured below the usual such limit.
    The rate quoted is one a month, or the nearest to it that is measured.
    """
    limits = [find.far for find in finds if find.far_is_limit and find.far]
    floor = float(np.quantile(limits, 0.9, method="higher")) if limits else 0.0
    measured = [far for far in THRESHOLDS if floor <= far <= max_far] or [floor or max_far]
    return min(measured, key=lambda far: abs(math.log(far / ONE_A_MONTH))), [*measured]
