"""Cut a group's band into pieces, so that one of its templates can be filtered by itself in a few microseconds.

A piece that lasts T seconds has bins 1/T apart, and serves the frequencies that are passed less than T before the
merger. Smooth crossovers join the pieces. A light template then needs some 5,000 bins in place of 250,000.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.waveforms import LONG_FROM, LONG_SECONDS
from rpstream.factors.model import Group
from rpstream.factors.nodes import amplitude
from rpstream.factors.tiling import history_length
from rpstream.kernels.confirmation import FRACTION_UNIT, LARGEST_WORD, NODE_BLOCK, NODE_UNIT, PiecewiseGroups
from rpstream.noise.conditioning import RATE
from rpstream.noise.whitening import WhiteningFilter

_SPARE = 0.27  # Seconds from a stride's start back to the earliest SNR that a peak in it needs.
_FRESH = 8  # Pieces up to so many times the shortest are transformed in every stride, ...
_RENEWALS, _LONGEST_HOP = 8, 16  # ... and the others so many times in their duration, or every so many seconds.
_RINGING = 2.0  # Seconds for which a line in the noise makes a whitened template linger.
_CROSSOVER_BINS = 24  # of the shorter piece
_CROSSOVER_RINGING = 1.5  # in units of one over its width


@dataclass(frozen=True)
class PieceLayout:
    durations: NDArray[np.int64]  # (piece,) seconds, the longest first
    bin_counts: NDArray[np.int64]  # (piece,) up to the last that any group uses
    reach: float  # seconds of data that any group needs


@dataclass(frozen=True)
class PieceFilters:
    """What turns the spectra of whitened data into `PieceSpectra`, for the pieces from the longest to one second."""

    bin_counts: NDArray[np.int32]  # (piece,) none for one that is too short for the stride
    hops: NDArray[np.int32]  # (piece,) Its data end at a multiple of so many samples.
    lengths: NDArray[np.int32]  # (piece,) the samples of data that it takes
    responses: NDArray[np.complex64]  # (bin,)
    power: NDArray[np.float32]  # (bin,)


def shortest_piece(stride: float) -> int:
    return 2 ** math.ceil(math.log2(stride + 1))


def hop(duration: int, stride: float) -> float:
    """Seconds between two transforms of a piece."""
    return stride if duration <= _FRESH * shortest_piece(stride) else min(duration / _RENEWALS, _LONGEST_HOP)


def longest_piece(group: Group, stride: float) -> int:
    needed = history_length(group.tracks, group.nodes[0]) + stride + _SPARE
    return max(shortest_piece(stride), 2 ** math.ceil(math.log2(needed)))


def can_be_cut(group: Group, stride: float) -> bool:
    """Whether its templates are long, and its tracks so close that no piece needs data newer than its transform."""
    tracks = group.tracks
    if -np.interp(LONG_FROM, tracks.frequencies, tracks.latest) < LONG_SECONDS or len(group.nodes) > LARGEST_WORD:
        return False
    return all(
        hop(duration, stride) == stride
        or -np.interp(top, tracks.frequencies, tracks.latest) > hop(duration, stride) + _RINGING
        for duration, (_, top) in _crossovers(group, stride).items()
        if top > group.nodes[0]
    )


def piece_layout(groups: Sequence[Group], stride: float) -> PieceLayout | None:
    """One that serves all these groups, if there are any."""
    if not groups:
        return None
    durations = _durations(max(longest_piece(group, stride) for group in groups))
    counts = np.max([np.sum(_bins(group, durations, stride), axis=1) for group in groups], axis=0)
    reach = max(history_length(group.tracks, group.nodes[0]) for group in groups) + 1 + stride
    return PieceLayout(durations, counts, reach)


def piece_filters(layout: PieceLayout, whitening: WhiteningFilter, stride: float) -> PieceFilters:
    """With D the FFT of the data and H = u × carrier × response the whitened template,

    z(t) = √(2 / RATE) Σ D H* exp(2πi f t) / T  over the square root of  Σ |H|² / T.
    """
    durations, counts = layout.durations, layout.bin_counts
    responses, power = [], []
    for duration, count in zip(durations, counts, strict=True):
        frequencies = np.minimum(np.maximum(np.arange(count), 1) / duration, RATE // 2)
        oversampling = max(1, 8 // duration)  # The filter is longer than the shortest pieces.
        whole = whitening.response(oversampling * duration, min(math.ceil(count / duration), RATE // 2))
        response = whole[::oversampling][:count] * amplitude(frequencies)
        responses.append(response.conj() * math.sqrt(2 / RATE) / duration)
        power.append(np.abs(response) ** 2 / duration)
    return PieceFilters(
        bin_counts=counts.astype(np.int32),
        hops=np.array([hop(duration, stride) * RATE for duration in durations], np.int32),
        lengths=(np.minimum(durations, layout.reach) * RATE).astype(np.int32),
        responses=np.concatenate(responses).astype(np.complex64),
        power=np.concatenate(power).astype(np.float32),
    )


def piecewise(group: Group, pieces: int, stride: float, f_high: float) -> tuple[PiecewiseGroups, NDArray]:
    """Also gives what each template's rounded product QB must be multiplied by."""
    durations, nodes = _durations(2 ** (pieces - 1)), group.nodes
    bins, crossovers = _bins(group, durations, stride), _crossovers(group, stride)
    seconds = np.repeat(durations, bins[:, 1])
    frequencies = np.concatenate([first + np.arange(count) for first, count in bins]) / seconds

    cells = frequencies + np.array([[-0.5], [0.5]]) / seconds
    weights = np.diff(np.clip(cells, nodes[0], min(nodes[-1], f_high)), axis=0)[0] * seconds
    for duration, (low, high) in crossovers.items():
        ramp = np.clip((frequencies - low) / (high - low), 0, 1)
        ramp *= ramp * (3 - 2 * ramp)
        weights *= np.where(seconds == duration, 1 - ramp, np.where(2 * seconds == duration, ramp, 1))
    cycles = group.tracks.cycles(np.maximum(frequencies, nodes[0] / 2))
    carrier = np.rint(np.stack([weights * (NODE_UNIT - 1), cycles % 1 * NODE_UNIT], axis=1)).astype(np.int64)

    places = np.interp(frequencies, nodes, np.arange(len(nodes)))
    firsts = np.clip(places.astype(np.int32) - 1, 0, len(nodes) - 4)
    row_units = _largest_parts(group.surrogates)
    surrogates = np.pad(group.surrogates / row_units[:, None], [(0, 0), (0, -len(nodes) % NODE_BLOCK)])
    coefficients = group.coefficients * row_units
    units = _largest_parts(coefficients)
    tables = PiecewiseGroups(
        ranks=np.array([group.rank], np.int32),
        sizes=np.array([len(units)], np.int32),
        node_counts=np.array([surrogates.shape[1]], np.int32),
        coefficients=_words(coefficients / units[:, None]),
        surrogates=_words(surrogates.reshape(group.rank, -1, NODE_BLOCK).transpose(1, 0, 2)),
        pieces=bins.astype(np.int32)[None],
        carrier=carrier.astype(np.int16),
        places=NODE_UNIT * firsts + np.rint(FRACTION_UNIT * (places - firsts)).astype(np.int32),
    )
    return tables, units


