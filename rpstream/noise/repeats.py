"""Find strain that has been seen before: a frozen buffer, a frame sent again, a file played in a loop.

About 64 places a second are chosen as anchors, by a hash of the samples there. The choice depends on the values alone,
so a stretch that comes again has the same anchors, whatever its offset. Each anchor's fingerprint goes into a table
of fixed size, in which new ones gradually displace the old. Only exact copies are found.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import FOR_EVER, Span, clipped, complement
from rpstream.noise.timeline import CELL, classify

REPEATED = "repeated samples"

_ANCHORS_PER_SECOND = 64
_TABLE_BITS = 20  # 8 MB. After 12 hours, several anchors of each second are still in it.
_WINDOW = np.arange(32)  # The samples of a fingerprint. Coarsely rounded noise needs so many to differ.
_MARGIN = RATE // 4  # Samples at RATE. So much of noise lacks an anchor with a chance of e⁻¹⁶.
_MIXERS = np.random.default_rng(0).integers(2**64, size=len(_WINDOW), dtype=np.uint64) | np.uint64(1)
_HALF_WORD = np.uint64(32)


class Repeats:
    """One detector's memory. Show it all the strain, in order, in pieces of any length."""

    def __init__(self) -> None:
        self._table = np.zeros(2**_TABLE_BITS, np.uint64)
        self._tail = np.empty(0, np.uint64)  # the samples after the last anchor
        self._tail_stop = self._repeated_until = -FOR_EVER

    def classify(
        self, strain: NDArray[np.float64], start: int, rate: int
    ) -> Iterator[tuple[Span, NDArray[np.float64]]]:
        """As `timeline.classify`, with one more label, `REPEATED`. `start` is in samples at RATE."""
        for run, samples in classify(strain, start, rate):
            if run.label or not (repeated := self.find(samples, run.start, rate)):
                yield run, samples
                continue
            for span in sorted(repeated + complement(repeated, run.start, run.stop)):
                yield span, strain[(span.start - start) * rate // RATE : (span.stop - start) * rate // RATE]

    def find(self, strain: NDArray[np.float64], start: int, rate: int) -> list[Span]:
        """The parts of this piece that came before, each with up to 1/4 s on either side."""
        stop = start + len(strain) * RATE // rate
        tail = self._tail if start == self._tail_stop else self._tail[:0]
        bits = np.concatenate([tail, np.ascontiguousarray(strain, np.float64).view(np.uint64)])
        anchors = _anchors(bits, rate)
        self._tail, self._tail_stop = bits[anchors[-1] + 1 :] if len(anchors) else bits, stop

        spans = [Span(start, self._repeated_until, REPEATED)]
        for anchor in anchors[self._have_been_seen(_fingerprints(bits, anchors))].tolist():
            time = (start + (anchor - len(tail)) * RATE // rate) // CELL * CELL
            first = spans.pop().start if time - _MARGIN <= spans[-1].stop else time - _MARGIN
            spans.append(Span(first, time + _MARGIN, REPEATED))
        self._repeated_until = spans[-1].stop
        return clipped(spans, start, stop)

    def _have_been_seen(self, fingerprints: NDArray[np.uint64]) -> NDArray[np.bool_]:
        slots = (fingerprints >> np.uint64(64 - _TABLE_BITS)).view(np.int64)
        seen = self._table[slots] == fingerprints
        self._table[slots] = fingerprints
        ordered = np.sort(fingerprints)
        if (ordered[1:] == ordered[:-1]).any():  # The piece repeats itself.
            is_first = np.zeros(len(fingerprints), bool)
            is_first[np.unique(fingerprints, return_index=True)[1]] = True
            seen |= ~is_first
        return seen


def _anchors(bits: NDArray[np.uint64], rate: int) -> NDArray[np.intp]:
    """The places, each with a whole window after it, at which the hash is small."""
    hashes = bits[: max(0, len(bits) - len(_WINDOW) + 1)] * _MIXERS[0]
    anchors = np.flatnonzero(hashes < np.uint64(2**64 * _ANCHORS_PER_SECOND // rate))
    # A short cycle has few values, and perhaps no small hash. There the smallest of each stretch serves.
    longest = _MARGIN * rate // RATE // 3
    bounds = np.concatenate([[-1], anchors, [len(hashes)]])
    forced = [
        first + int(hashes[first : first + longest].argmin())
        for before in np.flatnonzero(bounds[1:] - bounds[:-1] > longest)
        for first in range(bounds[before] + 1, bounds[before + 1] - longest + 1, longest)
    ]
    return np.sort(np.append(anchors, forced)) if forced else anchors


def _fingerprints(bits: NDArray[np.uint64], anchors: NDArray[np.intp]) -> NDArray[np.uint64]:
    windows = bits[anchors[:, None] + _WINDOW]
    # Strain that was stored as float32 has only zeros in its low bits.
    return (windows ^ (windows >> _HALF_WORD)) @ _MIXERS
