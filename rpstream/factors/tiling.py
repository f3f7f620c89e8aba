"""Cut the rows of B into time-frequency tiles, for one whitening filter and one stride.

A row is split by overlapping windows that sum to one. Each piece is transformed with room for a stride of lags,
and only the blocks of bins that hold the group's energy are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from rpstream.factors.nodes import Tracks, amplitude, interpolation, phasors
from rpstream.kernels.correlation import BLOCK, Tiles
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE
from rpstream.noise.whitening import FILTER_LENGTH, WhiteningFilter

WINDOW, HOP = 1.0, 0.5
"""Seconds: the length of a window, and the step between two."""

TAIL = 0.125
"""Seconds of a whitened template that are kept after its merger."""

DROPPED_ENERGY = 1e-4

_LEAD = 2.0  # Seconds kept before a template starts, as its sharp lower band edge rings.
_SLOW_RATES = (32, 64, 128)


@dataclass(frozen=True)
class RowTiles:
    """The kept blocks of one group, by rising lag and then frequency."""

    lags: NDArray[np.int32]  # (block,)
    bins: NDArray[np.int32]  # (block,) the first bin, over BLOCK
    values: NDArray[np.complex64]  # (block, BLOCK, row)


def history_length(tracks: Tracks, f_min: float) -> float:
    """Seconds of data that a group's tiles can reach back over."""
    return float(np.ceil(tracks.start(f_min) + _LEAD + TAIL))


