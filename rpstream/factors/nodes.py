"""Sample a group of templates at a few hundred frequencies.

Templates with similar time-frequency tracks, divided by a carrier that follows the middle of those tracks,
vary slowly with frequency.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import CubicSpline

from rpstream.noise.psd import Psd

NODE_SPACING = 0.02
"""The largest step between nodes, as a fraction of the frequency."""

PHASE_STEP = 0.8
"""The most radians by which a template and the carrier part between two nodes."""


def amplitude(frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    """The carrier's: an inspiral's slope, at a size that keeps the quotients within float32."""
    return 1e-22 * (frequencies / 100) ** (-7 / 6)


def phasors(angles: NDArray[np.float32]) -> NDArray[np.complex64]:
    """exp(i angles), ten times as fast."""
    values = np.empty(angles.shape, np.complex64)
    values.real, values.imag = np.cos(angles), np.sin(angles)
    return values


@dataclass(frozen=True)
class Tracks:
    """The earliest and latest time, from the merger, at which a group's templates pass each frequency."""

    frequencies: NDArray[np.float64]
    earliest: NDArray[np.float64]
    latest: NDArray[np.float64]

    def carrier(self, frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        return amplitude(frequencies) * np.exp(-2j * np.pi * self.cycles(frequencies))

    def cycles(self, frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        """The integral of the middle track over frequency."""
        return self._cycles(np.log(frequencies))

    def middle(self, frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        """The carrier's own track."""
        return self._cycles(np.log(frequencies), 1) / frequencies

    def start(self, frequency: float) -> float:
        """Seconds before the merger at which the first template reaches `frequency`."""
        return max(0.0, -float(np.interp(frequency, self.frequencies, self.earliest)))

    def lead(self, frequency: float) -> float:
        """Seconds before the merger by which every template has passed `frequency`.

        It is a whole number of cycles at the frequency where the carrier's phase is zero, so `delayed` keeps phases.
        """
        seconds = max(0.0, -float(np.interp(frequency, self.frequencies, self.latest)))
        return float(np.floor(seconds * self.frequencies[0]) / self.frequencies[0])

    def delayed(self, seconds: float) -> "Tracks":
        return Tracks(self.frequencies, self.earliest + seconds, self.latest + seconds) if seconds else self

    def nodes(self, f_min: float, f_max: float, refinement: float = 1) -> NDArray[np.float64]:
        grid = np.geomspace(f_min, f_max, 400)
        spread = np.interp(grid, self.frequencies, self.latest - self.earliest)
        density = np.hypot(np.pi * spread / PHASE_STEP, 1 / (NODE_SPACING * grid))
        count = np.concatenate([[0], np.cumsum(np.diff(grid) * density[:-1])])
        return np.interp(np.linspace(0, count[-1], max(4, round(refinement * (int(count[-1]) + 4)))), count, grid)

    @cached_property
    def _cycles(self) -> CubicSpline:
        middle = (self.earliest + self.latest) / 2
        return CubicSpline(np.log(self.frequencies), middle * self.frequencies).antiderivative()


def cell_edges(nodes: NDArray[np.float64]) -> NDArray[np.float64]:
    """The bounds of the frequencies that are nearest to each node."""
    return np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])


def subdivided(nodes: NDArray[np.float64], parts: int) -> NDArray[np.float64]:
    """With each step between two nodes cut into so many equal parts."""
    return np.interp(np.arange(parts * (len(nodes) - 1) + 1) / parts, np.arange(len(nodes)), nodes)


def interpolation(nodes: NDArray[np.float64], frequencies: NDArray[np.float64]) -> sparse.csr_array:
    """The (frequency, node) matrix of cubics through the four nearest nodes."""
    first = np.clip(np.searchsorted(nodes, frequencies) - 2, 0, len(nodes) - 4).astype(np.int32)
    columns = first + np.arange(4, dtype=np.int32)[:, None]
    near = nodes.astype(np.float32)[columns]
    offsets = frequencies.astype(np.float32) - near
    weights = np.ones_like(offsets)
    for own in range(4):
        for other in set(range(4)) - {own}:
            weights[own] *= offsets[other] / (near[own] - near[other])
    starts = np.arange(0, weights.size + 1, 4, dtype=np.int32)
    return sparse.csr_array((weights.T.ravel(), columns.T.ravel(), starts), (len(frequencies), len(nodes)))


class NodeWeights:
    """Turns sums over nodes into the matched filter's integrals, with every line of the PSD counted."""

    _STEP = 1 / 8

    def __init__(self, psd: Psd, f_high: float, lags: NDArray[np.float64] | None = None) -> None:
        self.f_high = f_high
        self._edges = np.arange(1, f_high + self._STEP, self._STEP)
        middles = self._edges[1:] - self._STEP / 2
        self._density = 4 * amplitude(middles) ** 2 / psd.at(middles) * self._STEP
        self._sums = np.concatenate([[0], np.cumsum(self._density)])
        turns = np.exp(2j * np.pi * np.outer(middles, [] if lags is None else lags))
        self._lagged_sums = np.cumsum(np.vstack([0 * turns[:1], turns * self._density[:, None]]), axis=0)

    def between(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.maximum(np.diff(np.interp(edges, self._edges, self._sums)), 0)

    def at(self, nodes: NDArray[np.float64]) -> NDArray[np.float64]:
        """σ² of a template is the sum of these times |template / carrier|²."""
        return self.between(cell_edges(nodes))

    def lagged_at(self, nodes: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The (node, lag) weights that give the autocorrelation in the same way."""
        place = np.interp(cell_edges(nodes), self._edges, np.arange(len(self._edges)))
        below = np.minimum(place.astype(int), len(self._edges) - 2)
        low, high = self._lagged_sums[below], self._lagged_sums[below + 1]
        return np.diff(low + (place - below)[:, None] * (high - low), axis=0)
