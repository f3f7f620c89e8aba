"""Every orientation of a binary is a mixture of harmonics: 5 with precession or higher modes, and 33 with both."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.stats import qmc

from rpstream.bank.placement.comb import Comb, unit
from rpstream.bank.sources import isotropic
from rpstream.bank.templates import ORIENTATION, Bank
from rpstream.bank.waveforms import waveforms

_ORIENTATIONS = 1024
_SERVED, _OFFERED = 512, 192  # Of those, how many a binary's templates are chosen for, and from.


@dataclass(frozen=True)
class Harmonics:
    """Of one binary, on a comb."""

    angles: NDArray[np.float64]  # (ORIENTATION, orientation) isotropic
    basis: NDArray[np.complex64]  # (harmonic, frequency) orthonormal, the strongest first
    mixtures: NDArray[np.complex64]  # (orientation, harmonic) Their norms go as the SNR at one distance.

    @classmethod
    def of(cls, binaries: Bank, comb: Comb) -> Iterator["Harmonics"]:
        angles, anchors, table = _table(str(binaries.approximant[0]))
        rows = np.repeat(np.arange(len(binaries)), len(anchors))
        samples = comb.whitened(turned(binaries, rows, np.tile(angles[:, anchors], len(binaries))))
        spread = np.linalg.qr(table, mode="r")
        mixing = table @ np.linalg.inv(spread)
        for own in samples.reshape(len(binaries), len(anchors), -1):
            turn, sizes, basis = np.linalg.svd(spread @ own, full_matrices=False)
            yield cls(angles, basis.astype(np.complex64), mixing @ (turn * sizes / sizes[0]).astype(np.complex64))

    @property
    def shares(self) -> NDArray[np.float32]:
        """Of each harmonic in the SNR², averaged over orientations."""
        return np.mean(np.abs(unit(self.mixtures)) ** 2, axis=0)

    def orientations(self, mismatch: float, rng: np.random.Generator) -> NDArray[np.intp]:
        """A few that match all others to this mean mismatch. Each is the one that then helps most."""
        directions, offered = unit(self.mixtures), rng.choice(_ORIENTATIONS, _OFFERED, replace=False)
        weights = np.linalg.norm(self.mixtures[:_SERVED], axis=1)
        weights /= weights.sum()
        matches = np.abs(directions[offered].conj() @ directions[:_SERVED].T)
        chosen: list[np.intp] = []
        best = np.zeros(_SERVED, np.float32)
        while best @ weights < 1 - mismatch and len(chosen) < _OFFERED // 2:
            chosen.append((np.maximum(matches, best) @ weights).argmax())
            best = np.maximum(best, matches[chosen[-1]])
        return offered[np.unique(chosen)]

    def sampled(self, orientations: NDArray[np.intp]) -> NDArray[np.complex64]:
        return unit(self.mixtures[orientations]) @ self.basis


def turned(binaries: Bank, rows: NDArray[np.intp], angles: NDArray[np.float64]) -> Bank:
    """These rows, with these (ORIENTATION, row) angles."""
    return binaries[rows].with_columns(**dict(zip(ORIENTATION, angles, strict=True)))


@cache
def _table(model: str) -> tuple[NDArray[np.float64], NDArray[np.intp], NDArray[np.complex64]]:
    """Isotropic angles, a few of them as anchors, and the mixture of those that makes each, for any binary."""
    angles = isotropic(qmc.Sobol(3, seed=0).random(_ORIENTATIONS).T)
    in_plane = {"spin1x": 0.6, "spin1y": 0.3} if "XP" in model else {}
    binary, frequencies = Bank.of(30, 6, 0.2, 0, 20, model, None, **in_plane), np.geomspace(20, 400, 80)
    rows = turned(binary, np.zeros(_ORIENTATIONS, int), angles)
    samples = np.array([one(frequencies) for one in waveforms(rows)]) * 1e20 * frequencies ** (7 / 6)
    triangle, order = linalg.qr(samples.T, mode="r", pivoting=True)
    anchors = order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-6 * abs(triangle[0, 0]))]
    return angles, anchors, (samples @ np.linalg.pinv(samples[anchors])).astype(np.complex64)
