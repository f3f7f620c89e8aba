"""Two fast ways to tell how well nearby binaries match: PyCBC's metric, and their waveforms."""

from collections.abc import Callable
from typing import Protocol

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from rpstream.bank.space import F_HIGH
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank
from rpstream.noise.psd import Psd

PSD_STEP = 0.05
"""Hz. Fine enough to weigh the lines of a measured spectrum."""

NODE_RATIO = 1.04
"""Between the frequencies at which waveforms are compared. Several fall within the width of a ringdown."""

LARGEST_RESCALING = 0.02
"""In the logarithm of total mass. A waveform is still right to a hundredth of a radian."""

Chart = Callable[[NDArray], NDArray]
"""Turns features into coordinates in which squared distance is roughly mismatch."""


class Matcher(Protocol):
    def features(self, binaries: Bank) -> NDArray:
        """All that the other methods need to know of each binary, along the first axis."""

    def chart(self, sample: NDArray) -> Chart:
        """Fit coordinates to the binaries around those whose features are `sample`."""

    def match(self, first: NDArray, second: NDArray) -> NDArray:
        """The match of each pair of features, maximized over time and phase."""


class MetricMatcher:
    """Matches from the TaylorF2 metric, which holds only where the merger lies above the sensitive band."""

    def __init__(self, psd: Psd, f_low: float) -> None:
        from pycbc import tmpltbank  # Takes seconds, and black holes do not need it.
        from pycbc.types import FrequencySeries

        metric = tmpltbank.metricParameters("threePointFivePN", f_low, F_HIGH, PSD_STEP)
        metric.psd = FrequencySeries(psd.at(np.arange(0, F_HIGH + 1, PSD_STEP)), delta_f=PSD_STEP)
        self._metric, self._coordinates = tmpltbank.determine_eigen_directions(metric), tmpltbank.get_conv_params

    def features(self, binaries: Bank) -> NDArray:
        parameters = binaries.mass1, binaries.mass2, binaries.spin1z, binaries.spin2z
        return np.transpose(self._coordinates(*parameters, self._metric, F_HIGH))

    def chart(self, sample: NDArray) -> Chart:
        axes = _principal_axes(sample)
        return lambda features: features @ axes

    def match(self, first: NDArray, second: NDArray) -> NDArray:
        return 1 - np.sum((first - second) ** 2, axis=1)


