"""Precessing and higher-mode populations, and the search's SNR of them beside PyCBC's."""

import numpy as np
from pycbc.filter import matched_filter, sigma
from pycbc.types import FrequencySeries

from rpstream.bank.sources import isotropic
from rpstream.bank.templates import IN_PLANE_SPINS, ORIENTATION, Bank
from rpstream.factors.model import Factors
from rpstream.io.strain.injected import Injected
from rpstream.noise.conditioning import HIGHEST_FREQUENCY, RATE
from rpstream.noise.curves import design_curve
from rpstream.noise.simulation import ColouredNoise
from testbed.accuracy import triggers_of
from testbed.harness import CURVE, START
from testbed.reference import pycbc_waveform

PSD = design_curve(CURVE)


def population(kind: str, count: int, rng: np.random.Generator, width: float = 0.001) -> Bank:
    """`kind` is "precessing", with chirp masses within `width` of 4, or "higher-modes". Orientations are isotropic."""
    angles = dict(zip(ORIENTATION, isotropic(rng.random((3, count))), strict=True))
    if kind == "higher-modes":
        total, ratio, spins = (
            rng.uniform(100, 300, count),
            rng.uniform(4, 10, count),
            rng.uniform(-0.9, 0.9, (2, count)),
        )
        return Bank.of(total * ratio / (1 + ratio), total / (1 + ratio), *spins, 15, "IMRPhenomXHM", None, **angles)
    ratio, spin = rng.uniform(5, 10, count), rng.standard_normal((3, count))
    mass1 = rng.uniform(4 - width, 4 + width, count) * (1 + ratio) ** 0.2 * ratio**0.4
    spin *= rng.uniform(0.5, 0.9, count) / np.linalg.norm(spin, axis=0)
    return Bank.of(mass1, mass1 / ratio, spin[2], 0, 30, "IMRPhenomXP", None, spin1x=spin[0], spin1y=spin[1], **angles)


def made_aligned(sources: Bank) -> Bank:
    """The same masses and spins along the orbit, with the dominant mode alone."""
    return sources.with_columns(approximant="IMRPhenomD", **dict.fromkeys(IN_PLANE_SPINS, 0))


def series(template: Bank, seconds: int) -> FrequencySeries:
    made = FrequencySeries(pycbc_waveform(template, 1 / seconds), 1 / seconds)
    made.resize(seconds * RATE // 2 + 1)
    return made


def noise_series(seconds: int) -> FrequencySeries:
    return FrequencySeries(PSD.at(np.arange(seconds * RATE // 2 + 1) / seconds), 1 / seconds)


class PycbcSignal:
    """PyCBC's waveform of a template, in the strain at a set SNR."""

    def __init__(self, template: Bank, second: int, fraction: float, snr: float, seconds: int) -> None:
        self.span, self.time_ns = (second + 4 - seconds, second + 4), second * 10**9 + round(fraction * 1e9)
        self.waveform, self.band = series(template, seconds), (float(template.f_lower[0]), HIGHEST_FREQUENCY)
        self._spectrum = self.waveform.numpy() * snr / sigma(self.waveform, noise_series(seconds), *self.band)
        self._spectrum *= np.exp(2j * np.pi * np.arange(len(self._spectrum)) / seconds * (4 - fraction))

    def strain(self, ifo: str, rate: int) -> np.ndarray:
        return np.fft.irfft(self._spectrum) * RATE


def against_pycbc(factors: Factors, rows: list[int]) -> np.ndarray:
    """For each row's own signal: the search's SNR over that of PyCBC's filter, less 1, and its delay in seconds."""
    bank, seconds = factors.bank, 16 * int(factors.durations[rows].max() / 16 + 2)
    signals = [
        PycbcSignal(bank[row], START + seconds * (n + 1), n * 0.618 % 1, 100, seconds) for n, row in enumerate(rows)
    ]
    strain = Injected(ColouredNoise(PSD, START * RATE, (signals[-1].span[1] + 1) * RATE, sample_rate=RATE), signals)
    triggers, results = triggers_of(factors, strain, 4, 50), []
    for row, signal in zip(rows, signals, strict=True):
        samples = strain.read(*(second * RATE for second in signal.span))
        edge = np.clip(np.minimum(np.arange(len(samples)), np.arange(len(samples))[::-1]) / (2 * RATE), 0, 1)
        data = FrequencySeries(np.fft.rfft(samples * np.sin(np.pi / 2 * edge) ** 2) / RATE, 1 / seconds)
        waveform, noise = signal.waveform.copy(), noise_series(seconds)
        for one in data, waveform, noise:  # For a finer series in time.
            one.resize(4 * seconds * RATE + 1)
        snr = np.abs(matched_filter(waveform, data, noise, *signal.band).numpy())
        peak_ns = signal.span[0] * 10**9 + snr.argmax() * 10**9 // (8 * RATE)
        own = np.flatnonzero((triggers["template_id"] == row) & (np.abs(triggers["time_ns"] - signal.time_ns) < 10**9))
        best = own[triggers["snr"][own].argmax()]
        results.append((triggers["snr"][best] / snr.max() - 1, (triggers["time_ns"][best] - peak_ns) / 1e9))
    return np.transpose(results)
