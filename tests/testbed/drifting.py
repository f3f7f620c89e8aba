"""Strain whose spectrum changes, or that has faults in it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.io.strain.archive import Archive
from rpstream.noise.psd import Psd


@dataclass(frozen=True)
class Altered:
    """An archive whose samples pass through `change(seconds since its start, samples)`."""

    archive: Archive
    change: Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.float64]]

    def __getattr__(self, name: str) -> object:
        return getattr(self.archive, name)

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        seconds = (np.arange(start, stop) - self.archive.segments[0][0]) / self.archive.sample_rate
        return self.change(seconds, self.archive.read(start, stop))


def blended(before: Archive, after: Archive, share: Callable[[NDArray[np.float64]], NDArray[np.float64]]) -> Altered:
    """Two noises made with one seed, mixed so that `after` has this share of the amplitude at each time."""

    def change(seconds: NDArray[np.float64], samples: NDArray[np.float64]) -> NDArray[np.float64]:
        start = before.segments[0][0] + round(seconds[0] * before.sample_rate)
        weight = share(seconds)
        return samples + weight * (after.read(start, start + len(samples)) - samples) if weight.any() else samples

    return Altered(before, change)


def reshaped(psd: Psd, factor: Callable[[NDArray[np.float64]], NDArray[np.float64]]) -> Psd:
    return Psd(psd.frequencies, psd.values * factor(psd.frequencies))


def raised_below_60_hz(psd: Psd) -> Psd:
    return reshaped(psd, lambda frequencies: np.interp(frequencies, [59, 61], [4, 1]))


def glitch(seconds: NDArray[np.float64], time: float, height: float) -> NDArray[np.float64]:
    """A click. A height of 1e-20 is some 70 standard deviations in whitened design noise."""
    return height * np.exp(-(((seconds - time) / 7e-4) ** 2))