class Tiler:
    """For rows whose correlations are sampled at `rate`. The share `dropped` of their energy is left out."""

    def __init__(
        self, whitening: WhiteningFilter, stride: float, rate: int = SNR_RATE, dropped: float = DROPPED_ENERGY
    ) -> None:
        self._whitening, self._rate, self._dropped = whitening, rate, dropped
        self._span = WINDOW + stride
        self._responses: dict[tuple[int, int], NDArray[np.complex64]] = {}

    def cut(
        self, rows: NDArray[np.complex64], nodes: NDArray[np.float64], tracks: Tracks, importance: NDArray
    ) -> RowTiles:
        """Tile the (row, node) `rows`. `importance` is each row's share of the templates' energy."""
        regions = self._regions(np.ascontiguousarray(rows.T), nodes, tracks)
        blocks = [region.reshape(len(region), -1, BLOCK, len(rows)) for region in regions]
        weights = np.tile(np.repeat(importance.astype(np.float32), 2), BLOCK)
        energies = [np.square(part.view(np.float32)).reshape(*part.shape[:2], -1) @ weights for part in blocks]
        ranked = np.sort(np.concatenate([energy.ravel() for energy in energies]))
        dropped = np.cumsum(ranked, dtype=float)
        least = ranked[np.searchsorted(dropped, self._dropped * dropped[-1])]
        places = [np.argwhere(energy >= least) for energy in energies]
        values = np.concatenate([part[tuple(place.T)] for part, place in zip(blocks, places, strict=True)])
        first_lags = np.cumsum([0] + [len(region) for region in regions[:-1]])
        kept = np.concatenate([place + np.array([first, 0]) for place, first in zip(places, first_lags, strict=True)])
        return RowTiles(kept[:, 0].astype(np.int32), kept[:, 1].astype(np.int32), values)

    def in_bytes(self, cut: RowTiles, scale: float) -> Tiles:
        """For the loops. A row of norm 1 / `scale` then gives each quadrature of its correlation unit variance."""
        order, rank = np.argsort(cut.bins, kind="stable"), cut.values.shape[2]
        parts = cut.values.view(np.float32).reshape(len(order), -1)[order]
        units = np.maximum(np.abs(parts).max(axis=1) / 127, np.finfo(np.float32).tiny)
        values = np.rint(parts / units[:, None]).astype(np.int8).reshape(*cut.values.shape, 2)
        return Tiles(
            ranks=np.array([rank], np.int32),
            block_counts=np.array([len(order)], np.int32),
            scales=units * np.float32(scale * np.sqrt(2 * RATE) / self._span),
            block_lags=cut.lags[order],
            block_bins=cut.bins[order],
            values=values.transpose(2, 0, 3, 1).ravel(),
        )

    def whole(
        self, rows: NDArray[np.complex64], nodes: NDArray[np.float64], tracks: Tracks, length: float
    ) -> NDArray[np.complex64]:
        """The last `length` seconds of the whitened rows, not tiled, as (row, sample) at RATE."""
        return self._series(np.ascontiguousarray(rows.T), nodes, tracks, RATE, length, 0, 0).T

    def lagged_grams(
        self, rows: NDArray[np.complex64], nodes: NDArray[np.float64], tracks: Tracks, lags: NDArray[np.float64]
    ) -> NDArray[np.complex64]:
        """The (lag, row, row) inner products of short, whitened rows as they are cut, for lags of up to 1/20 s."""
        length, rate = history_length(tracks, nodes[0]), _fastest_rate(nodes)
        series = self._series(np.ascontiguousarray(rows.T), nodes, tracks, rate, length, 0, 0)
        padded = round(length) + 1
        # So short a lag turns all the bins within a hertz alike.
        spectra = fft.fft(series, padded * rate, axis=0, overwrite_x=True).reshape(rate, padded, len(rows))
        by_hertz = spectra.transpose(0, 2, 1) @ spectra.conj()
        turns = np.exp(2j * np.pi * np.outer(lags, np.arange(rate) + (1 - 1 / padded) / 2)).astype(np.complex64)
        return np.tensordot(turns, by_hertz, 1)

    def gram(self, tiles: RowTiles) -> NDArray[np.complex128]:
        """The inner products of the rows that the kept tiles add up to.

        Only adjacent windows overlap, so only they have cross terms.
        """
        keys = tiles.lags.astype(np.int64) << 32 | tiles.bins
        _, later, earlier = np.intersect1d(keys + (1 << 32), keys, assume_unique=True, return_indices=True)
        bins = tiles.bins[later, None] * BLOCK + np.arange(BLOCK)
        shift = np.exp(2j * np.pi * bins * HOP / self._span).astype(np.complex64)
        rank = tiles.values.shape[2]
        flat = tiles.values.reshape(-1, rank)
        shifted = (tiles.values[earlier] * shift[:, :, None]).reshape(-1, rank)
        cross = shifted.T @ tiles.values[later].reshape(-1, rank).conj()
        return (flat.T @ flat.conj() + cross + cross.conj().T).astype(complex) / self._span

    def _regions(self, rows: NDArray[np.complex64], nodes: NDArray[np.float64], tracks: Tracks) -> list[NDArray]:
        """Short-time spectra as (lag, bin, row) rectangles, by rising lag and falling bandwidth."""
        regions: list[NDArray[np.complex64]] = []
        for rate, f_min, rising, falling in _bands(nodes, tracks, min(self._rate, _fastest_rate(nodes))):
            series = self._series(rows, nodes, tracks, rate, history_length(tracks, f_min), rising, falling)
            spectra = self._short_time_spectra(series, rate)
            for region in regions:
                region[:, : spectra.shape[1]] += spectra[: len(region)]
                spectra = spectra[len(region) :]
            if len(spectra):
                regions.append(spectra)
        return regions

    def _series(
        self,
        rows: NDArray[np.complex64],
        nodes: NDArray[np.float64],
        tracks: Tracks,
        rate: int,
        length: float,
        rising: int,
        falling: int,
    ) -> NDArray[np.complex64]:
        """One band of the whitened rows, as (sample, row), over the `length` seconds up to their cut."""
        duration = round_up(length + FILTER_LENGTH / RATE)
        f_max = min(nodes[-1], self._whitening.conditioning.f_high)
        first = max(1, round(max(nodes[0], 0.75 * rising) * duration))
        stop = min(round(f_max * duration) + 1, rate * duration)
        frequencies = np.arange(first, stop) / duration
        inside = np.diff(np.clip((np.arange(first, stop + 1) - 0.5) / duration, nodes[0], f_max)) * duration
        taper = inside * _below(frequencies, falling) * (1 - _below(frequencies, rising) if rising else 1)
        turns = (2 * np.pi * (tracks.cycles(frequencies) % 1)).astype(np.float32)
        factor = phasors(-turns) * taper.astype(np.float32)
        factor *= self._response(duration, min(rate, SNR_RATE))[first:stop]
        spectrum = np.zeros((rate * duration, rows.shape[1]), np.complex64)
        interpolated = (interpolation(nodes, frequencies) @ rows.view(np.float32)).view(np.complex64)
        np.multiply(interpolated, factor[:, None], out=spectrum[first:stop])
        return fft.ifft(spectrum, axis=0, norm="forward", overwrite_x=True)[-round(length * rate) :]

    def _response(self, duration: int, rate: int) -> NDArray[np.complex64]:
        """Whitens the carrier's amplitude, and moves the cut to the end of `duration`."""
        if (duration, rate) not in self._responses:
            frequencies = np.maximum(np.arange(duration * rate), 1) / duration
            shape = amplitude(frequencies) * np.exp(2j * np.pi * frequencies * TAIL) / duration
            response = self._whitening.response(duration, rate) * shape
            self._responses[duration, rate] = response.astype(np.complex64)
        return self._responses[duration, rate]

    def _short_time_spectra(self, series: NDArray[np.complex64], rate: int) -> NDArray[np.complex64]:
        width, hop = round(WINDOW * rate), round(HOP * rate)
        pieces = sliding_window_view(series, width, axis=0)[::-hop].transpose(0, 2, 1)
        window = (np.sin(np.pi * np.arange(width) / width) ** 2 / rate).astype(np.float32)
        padded = np.zeros((len(pieces), round(self._span * rate), series.shape[1]), np.complex64)
        np.multiply(pieces, window[:, None], out=padded[:, :width])
        padded[0, hop:width] = pieces[0, hop:] / rate
        return fft.fft(padded, axis=1, overwrite_x=True)


