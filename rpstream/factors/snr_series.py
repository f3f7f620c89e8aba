"""Any template's SNR series, however low, from whitened strain and that template's row of QB."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.factors.model import Factors
from rpstream.factors.nodes import amplitude, interpolation, phasors, subdivided
from rpstream.factors.tiling import TAIL, history_length, round_up
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.noise.whitening import FILTER_LENGTH, WhiteningFilter
from rpstream.times import NS_PER_SECOND

_RINGING = FILTER_LENGTH // RATE  # Seconds for which a whitened template goes on after its merger.
_POINTS = 24  # for each node
_LONG = 16  # Seconds. A longer template has next to nothing after its cut, which is then not made.


@dataclass(frozen=True)
class Series:
    start: int  # in samples at RATE
    values: NDArray[np.complex64]  # at RATE; each quadrature has unit variance in noise
    has_data: NDArray[np.bool_]  # False in a gap or a gate
    sigmasq: float

    @property
    def times_ns(self) -> NDArray[np.int64]:
        return to_ns(self.start) + np.arange(len(self.values)) * NS_PER_SECOND // RATE

    def with_sigmasq(self, sigmasq: float) -> "Series":
        """A trigger's sigmasq holds the gain with which its chain keeps the SNR at unit variance."""
        return Series(self.start, self.values * np.float32(np.sqrt(sigmasq / self.sigmasq)), self.has_data, sigmasq)


def history_of(factors: Factors) -> int:
    """The samples before a time that any template's SNR at that time depends on."""
    return round(max(history_length(group.tracks, group.nodes[0]) for group in factors.groups) * RATE)


def snr_series(factors: Factors, row: int, record: WhitenedRecord, start: int, stop: int) -> Series | None:
    """z(t) = √2 Σ_τ d(t + τ) h*(τ),  for whitened data d and the analytic, whitened template h of unit norm.

    The times t, in samples from `start` to `stop`, are those at which the template ends. None until a PSD has come.
    """
    if not record.whitening or record.stop is None:
        return None
    group, _ = factors.place_of(row)
    length = history_length(group.tracks.delayed(group.lead(factors.recipe)), group.nodes[0])
    seconds = round_up(length + (stop - start) / RATE + _RINGING + 1)
    template = _whitened_template(factors, row, record.whitening, seconds, is_cut=length < _LONG)
    norm = float(np.linalg.norm(template)) / np.sqrt(seconds * RATE)

    first = stop + (_RINGING - seconds) * RATE
    samples, kept = record.samples(first, first + seconds * RATE), slice(start - first, stop - first)
    product = np.zeros(seconds * RATE, np.complex64)
    product[: len(template)] = fft.rfft(samples)[: len(template)] * template.conj()
    values = fft.ifft(product, overwrite_x=True)[kept] * np.float32(np.sqrt(2) / norm)
    return Series(start, values, samples[kept] != 0, 4 * RATE * norm**2)


def _whitened_template(
    factors: Factors, row: int, whitening: WhiteningFilter, seconds: int, is_cut: bool
) -> NDArray[np.complex64]:
    """The positive frequencies of a template at 1 Mpc that ends at sample 0, as the chain filters with it."""
    group, member = factors.place_of(row)
    f_min, f_max = group.nodes[0], min(group.nodes[-1], whitening.conditioning.f_high)
    first, stop = round(f_min * seconds), round(f_max * seconds) + 1
    frequencies = np.arange(first, stop) / seconds
    # Lines between so many points are far quicker than cubics at every frequency, and an event waits for this.
    points = subdivided(group.nodes, _POINTS)
    points[[0, -1]] = min(points[0], frequencies[0]), max(points[-1], frequencies[-1])
    at_nodes = group.sigmas[member] * group.coefficients[member] @ group.surrogates
    quotients = np.interp(frequencies, points, interpolation(group.nodes, points) @ at_nodes).astype(np.complex64)
    cycles = np.interp(frequencies, points, group.tracks.delayed(group.lead(factors.recipe)).cycles(points))

    spectrum = np.zeros(seconds * RATE // 2, np.complex64)
    spectrum[first:stop] = quotients * phasors((2 * np.pi * (np.rint(cycles) - cycles)).astype(np.float32))
    spectrum[first:stop] *= _carrier_response(whitening, seconds)[first:stop]
    if not is_cut:
        return spectrum
    series = fft.ifft(spectrum, seconds * RATE // 2)  # at half of RATE
    series[round(TAIL * RATE / 2) : (_RINGING + 1) * RATE // 2] = 0
    return fft.fft(series, overwrite_x=True)


@lru_cache(16)
def _carrier_response(whitening: WhiteningFilter, seconds: int) -> NDArray[np.complex64]:
    frequencies = np.maximum(np.arange(seconds * RATE // 2), 1) / seconds
    return (whitening.response(seconds, RATE // 2) * amplitude(frequencies)).astype(np.complex64)