def _durations(longest: int) -> NDArray[np.int64]:
    return longest >> np.arange(longest.bit_length())


def _crossovers(group: Group, stride: float) -> dict[int, tuple[float, float]]:
    """For each piece but the shortest, the frequencies between which it hands over to the next shorter one."""
    tracks, crossovers = group.tracks, {}
    grid = np.geomspace(group.nodes[0], group.nodes[-1], 512)
    # Between the track's few points, a line lies before the curve.
    before = np.maximum.accumulate(-np.interp(grid, tracks.frequencies, tracks.earliest)[::-1])[::-1]
    lowest = 0.0
    for duration in _durations(longest_piece(group, stride)).tolist():
        if duration > shortest_piece(stride):
            width = _CROSSOVER_BINS / (duration / 2)
            room = duration / 2 - stride - _SPARE - _CROSSOVER_RINGING / width
            fitting = float(grid[np.count_nonzero(before[:-1] > room)])
            # The band's sharp lower edge rings for longer than a crossover does.
            low = max(fitting, grid[0] + 1 / duration, lowest)
            crossovers[duration] = low, (lowest := low + width)
    return crossovers


def _bins(group: Group, durations: NDArray[np.int64], stride: float) -> NDArray[np.int64]:
    """(piece, 2): the first bin, and their number in whole blocks."""
    crossovers, bins = _crossovers(group, stride), np.zeros((len(durations), 2), np.int64)
    f_min, f_max = group.nodes[[0, -1]]
    for piece, duration in enumerate(durations.tolist()):
        if shortest_piece(stride) <= duration <= longest_piece(group, stride):
            low, high = crossovers.get(2 * duration, [f_min])[0], crossovers.get(duration, [f_max])[-1]
            first, stop = round(low * duration), round(min(high, f_max) * duration) + 1
            if first < stop:
                bins[piece] = first, -(-(stop - first) // NODE_BLOCK) * NODE_BLOCK
    return bins


def _largest_parts(rows: NDArray[np.complex64]) -> NDArray[np.float32]:
    return np.maximum(np.abs(np.ascontiguousarray(rows).view(np.float32)).max(axis=1), np.float32(1e-20))


def _words(values: NDArray[np.complex64]) -> NDArray[np.int16]:
    return np.rint(values.ravel().view(np.float32) * LARGEST_WORD).astype(np.int16)
