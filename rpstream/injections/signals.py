"""The strain of a simulated merger in a detector."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import (
    LONGEST_TEMPLATE,
    chirp_times,
    final_frequencies,
    quiet_lal,
    require_waveforms,
    waveforms,
)
from rpstream.errors import InputError
from rpstream.noise.conditioning import HIGHEST_FREQUENCY
from rpstream.noise.psd import Psd
from rpstream.sites import site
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
    f_ref: float = 0.0  # Zero means f_lower.
    approximant: str = "IMRPhenomD"
    origin: str = "the injection"

    def __post_init__(self) -> None:
        if self._chirp_time > 4 * LONGEST_TEMPLATE:
            raise InputError(f"{self.origin}: f_lower: from {self.f_lower:g} Hz it would last for hours")
        try:
            with quiet_lal():
                lalsimulation.SimInspiralGetApproximantFromString(self.approximant)
        except RuntimeError:
            raise InputError(f"{self.origin}: approximant: LAL has no waveform {self.approximant!r}") from None

    @property
    def span(self) -> tuple[int, int]:
        second = self.time_ns // NS_PER_SECOND
        return second - int(1.3 * self._chirp_time) - 3, second + 3

    def strain(self, ifo: str, rate: int) -> NDArray[np.float64]:
        """The detector is held where it is at the merger."""
        (first, last), (plus, cross), detector = self.span, self._polarizations(), site(ifo)
        time = lal.LIGOTimeGPS(*divmod(self.time_ns, NS_PER_SECOND))
        sidereal = lal.GreenwichMeanSiderealTime(time)
        f_plus, f_cross = lal.ComputeDetAMResponse(detector.response, self.ra, self.dec, self.polarization, sidereal)
        delay = lal.TimeDelayFromEarthCenter(detector.location, self.ra, self.dec, time)
        begins = float(time - first) + delay + float(plus.epoch)
        made_rate = round(1 / plus.deltaT)
        early = max(0, round(-begins * made_rate))
        made = (f_plus * plus.data.data + f_cross * cross.data.data)[early:]
        begins += early / made_rate
        made *= np.sin(np.pi / 2 * np.clip(begins + np.arange(len(made)) / made_rate, 0, 1)) ** 2
        spectrum = fft.rfft(made, (last - first) * made_rate)
        spectrum *= np.exp(-2j * np.pi * begins * np.arange(len(spectrum)) / (last - first))
        return fft.irfft(spectrum, (last - first) * rate) * (rate / made_rate)

    @property
    def _chirp_time(self) -> float:
        return float(chirp_times(Bank.of(self.mass1, self.mass2, f_lower=self.f_lower))[0])

    def _polarizations(self) -> tuple[lal.REAL8TimeSeries, lal.REAL8TimeSeries]:
        options = lal.CreateDict()
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(options, self.lambda1)
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(options, self.lambda2)
        source = (self.mass1 * lal.MSUN_SI, self.mass2 * lal.MSUN_SI, *self.spins, self.distance * 1e6 * lal.PC_SI)
        orbit = (self.inclination, self.coa_phase, 0.0, 0.0, 0.0)
        with quiet_lal():
            model = lalsimulation.SimInspiralGetApproximantFromString(self.approximant)
            with suppress(RuntimeError):  # Most names end in no post-Newtonian order.
                order = lalsimulation.SimInspiralGetPNOrderFromString(self.approximant)
                lalsimulation.SimInspiralWaveformParamsInsertPNPhaseOrder(options, order)
            for rate in (4096, 16384):  # Some models refuse a rate that cannot hold their ringdown.
                with suppress(RuntimeError):
                    band = (1 / rate, self.f_lower, self.f_ref or self.f_lower)
                    return lalsimulation.SimInspiralTD(*source, *orbit, *band, options, model)
        raise InputError(f"{self.origin}: approximant: LAL cannot make {self.approximant} with these masses and spins")