class WaveformMatcher:
    """Matches from the search's own waveforms, at a hundred or so frequencies.

    So few are enough because the ratio of two waveforms that match well varies slowly. A binary's features
    are its whitened amplitude, of unit norm, and its unwrapped phase: shape (2, nodes).
    """

    def __init__(self, psd: Psd, f_low: float) -> None:
        count = max(32, int(np.log(F_HIGH / f_low) / np.log(NODE_RATIO)))
        edges = np.geomspace(f_low, F_HIGH, count + 1)
        self._f_low = f_low
        self._nodes = np.sqrt(edges[:-1] * edges[1:])
        fine = np.linspace(edges[:-1], edges[1:], int(np.ceil(np.diff(edges).max() / PSD_STEP)) + 1)
        self._whitening = np.sqrt(np.trapezoid(1 / psd.at(fine), fine, axis=0))
        # A twin just above each node gives the slope of the phase, which counts the turns between nodes.
        self._twin_step = self._nodes * 1e-6
        self._frequencies = lal.CreateREAL8Vector(2 * count)
        self._frequencies.data = np.column_stack([self._nodes, self._nodes + self._twin_step]).ravel()

    def features(self, binaries: Bank) -> NDArray:
        """Neighbouring rows that differ only by a little total mass share one waveform, as it depends on M f alone."""
        log_mass = np.log(binaries.mass1 + binaries.mass2)
        shapes = np.array(
            [binaries.mass_ratio, binaries.spin1z, binaries.spin2z, binaries.mass1 > HEAVIEST_NEUTRON_STAR]
        )
        is_new = np.abs(np.diff(shapes, prepend=np.inf)).max(axis=0) > 1e-12
        is_new |= np.abs(log_mass - log_mass[is_new][np.cumsum(is_new) - 1]) > 1.001 * LARGEST_RESCALING
        features = np.empty((len(binaries), 2, len(self._nodes)), np.float32)
        for start in range(0, len(binaries), 512):
            rows = slice(start, start + 512)
            is_new[start] = True
            made, original = start + np.flatnonzero(is_new[rows]), np.cumsum(is_new[rows]) - 1
            features[rows, 0], features[rows, 1] = self._rescaled(
                self._waveforms(binaries[made]), original, (log_mass[rows] - log_mass[made][original])[:, None]
            )
        return features

    def _rescaled(self, waveforms: NDArray, rows: NDArray, log_scale: NDArray) -> tuple[NDArray, NDArray]:
        """The amplitude and phase of `waveforms[rows]` for other masses, by a Taylor series in x = f^(-5/3).

        In x the phase of an inspiral is nearly a straight line, so its slope also counts the turns between nodes.
        """
        at_nodes, at_twins, x = waveforms[:, ::2], waveforms[:, 1::2], self._nodes ** (-5 / 3)
        slope = np.angle(at_twins * at_nodes.conj()) / self._twin_step * (-0.6 * self._nodes / x)
        steps = np.angle(at_nodes[:, 1:] * at_nodes[:, :-1].conj())
        steps += 2 * np.pi * np.round(((slope[:, 1:] + slope[:, :-1]) / 2 * np.diff(x) - steps) / (2 * np.pi))
        phase, bend = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1), np.gradient(slope, x, axis=1, edge_order=2)
        shift = x * np.expm1(-5 / 3 * log_scale)
        size = np.abs(at_nodes)
        amplitude = np.maximum(size[rows] + np.gradient(size, x, axis=1)[rows] * shift, 0) * self._whitening
        amplitude /= np.linalg.norm(amplitude, axis=1, keepdims=True)
        return amplitude, phase[rows] + shift * (slope[rows] + bend[rows] * shift / 2)

    def chart(self, sample: NDArray) -> Chart:
        weight = sample[:, 0].mean(axis=0, dtype=float)
        weight /= np.linalg.norm(weight)
        shifts, _ = np.linalg.qr(np.column_stack([weight, weight * self._nodes]))
        without_shifts = weight[:, None] * (np.eye(len(weight)) - shifts @ shifts.T)

        flatten = block_diag(np.eye(len(weight)), without_shifts) / np.sqrt(2)
        axes = flatten @ _principal_axes(sample.reshape(len(sample), -1) @ flatten)
        return lambda features: features.reshape(len(features), len(axes)) @ axes

    def match(self, first: NDArray, second: NDArray) -> NDArray:
        """Any error in the time shift lowers the result, so it can cost templates but not coverage."""
        weight = first[:, 0] * second[:, 0]
        total = weight.sum(axis=1)
        nodes = self._nodes.astype(np.float32)
        offset = nodes - (weight @ nodes / total)[:, None]
        lever = weight * offset
        lever /= np.vecdot(lever, offset)[:, None] + np.finfo(np.float32).tiny

        phase = first[:, 1] - second[:, 1]
        phase -= (np.vecdot(weight, phase) / total)[:, None]
        phase -= np.vecdot(lever, phase)[:, None] * offset
        # Least squares heeds the faint ends of the band too much, where the phases may part by radians.
        phase -= np.vecdot(lever, np.sin(phase))[:, None] * offset
        return np.hypot(np.vecdot(weight, np.cos(phase)), np.vecdot(weight, np.sin(phase)))

    def _waveforms(self, binaries: Bank) -> NDArray[np.complex128]:
        names = binaries.resolved(self._f_low).approximant
        models = {name: lalsimulation.GetApproximantFromString(str(name)) for name in set(names)}
        masses = binaries.mass1 * lal.MSUN_SI, binaries.mass2 * lal.MSUN_SI
        waveforms = np.empty((len(binaries), self._frequencies.length), complex)
        rows = zip(waveforms, *masses, binaries.spin1z, binaries.spin2z, names, strict=True)
        for row, mass1, mass2, spin1, spin2, name in rows:
            plus, _ = lalsimulation.SimInspiralChooseFDWaveformSequence(
                0, mass1, mass2, 0, 0, spin1, 0, 0, spin2,
                self._f_low, 1e6 * lal.PC_SI, 0, None, models[name], self._frequencies,
            )  # fmt: skip
            row[:] = plus.data.data
        return waveforms


def _principal_axes(points: NDArray, count: int = 5) -> NDArray[np.float64]:
    """The directions of widest spread, as columns. A k-d tree is fast only along a few such axes."""
    return np.linalg.svd(points - points.mean(axis=0), full_matrices=False).Vh[:count].T
