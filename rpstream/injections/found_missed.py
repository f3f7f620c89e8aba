"""Which injections a replay found, and how far it sees."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from rpstream.factors.model import Factors
from rpstream.injections.signals import Chirp, Merger
from rpstream.messages import Injection, Message, Sensitivity, merger_ns, timed
from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd
from rpstream.times import NS_PER_SECOND

_WINDOW = 0.25  # Seconds. A merger that is predicted is allowed a tenth of its lead more.


def sensitive_distance(distances: ArrayLike, found: ArrayLike) -> float | None:
    """The radius of a sphere with the volume in which injections are found, however they are spread in distance.

    Each distance stands for the shell that reaches halfway to its neighbours.

    >>> sensitive_distance([100, 200, 300], [True, True, False])
    250.0
    """
    radii, shells = np.unique(distances, return_inverse=True)
    if len(radii) < 2:
        return None
    efficiency = np.bincount(shells, np.asarray(found, float)) / np.bincount(shells)
    edges = np.concatenate([[0], (radii[1:] + radii[:-1]) / 2, radii[-1:]])
    return float(np.cbrt(efficiency @ np.diff(edges**3)))


class _Find(NamedTuple):
    snr: float
    time_ns: int
    window_ns: int
    far: float | None


class FoundMissed:
    """Watches a replay's messages. An injection is found by a message of type `finder` near its time."""

    def __init__(self, signals: Sequence[Chirp | Merger], factors: Factors, finder: str) -> None:
        self._signals = sorted(signals, key=lambda signal: signal.time_ns)
        self._times = [signal.time_ns for signal in self._signals]
        self._factors, self._finder = factors, finder
        self._psds: dict[str, tuple[Psd, float]] = {}
        self._optimal: list[dict[str, float]] = [{} for _ in signals]  # SNR², in the detectors that searched it
        self._finds: list[_Find] = []

    def add(self, message: Message) -> None:
        if message["type"] == "psd":
            f_high = min(message["f_high"], self._factors.recipe.f_high)
            self._psds[message["ifo"]] = Psd(message["frequencies"], message["values"]), f_high
        elif message["type"] == "triggers":
            for start_ns, stop_ns in message["searched"]:
                for number in self._between(start_ns, stop_ns):
                    self._optimal[number][message["ifo"]] = self._snr_squared(self._signals[number], message["ifo"])
        elif (message["type"] == "event" or message["type"] == "candidate") and message["type"] == self._finder:
            time_ns, window_ns = merger_ns(message), round((_WINDOW + message["lead"] / 10) * NS_PER_SECOND)
            if self._between(time_ns - window_ns, time_ns + window_ns):
                far = message["far"] if message["type"] == "candidate" else None
                self._finds.append(_Find(message["snr"], time_ns, window_ns, far))

    def results(self) -> Iterator[Injection | Sensitivity]:
        """A message for each injection, and then one that sums them up."""
        counted: list[Injection] = []
        loudest = {self._source_of(find): find for find in sorted(self._finds, key=lambda find: find.snr)}
        for number, (signal, optimal) in enumerate(zip(self._signals, self._optimal, strict=True)):
            best = loudest.get(number)
            message: Injection = {
                "type": "injection",
                **timed(signal.time_ns),
                "mass1": signal.mass1,
                "mass2": signal.mass2,
                "distance": signal.distance if isinstance(signal, Merger) else None,
                "optimal_snr": sum(optimal.values()) ** 0.5 if optimal else None,
                "found": bool(best),
                "searched": bool(optimal or best),
                "recovered_snr": best.snr if best else None,
                "far": best.far if best else None,
            }
            counted += [message] if message["searched"] else []
            yield message
        placed = np.array([(one["distance"], one["found"]) for one in counted if one["distance"]]).reshape(-1, 2)
        found = sum(1 for one in counted if one["found"])
        if self._signals:
            yield {
                "type": "sensitivity",
                "found": found,
                "missed": len(counted) - found,
                "not_searched": len(self._signals) - len(counted),
                "sensitive_distance": sensitive_distance(*placed.T),
            }

    def _source_of(self, find: _Find) -> int:
        """The one injection that explains it best, by time and by SNR."""

        def misfit(number: int) -> float:
            late = 8 * (find.time_ns - self._times[number]) / find.window_ns
            return late**2 + ((find.snr - sum(self._optimal[number].values()) ** 0.5) / (1 + find.snr / 5)) ** 2

        return min(self._between(find.time_ns - find.window_ns, find.time_ns + find.window_ns), key=misfit)

    def _between(self, start_ns: int, stop_ns: int) -> range:
        return range(bisect_left(self._times, start_ns), bisect_left(self._times, stop_ns))

    def _snr_squared(self, signal: Chirp | Merger, ifo: str) -> float:
        (psd, f_high), strain = self._psds[ifo], signal.strain(ifo, RATE)
        frequencies = fft.rfftfreq(len(strain), 1 / RATE)
        band = (frequencies >= self._factors.f_low) & (frequencies <= f_high)
        return float(4 * np.sum(np.abs(fft.rfft(strain)[band]) ** 2 / psd.at(frequencies[band])) / RATE / len(strain))