def _bands(nodes: NDArray[np.float64], tracks: Tracks, fastest: int) -> Iterator[tuple[int, float, int, int]]:
    """Yield the sample rate, lowest frequency, and lower and upper crossover of each band, from the top.

    A long template spends most of its time at low frequencies, where a low sample rate will do.
    """
    # A crossover rings, and the two bands' ringing cancels only if it is over before the cut.
    slow = [
        rate
        for rate in _SLOW_RATES
        if nodes[0] < 0.7 * rate < rate < nodes[-1] and np.interp(rate, tracks.frequencies, tracks.latest) < -24 / rate
    ]
    for rising, rate in reversed(list(zip([0, *slow], [*slow, fastest], strict=True))):
        yield rate, max(nodes[0], 0.75 * rising), rising, rate if rate in slow else 0


def _fastest_rate(nodes: NDArray[np.float64]) -> int:
    return min(SNR_RATE, 2 ** int(np.ceil(np.log2(2.5 * nodes[-1]))))


def _below(frequencies: NDArray[np.float64], rate: int) -> NDArray[np.float64]:
    """One well below a sample rate, falling smoothly to zero with room to spare; one if there is none."""
    if not rate:
        return np.ones(len(frequencies))
    ramp = np.clip((0.875 * rate - frequencies) / (0.125 * rate), 0, 1)
    return ramp**2 * (3 - 2 * ramp)


def round_up(seconds: float) -> int:
    """To one of few durations, so that the filter's responses are shared among groups."""
    unit = max(1, 2 ** int(np.log2(seconds)) // 4)
    return unit * int(np.ceil(seconds / unit))
