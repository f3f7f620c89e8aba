"""Integrals over sky position, arrival time, inclination and polarization, by importance sampling.

As in cogwheel (Roulet et al. 2024), arrival times are drawn from the SNR series, and distance and phase come from a
table. A detector k sees F_k h, so (d|h) = Σ conj(F_k) (d|h)_k(t_k) and (h|h) = Σ |F_k|² (h|h)_k.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage
from scipy.stats import qmc

from rpstream.estimates.antennas import Antennas, polarizations
from rpstream.estimates.binning import Binning
from rpstream.estimates.distance import Marginalized
from rpstream.estimates.sky_map import SkyMap, directions
from rpstream.estimates.weights import draw_columns, effective_count, log_sum, relative, resample

_CELLS = 128, 96  # in the cosine of the inclination, and in the polarization angle, whose period here is π/2
_FROM_PRIOR = 0.3  # the share of orientations that do not follow an earlier pass
_TEMPERING = 0.8  # of the first detector's likelihood, from which times are drawn
_TIME_WINDOW = 0.008  # seconds on each side of the aligned peak
_PHASE_STEP = 0.35  # Delays are rounded so that the phase moves by this many of its standard errors.
_FINEST_STEP, _COARSEST_STEP = 4e-6, 2.5e-4  # seconds
_BLOCK = 2**15  # values at a time, which stay in the processor's cache


@dataclass(frozen=True)
class Extrinsics:
    ra: NDArray
    dec: NDArray
    time: NDArray  # of arrival in the first detector
    cos_inclination: NDArray
    polarization: NDArray

    def __getitem__(self, rows: slice | NDArray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


def orientation_shares(earlier: Extrinsics | None, snr: float) -> NDArray:
    """A proposal on _CELLS: the inclinations of detected sources, mixed with those that an earlier pass drew."""
    cosines = (np.arange(_CELLS[0]) + 0.5) / _CELLS[0] * 2 - 1
    # The volume goes as the power 1.5 of this. A flatter one leaves draws for the rare edge-on source.
    shares = np.outer((1 + 6 * cosines**2 + cosines**4) ** 0.7, np.ones(_CELLS[1]))
    shares /= shares.sum()
    if not earlier:
        return shares
    counts, *_ = np.histogram2d(earlier.cos_inclination, earlier.polarization, _CELLS, [(-1, 1), (0, np.pi / 2)])
    widths = np.divide(_CELLS, (2, np.pi / 2)) / snr  # Neither is measured better than to 1 / SNR.
    smooth = ndimage.gaussian_filter(counts, widths, mode=("reflect", "wrap"))
    return _FROM_PRIOR * shares + (1 - _FROM_PRIOR) * smooth / smooth.sum()


class SkyDensity:
    """The posterior density of directions, as a sum over draws that every direction shares, which keeps it smooth.

    A draw is a waveform with an arrival time and an orientation. The waveforms come from their posterior, and
    `log_likelihoods` are theirs, marginalized over all else; an approximation costs only efficiency.
    """

    def __init__(
        self,
        binning: Binning,
        antennas: Antennas,
        ratios: NDArray,
        log_likelihoods: NDArray,
        orientations: NDArray,
        snr: float,
        rng: np.random.Generator,
    ) -> None:
        self._binning, self._antennas = binning, antennas
        self._ratios, self._log_likelihoods = ratios, log_likelihoods
        self._step = np.clip(_PHASE_STEP / (2 * np.pi * binning.rms_frequency * snr), _FINEST_STEP, _COARSEST_STEP)
        self._h_h = dict(zip(binning.summaries, binning.h_h(ratios), strict=True))
        fractions = qmc.Sobol(3, rng=rng).random(len(ratios)).T
        self._cos_inclination, self._polarization, orientation_density = _draw_orientations(orientations, fractions[:2])
        self._polarizations = polarizations(self._cos_inclination, self._polarization).conj().astype(np.complex64)

        window = round(_TIME_WINDOW / self._step)
        first = self._series(antennas.ifos[0], window)
        chances, _ = relative(_TEMPERING / 2 * np.abs(first) ** 2 / self._h_h[antennas.ifos[0]][:, None], axis=1)
        chosen, draws = draw_columns(chances, fractions[2]), np.arange(len(ratios))
        self._times = (chosen - window) * self._step
        time_density = chances[draws, chosen] / chances.sum(axis=1)
        log_weights = -log_likelihoods - np.log(time_density * orientation_density)
        self._log_weights = (log_weights - np.median(log_weights)).astype(np.float32)

        # For each detector, (delay, draw) (d|h) at that delay after the draw's time.
        self._tables = [first[draws, chosen][None]]
        for ifo, longest in zip(antennas.ifos[1:], antennas.longest_delays[1:], strict=True):
            steps = round(longest / self._step)
            windows = sliding_window_view(self._series(ifo, window + steps), 2 * steps + 1, axis=1)
            self._tables.append(np.ascontiguousarray(windows[draws, chosen].T))

    def __call__(self, ra: NDArray, dec: NDArray) -> NDArray:
        """(3, n): the logarithm of the density, and the means of the distance and of its square."""
        parts = []
        for marginalized in self._blocks(ra, dec):
            weights, largest = relative(marginalized.log_likelihood() + self._log_weights, axis=1)
            total = weights.sum(axis=1)
            moments = (np.einsum("pm,pm->p", weights, moment) / total for moment in marginalized.distance_moments())
            parts.append([np.log(total, dtype=float) + largest, *moments])
        return np.concatenate(parts, axis=1)

    def draw(self, sky_map: SkyMap, count: int, rng: np.random.Generator) -> Extrinsics:
        """From the posterior, in random order."""
        pixels = rng.permutation(resample(np.log(sky_map.probabilities), count, rng))
        ra, dec = directions(sky_map.orders[pixels], sky_map.indices[pixels], rng.random((2, count)))
        chosen = draw_columns(self._shares(ra, dec), rng.random(count))
        return Extrinsics(ra, dec, self._times[chosen], self._cos_inclination[chosen], self._polarization[chosen])

    def effective_draws(self, extrinsics: Extrinsics) -> float:
        """How many of the shared draws carry the map, judged at directions that were drawn from it."""
        return effective_count(np.log(self._shares(extrinsics.ra, extrinsics.dec).mean(axis=0)))

    def marginalizer(self, extrinsics: Extrinsics) -> "Marginalizer":
        """`extrinsics` are draws of this density."""
        return Marginalizer(self._binning, self._antennas, extrinsics, self._ratios, self._log_likelihoods)

    def _shares(self, ra: NDArray, dec: NDArray) -> NDArray:
        """(direction, draw) of each direction's density."""
        log_weights = np.concatenate([block.log_likelihood() for block in self._blocks(ra, dec)]) + self._log_weights
        weights, _ = relative(log_weights, axis=1)
        return weights / weights.sum(axis=1, keepdims=True)

    def _series(self, ifo: str, steps: int) -> NDArray:
        """(draw, time) (d|h), for so many steps on each side of time 0."""
        return self._ratios.conj() @ self._binning.d_h_weights(ifo, np.arange(-steps, steps + 1) * self._step).T

    def _blocks(self, ra: NDArray, dec: NDArray) -> Iterator[Marginalized]:
        """(direction, draw), some directions at a time."""
        patterns, delays = self._antennas.towards(ra, dec)
        patterns, rows = patterns.astype(np.float32), np.rint(delays / self._step).astype(np.intp)
        # |F|² is a quadratic form in F₊ and F×, so (h|h) is one product of matrices.
        plus, cross = self._polarizations
        forms = np.array([np.abs(plus) ** 2, np.abs(cross) ** 2, 2 * (plus * cross.conj()).real])
        forms = np.concatenate([forms * self._h_h[ifo] for ifo in self._antennas.ifos])
        squares = np.concatenate([one[:, [0, 1, 0]] * one[:, [0, 1, 1]] for one in patterns], axis=1)
        size, as_real = _BLOCK // len(self._ratios), self._polarizations.view(np.float32)
        for start in range(0, len(ra), size):
            block = slice(start, start + size)
            d_h = sum(
                (pattern[block] @ as_real).view(np.complex64) * table.take(row[block] + len(table) // 2, axis=0)
                for pattern, row, table in zip(patterns, rows, self._tables, strict=True)
            )
            yield Marginalized(np.asarray(d_h), squares[block] @ forms)


class Marginalizer:
    """The likelihood of any waveform, summed over a fixed set of extrinsic parameters e.

    They were drawn from Q(e) ∝ p(e) Σ_j L(j, e) / L(j), for some waveforms j. Hence L(i) ∝ Σ_e L(i, e) p(e) / Q(e).
    """

    def __init__(
        self, binning: Binning, antennas: Antennas, extrinsics: Extrinsics, ratios: NDArray, log_likelihoods: NDArray
    ) -> None:
        self._binning = binning
        patterns, delays = antennas.towards(extrinsics.ra, extrinsics.dec)
        amplitudes = polarizations(extrinsics.cos_inclination, extrinsics.polarization)
        responses = dict(zip(antennas.ifos, np.einsum("knp,pn->kn", patterns, amplitudes), strict=True))
        d_h = sum(
            responses[ifo].astype(np.complex64).conj() * binning.d_h_weights(ifo, extrinsics.time + delay).T
            for ifo, delay in zip(antennas.ifos, delays, strict=True)
        )
        self._d_h = np.asarray(d_h).conj()  # (node, e). Only the modulus of (d|h) is used.
        self._gains = np.array([np.abs(responses[ifo]) ** 2 for ifo in binning.summaries], np.float32)
        log_mixture = log_sum(self._each(ratios).log_likelihood() - log_likelihoods[:, None], axis=0)
        self._log_weights = (np.median(log_mixture) - log_mixture).astype(np.float32)

    def log_likelihoods(self, ratios: NDArray) -> NDArray:
        """Up to a constant."""
        blocks = np.array_split(ratios, len(ratios) * len(self._log_weights) // _BLOCK + 1)
        return np.concatenate([log_sum(self._each(one).log_likelihood() + self._log_weights, axis=1) for one in blocks])

    def draw(self, ratios: NDArray, rng: np.random.Generator) -> tuple[NDArray, Marginalized]:
        """For each waveform, the index of one e from its posterior, and the likelihood there."""
        weights, _ = relative(self._each(ratios).log_likelihood() + self._log_weights, axis=1)
        chosen = draw_columns(weights, rng.random(len(ratios)))
        d_h = np.einsum("in,ni->i", ratios, self._d_h[:, chosen])
        return chosen, Marginalized(d_h, np.sum(self._binning.h_h(ratios) * self._gains[:, chosen], axis=0))

    def _each(self, ratios: NDArray) -> Marginalized:
        return Marginalized(ratios @ self._d_h, self._binning.h_h(ratios).T @ self._gains)


def _draw_orientations(shares: NDArray, fractions: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The cosine of the inclination, the polarization angle and their density, from (2, n) uniform numbers."""
    rows, columns = shares.shape
    down = np.interp(fractions[0], np.append(0, np.cumsum(shares.sum(axis=1))), np.arange(rows + 1))
    row = np.minimum(down.astype(int), rows - 1)
    within = shares[row] / shares[row].sum(axis=1, keepdims=True)
    column, draws = draw_columns(within, fractions[1]), np.arange(len(row))
    across = column + 1 - (np.cumsum(within, axis=1)[draws, column] - fractions[1]) / within[draws, column]
    return 2 * down / rows - 1, np.pi / 2 * across / columns, shares[row, column]
