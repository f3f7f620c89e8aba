"""Real glitches, and fits to real glitches, as strain of any noise curve."""

import csv
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, signal

from rpstream.io.strain.recording import Span
from rpstream.io.strain.series import SeriesArchive
from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd

CLIP_MIDDLE = 7
"""Seconds into a clip, near which its glitch is."""


def real_clips(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Named rows of whitened strain, from a file with the datasets IFO/CLASS."""
    with h5py.File(path) as file:
        for ifo in file:
            for kind in file[ifo]:
                yield from ((f"{ifo} {kind} {row}", clip) for row, clip in enumerate(file[ifo][kind][()].astype(float)))


def lay_clip(white: np.ndarray, clip: np.ndarray, second: float, seconds: float = 14) -> None:
    """Put the middle `seconds` of a clip in place of white noise, with its glitch near `second`."""
    first, length = round((CLIP_MIDDLE - seconds / 2) * RATE), round(seconds * RATE)
    weights, place = signal.get_window(("tukey", min(1, 1 / seconds)), length), round((second - seconds / 2) * RATE)
    white[place : place + length] *= np.sqrt(1 - weights**2)
    white[place : place + length] += weights * clip[first : first + length]


def fitted_glitches(path: Path, rng: np.random.Generator) -> Iterator[dict[str, float]]:
    """For ever, rows of a table with the columns f0, gbw, phase and snr."""
    with path.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    while True:
        row = rows[rng.integers(len(rows))]
        yield {name: float(row[name]) for name in ("f0", "gbw", "phase", "snr")}


def add_fitted(white: np.ndarray, psd: Psd, second: float, f0: float, gbw: float, phase: float, snr: float) -> None:
    """h(f) = exp(i phase - gbw/2 ln²(f/f0)), whitened."""
    frequencies, place = np.maximum(fft.rfftfreq(4 * RATE, 1 / RATE), 1), round((second - 2) * RATE)
    spectrum = np.exp(1j * phase - gbw / 2 * np.log(frequencies / f0) ** 2) * _band(frequencies, psd)
    samples = np.roll(fft.irfft(spectrum / np.sqrt(psd.at(frequencies))), 2 * RATE)
    white[place : place + len(samples)] += snr * samples / np.linalg.norm(samples)


def coloured(white: np.ndarray, psd: Psd, ifo: str, start: int) -> SeriesArchive:
    """Strain from GPS second `start`, of white noise with unit variance."""
    frequencies = np.maximum(fft.rfftfreq(len(white), 1 / RATE), 1)
    strain = fft.irfft(fft.rfft(white) * np.sqrt(psd.at(frequencies) * RATE / 2) * _band(frequencies, psd), len(white))
    return SeriesArchive(ifo, RATE, [Span(start * RATE, start * RATE + len(white))], [strain])


def _band(frequencies: np.ndarray, psd: Psd) -> np.ndarray:
    return np.clip((frequencies - 7) / 3, 0, 1)
