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
            by_length[len(shape.values)].append(shape)
        # Each is filtered in its own band, at a rate that just holds it. Those of one rate go together.
        self._batches = [
            (
                shapes,
                np.array([one.first for one in shapes])[:, None] + np.arange(length),
                np.conj([one.values for one in shapes]),
            )
            for length, shapes in by_length.items()
        ]

    def find(self, whitened: NDArray[np.complex64]) -> Iterator[Fitted]:
        """Loudest first. `whitened` is the real FFT of a window of strain with unit variance."""
        count = self.duration * RATE
        spectrum = np.zeros(count, np.complex64)
        spectrum[: count // 2 + 1] = whitened * np.float32(np.sqrt(2 / count))
        for _ in range(_MOST_A_SECOND * self.duration):
            best = []
            for shapes, bins, filters in self._batches:
                series = fft.ifft(spectrum[bins] * filters, norm="forward", overwrite_x=True)
                power = series.real**2 + series.imag**2
                row, sample = np.unravel_index(power.argmax(), power.shape)
                best.append((power[row, sample] ** 0.5, shapes[row], sample))
            height, shape, sample = max(best, key=lambda one: one[0])
            if not height > 0.9 * LEAST_SNR:
                return
            length = len(shape.values)
            band, near = slice(shape.first, shape.first + length), (sample + np.linspace(-0.5, 0.5, 9)) / length
            shifted = shape.values * np.exp(-2j * np.pi * np.outer(near, np.arange(length)))
            amplitudes = shifted.conj() @ spectrum[band]
            top = np.abs(amplitudes).argmax()
            if abs(amplitudes[top]) < LEAST_SNR:
                return
            spectrum[band] -= amplitudes[top] * shifted[top]
            yield Fitted(shape, float(near[top] * self.duration), float(abs(amplitudes[top])))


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
