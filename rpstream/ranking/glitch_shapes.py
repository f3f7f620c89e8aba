"""Find glitches in whitened strain by matching pursuit: take out the best-fitting shape, and look again.

Every shape is h(f) = exp(-gbw/2 ln²(f/f0)), with any phase. Broad ones are blips, tomtes and koi fish (Bondarescu,
Lundgren and Macas 2023, Phys. Rev. D 108, 122004). Narrow ones are sine-Gaussians, and pieces of scattered light.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.kernels.correlation import BLOCK, Tiles, correlate
from rpstream.noise.conditioning import RATE
from rpstream.noise.whitening import WhiteningFilter

LEAST_SNR = 5.6
_MOST_A_SECOND = 8

_BROAD = [(f0, gbw) for gbw in (0.4, 0.8, 1.5, 3, 6) for f0 in np.geomspace(10, 400, 17)]
_NARROW = [
    (f0, gbw)
    for gbw, top in ((16, 400), (64, 300), (256, 160), (1024, 80))
    for f0 in np.exp(np.arange(np.log(12), np.log(top), 0.75 / gbw**0.5))
]
_SAME_SHAPE = 0.985  # A shape that matches an earlier one this well, once whitened, is left out.
_LOWEST, _HIGHEST = 10, 512  # Hz
_FAINTEST = 1e-4  # A shape that the whitening filter stops so well is left out.
_LEAST_EXPONENT = -25  # Smaller numbers would be subnormal when squared, and slow.
_RESPONSE_SECONDS = 8  # The filter's response is computed for at least so long, which holds its ringing.
_KEPT_ENERGY = 0.001, 0.995  # The band of a shape lies between these quantiles ...
_OVERSAMPLING, _SLOWEST_RATE = 1.3, 16  # ... and is sampled so much faster than it is wide, at no fewer Hz than this.
_LENGTH_UNIT = 256  # The loop takes multiples of this.
_NEGLIGIBLE = 1e-5  # in one bin of a shape of unit norm
_NEARBY = np.linspace(-0.5, 0.5, 9)  # samples from the highest one, at which the peak is looked for


@dataclass(frozen=True)
class Shape:
    is_broad: bool
    first: int  # the frequency bin of values[0]
    values: NDArray[np.complex64]  # whitened, of unit norm


@dataclass(frozen=True)
class Fitted:
    shape: Shape
    seconds: float  # from the start of the window
    snr: float


class GlitchShapes:
    """For windows of `duration` whole seconds."""

    def __init__(self, whitening: WhiteningFilter, duration: int) -> None:
        self.duration = duration
        by_length = defaultdict(list)
        for shape in _shapes(whitening, duration):
            by_length[_LENGTH_UNIT * fft.next_fast_len(-(-len(shape.values) // _LENGTH_UNIT), real=True)].append(shape)
        # Each is filtered in its own band, at a rate that just holds it. Those of one rate go together.
        self._batches = [_Batch(shapes, length) for length, shapes in by_length.items()]

    def find(self, whitened: NDArray[np.complex64]) -> Iterator[Fitted]:
        """Loudest first. `whitened` is the real FFT of a window of strain with unit variance."""
        count = self.duration * RATE
        spectrum = np.zeros(2 * count, np.complex64)  # The batches' bands may reach beyond the data.
        spectrum[: count // 2 + 1] = whitened * np.float32(np.sqrt(2 / count))
        for _ in range(_MOST_A_SECOND * self.duration):
            height, shape, place = max((batch.loudest(spectrum) for batch in self._batches), key=lambda one: one[0])
            if not height > 0.9 * LEAST_SNR:
                return
            length = len(shape.values)
            band, near = slice(shape.first, shape.first + length), place + _NEARBY / length
            placed = shape.values * np.exp(-2j * np.pi * place * np.arange(length))
            amplitudes = _nudges(length) @ (placed.conj() * spectrum[band])
            top = np.abs(amplitudes).argmax()
            if abs(amplitudes[top]) < LEAST_SNR:
                return
            spectrum[band] -= amplitudes[top] * placed * _nudges(length)[top].conj()
            yield Fitted(shape, float(near[top] * self.duration), float(abs(amplitudes[top])))


class _Batch:
    """Shapes whose SNR series have `length` samples in the window, as tiles for the templates' own fast loop.

    A series at that rate is the inverse FFT of the product folded every `length` bins. Each fold stands for a lag.
    The tiles have 8 bits, so they only choose the shape and its place.
    """

    def __init__(self, shapes: list[Shape], length: int) -> None:
        self._shapes, self._length = shapes, length
        padded = [np.pad(one.values, (one.first % BLOCK, -(one.first + len(one.values)) % BLOCK)) for one in shapes]
        blocks = np.concatenate(padded).reshape(-1, BLOCK)
        counts = [len(values) // BLOCK for values in padded]
        numbers = np.concatenate(
            [one.first // BLOCK + np.arange(count) for one, count in zip(shapes, counts, strict=True)]
        )
        parts = np.stack([blocks.real, blocks.imag], axis=1)
        largest = np.abs(parts).max(axis=(1, 2))
        kept = largest > _NEGLIGIBLE
        scales = largest[kept] / np.iinfo(np.int8).max
        folds, bins = np.divmod(numbers[kept].astype(np.int32), length // BLOCK)
        self._folds = np.arange(folds.max() + 1, dtype=np.int32)
        self._tiles = Tiles(
            ranks=np.ones(len(shapes), np.int32),
            block_counts=np.add.reduceat(kept, np.cumsum(counts) - counts, dtype=np.int32),
            scales=scales,
            block_lags=folds,
            block_bins=bins,
            values=np.rint(parts[kept] / scales[:, None, None]).astype(np.int8).ravel(),
        )

    def loudest(self, spectrum: NDArray[np.complex64]) -> tuple[float, Shape, float]:
        """The highest SNR, its shape, and its place as a share of the window."""
        folded = spectrum[: len(self._folds) * self._length].reshape(-1, self._length)
        heights = np.abs(correlate(self._tiles, folded, self._folds, self._length))
        row, sample = divmod(int(heights.argmax()), self._length)
        return float(heights[row, sample]), self._shapes[row], sample / self._length


@lru_cache(32)
def _nudges(length: int) -> NDArray[np.complex128]:
    """(nudge, bin): what moves a series of `length` samples by each of _NEARBY."""
    return np.exp(2j * np.pi * np.outer(_NEARBY, np.arange(length)) / length)


def _shapes(whitening: WhiteningFilter, duration: int) -> Iterator[Shape]:
    top = int(min(whitening.conditioning.f_high, _HIGHEST))
    oversampling = -(-_RESPONSE_SECONDS // duration)
    response = whitening.response(oversampling * duration, top)[::oversampling]
    response *= (np.arange(len(response)) > _LOWEST * duration) / np.abs(response).max()
    envelopes = _envelopes(duration, top)
    sizes = envelopes * np.abs(response).astype(np.float32)
    norms = np.linalg.norm(sizes, axis=1)
    sizes /= np.maximum(norms, _FAINTEST)[:, None]
    matches, kept = sizes @ sizes.T, list[int]()
    for number in np.flatnonzero(norms > _FAINTEST).tolist():
        if np.max(matches[number, kept], initial=0) > _SAME_SHAPE:
            continue
        kept.append(number)
        first, last = np.searchsorted(np.cumsum(sizes[number] ** 2), _KEPT_ENERGY)
        rate = 2 ** int(np.ceil(np.log2(max(_SLOWEST_RATE, _OVERSAMPLING * (last - first) / duration))))
        values, band = np.zeros(duration * rate, np.complex64), slice(first, first + duration * rate)
        part = envelopes[number, band] * response[band]
        values[: len(part)] = part / np.linalg.norm(part)
        yield Shape(number < len(_BROAD), int(first), values)


@lru_cache(4)
def _envelopes(duration: int, top: int) -> NDArray[np.float32]:
    """(shape, frequency) before whitening, the broad ones first."""
    f0, gbw = np.transpose(_BROAD + _NARROW)[:, :, None]
    exponents = -gbw / 2 * np.log(np.maximum(np.arange(duration * top), 1) / duration / f0) ** 2
    return np.exp(np.maximum(exponents, _LEAST_EXPONENT)).astype(np.float32)
