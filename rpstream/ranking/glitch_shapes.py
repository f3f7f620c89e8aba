"""Find glitches in whitened strain by matching pursuit: take out the best-fitting shape, and look again.

Every shape is h(f) = exp(-gbw/2 ln²(f/f0)), with any phase. Broad ones are blips, tomtes and koi fish (Bondarescu,
Lundgren and Macas 2023, Phys. Rev. D 108, 122004). Narrow ones are sine-Gaussians, and pieces of scattered light.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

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
    top = min(whitening.conditioning.f_high, 512)
    response = whitening.response(4 * duration, int(top))[::4]
    frequencies = np.maximum(np.arange(len(response)), 1) / duration
    response *= (frequencies > 10) / np.abs(response).max()
    kept = np.zeros((0, len(response)))
    for f0, gbw in _BROAD + _NARROW:
        spectrum = response * np.exp(-gbw / 2 * np.log(frequencies / f0) ** 2)
        if not (norm := np.linalg.norm(spectrum)) > 1e-4:
            continue
        size = np.abs(spectrum) / norm
        if np.max(kept @ size, initial=0) > _SAME_SHAPE:
            continue
        kept = np.vstack([kept, size])
        first, last = np.searchsorted(np.cumsum(size**2), [0.001, 0.995])
        values = np.zeros(duration * 2 ** int(np.ceil(np.log2(max(16, 1.3 * (last - first) / duration)))), np.complex64)
        part = spectrum[first : first + len(values)]
        values[: len(part)] = part / np.linalg.norm(part)
        yield Shape((f0, gbw) in _BROAD, int(first), values)
