"""Add simulated mergers to strain."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import chirp_times, final_frequencies, require_waveforms, waveforms
from rpstream.noise.conditioning import HIGHEST_FREQUENCY
from rpstream.noise.psd import Psd
from rpstream.noise.spans import NS_PER_SECOND


class Archive(Protocol):
    """One detector's strain. Positions are samples since the GPS epoch."""

    @property
    def ifo(self) -> str: ...
    @property
    def sample_rate(self) -> int: ...
    @property
    def segments(self) -> Sequence[tuple[int, int]]: ...
    def read(self, start: int, stop: int) -> NDArray[np.float64]: ...


class Signal(Protocol):
    @property
    def span(self) -> tuple[int, int]:
        """Whole GPS seconds that hold all of it."""

    def strain(self, ifo: str, rate: int) -> NDArray[np.float64]:
        """The samples of `span` in a detector."""


@dataclass(frozen=True)
class Chirp:
    """A merger made like a template, at a set optimal SNR from `f_low` up, the same in every detector."""

    time_ns: int
    mass1: float
    mass2: float
    snr: float
    psd: Psd
    f_low: float
    spin1z: float = 0.0
    spin2z: float = 0.0
    phase: float = 0.0

    def __post_init__(self) -> None:
        require_waveforms(self._template, "the injection")

    @property
    def span(self) -> tuple[int, int]:
        second = self.time_ns // NS_PER_SECOND
        return second - int(1.2 * chirp_times(self._template)[0]) - 3, second + 3

    def strain(self, ifo: str, rate: int) -> NDArray[np.float64]:
        first, last = self.span
        template, duration = self._template, last - first
        frequencies = fft.rfftfreq(duration * rate, 1 / rate)
        band = (frequencies >= template.f_lower[0]) & (frequencies < final_frequencies(template)[0])
        frequencies = frequencies[band]
        values = next(waveforms(template))(frequencies)
        values *= np.sin(np.pi / 2 * np.minimum(1, (frequencies / self.f_low - 0.9) * 10)) ** 2
        counted = (frequencies >= self.f_low) & (frequencies <= HIGHEST_FREQUENCY)
        sigma = np.sqrt(4 * np.sum(np.abs(values[counted]) ** 2 / self.psd.at(frequencies[counted])) / duration)
        delay = (self.time_ns - first * NS_PER_SECOND) / NS_PER_SECOND
        spectrum = np.zeros(len(band), complex)
        spectrum[band] = values * np.exp(1j * self.phase - 2j * np.pi * frequencies * delay)
        return fft.irfft(spectrum) * (rate * self.snr / sigma)

    @property
    def _template(self) -> Bank:
        """It starts a little early, so that it can fade in."""
        return Bank.of(self.mass1, self.mass2, self.spin1z, self.spin2z).resolved(0.9 * self.f_low)


@dataclass
class Injected:
    """An archive with signals added. Only those that the latest read touched are held in memory."""

    archive: Archive
    signals: Sequence[Signal]
    _made: dict[int, NDArray[np.float64]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.ifo, self.sample_rate, self.segments = (
            self.archive.ifo,
            self.archive.sample_rate,
            self.archive.segments,
        )
        self._spans = np.array([one.span for one in self.signals], np.int64).reshape(-1, 2) * self.sample_rate

    def read(self, start: int, stop: int) -> NDArray[np.float64]:
        samples = self.archive.read(start, stop)
        earlier, self._made = self._made, {}
        for number in np.flatnonzero((self._spans[:, 0] < stop) & (self._spans[:, 1] > start)):
            made = earlier[number] if number in earlier else self.signals[number].strain(self.ifo, self.sample_rate)
            self._made[number] = made
            first, last = self._spans[number]
            low, high = max(start, first), min(stop, last)
            samples[low - start : high - start] += made[low - first : high - first]
        return samples
