"""The strain of a simulated merger in a detector."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.checks import require_waveforms
from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import LONGEST_TEMPLATE, chirp_times, final_frequencies, lengths, waveforms
from rpstream.errors import InputError
from rpstream.noise.conditioning import HIGHEST_FREQUENCY
from rpstream.noise.psd import Psd
from rpstream.times import NS_PER_SECOND

SPINS = ("spin1x", "spin1y", "spin1z", "spin2x", "spin2y", "spin2z")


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
    approximant: str = ""
    extras: Mapping[str, float] = field(default_factory=dict)  # as a bank has them

    def __post_init__(self) -> None:
        require_waveforms(self._template, "the injection")

    @property
    def span(self) -> tuple[int, int]:
        second = self.time_ns // NS_PER_SECOND
        return second - int(1.2 * lengths(self._template)[0]) - 3, second + 3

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
        given = Bank.of(self.mass1, self.mass2, self.spin1z, self.spin2z, 0, self.approximant, None, **self.extras)
        return replace(given.resolved(self.f_low), f_lower=np.array([0.9 * self.f_low]))


@dataclass(frozen=True)
class Merger:
    """A source in the sky, with the parameters of PyCBC's injection files. `time_ns` is at the Earth's centre."""

    time_ns: int
    mass1: float
    mass2: float
    distance: float  # Mpc
    ra: float
    dec: float
    inclination: float = 0.0
    polarization: float = 0.0
    coa_phase: float = 0.0
    spins: tuple[float, ...] = (0.0,) * len(SPINS)
    lambda1: float = 0.0
    lambda2: float = 0.0
    f_lower: float = 20.0
    f_ref: float = 0.0
    approximant: str = "IMRPhenomD"
    origin: str = "the injection"
    others: Mapping[str, object] = field(default_factory=dict, hash=False)  # any more of PyCBC's parameters

    def __post_init__(self) -> None:
        if self._chirp_time > 4 * LONGEST_TEMPLATE:
            raise InputError(f"{self.origin}: f_lower: from {self.f_lower:g} Hz it would last for hours")
        from rpstream.injections.from_pycbc import require_model  # PyCBC takes seconds to import.

        require_model(self._parameters, self.origin)

    @property
    def span(self) -> tuple[int, int]:
        second = self.time_ns // NS_PER_SECOND
        return second - int(1.3 * self._chirp_time) - 3, second + 3

    def strain(self, ifo: str, rate: int) -> NDArray[np.float64]:
        """What PyCBC injects, moved onto the strain's samples."""
        from rpstream.injections.from_pycbc import projected

        first, last = self.span
        made, begins, made_rate = projected(self._parameters, self.time_ns, self.span, ifo, rate, self.origin)
        early = max(0, round(-begins * made_rate))
        made, begins = made[early:], begins + early / made_rate
        made *= np.sin(np.pi / 2 * np.clip(begins + np.arange(len(made)) / made_rate, 0, 1)) ** 2
        spectrum = fft.rfft(made, (last - first) * made_rate)
        spectrum *= np.exp(-2j * np.pi * begins * np.arange(len(spectrum)) / (last - first))
        return fft.irfft(spectrum, (last - first) * rate) * (rate / made_rate)

    def spectra(self, step: float, rate: int) -> tuple[NDArray[np.complex128], NDArray[np.complex128], float]:
        """h₊ and h× from 0 Hz to at least half of `rate`, and their step in Hz, which is at most `step`."""
        from rpstream.injections.from_pycbc import spectra

        first, last = self.span
        return spectra(self._parameters, last - first, step, rate, self.origin)

    @property
    def _chirp_time(self) -> float:
        return float(chirp_times(Bank.of(self.mass1, self.mass2, f_lower=self.f_lower))[0])

    @property
    def _parameters(self) -> dict[str, object]:
        own = {
            name: value for name, value in vars(self).items() if name not in ("time_ns", "spins", "origin", "others")
        }
        return {**self.others, **own, **dict(zip(SPINS, self.spins, strict=True))}
