"""Tell a very loud merger from a glitch, by how much of it one waveform explains."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import final_frequencies, quick_stand_ins, waveforms
from rpstream.noise.conditioning import RATE
from rpstream.noise.gating import AFTER_PEAK, BEFORE_PEAK
from rpstream.noise.whitening import WhiteningFilter

LEAST_MATCH = 0.95

_MOST_NOISE = 0.05  # The share of a window's energy that may be put down to noise.
_DURATION = 8
_SHIFT = RATE // 16  # How far a heavy binary's merger may lie from the loudest sample.
_LIGHT = 12.0  # A lower chirp mass may be loudest well before its merger, and has too many cycles for a long window.
_HEAVIEST = 120.0  # total mass
_LIGHT_HALF_WINDOW, _LIGHT_LEAD = RATE // 16, 3 * RATE
_CELL = np.array([0.06, 0.35, 0.34])  # in ln(chirp mass), effective spin and mass ratio
_MOST_CELLS, _NEIGHBOURS, _WORTH_REFINING = 400, 48, 0.8


class MergerTest:
    """Judges the whitened samples around a peak. So short a stretch needs few waveforms.

    It tries one template from each part of the bank, and then the neighbours of the best. A coarse set of black holes
    is tried too, as a loud merger may lie outside a small bank.
    """

    def __init__(self, whitening: WhiteningFilter, bank: Bank) -> None:
        self._whitening, self._bank = whitening, bank

    def __call__(self, whitened: NDArray[np.float64]) -> int | None:
        """If it is a merger, the number of samples from the peak to the merger."""
        match, ahead, place = max((one.best(whitened) for one in self._coarse), key=lambda best: best[0])
        for _ in range(2):
            if _WORTH_REFINING < match < LEAST_MATCH:
                distances = np.sum(((self._places - place) / _CELL) ** 2, axis=1)
                near = self._bank[np.argpartition(distances, min(_NEIGHBOURS, len(distances) - 1))[:_NEIGHBOURS]]
                match, ahead, place = max((one.best(whitened) for one in self._sets(near)), key=lambda best: best[0])
        return ahead if match >= LEAST_MATCH else None

    def prepare(self) -> None:
        """Make the waveforms now. Otherwise the first glitch waits most of a second for them."""
        _ = self._coarse

    @cached_property
    def _places(self) -> NDArray[np.float64]:
        return _places(self._bank)

    @cached_property
    def _coarse(self) -> list["_Waveforms"]:
        for scale in 1.25 ** np.arange(40):
            cells = np.floor(self._places / (scale * _CELL)) @ [10_000, 100, 1]
            if len(rows := np.unique(cells, return_index=True)[1]) <= _MOST_CELLS:
                break
        f_low = self._whitening.conditioning.f_low
        total, share, spin = np.array(list(product(np.geomspace(10, 400, 36), [0.5, 0.75, 0.88], [-0.5, 0, 0.6]))).T
        usual = Bank.of(total * share, total * (1 - share), spin, spin).resolved(f_low / 2, "IMRPhenomD")
        return [
            *self._sets(self._bank[rows]),
            _Waveforms(usual[final_frequencies(usual) > 2 * f_low], self._whitening, False),
        ]

    def _sets(self, bank: Bank) -> list["_Waveforms"]:
        bank = quick_stand_ins(bank)
        # A real signal goes on below the band and a simulated one may not. That shows only in the heaviest.
        lower = replace(bank, f_lower=np.full(len(bank), self._whitening.conditioning.f_low / 2))
        light, heaviest = bank.chirp_mass < _LIGHT, bank.mass1 + bank.mass2 > _HEAVIEST
        parts = (
            (lower[light], True),
            (lower[~light], False),
            (replace(bank, f_lower=0.95 * bank.f_lower)[heaviest], False),
        )
        return [_Waveforms(part, self._whitening, is_light) for part, is_light in parts if len(part)]


class _Waveforms:
    def __init__(self, bank: Bank, whitening: WhiteningFilter, light: bool) -> None:
        self._before, self._after = (_LIGHT_HALF_WINDOW,) * 2 if light else (BEFORE_PEAK, AFTER_PEAK)
        self._lead, self._places = _LIGHT_LEAD if light else _SHIFT, _places(bank)
        frequencies = np.arange(_DURATION * RATE // 2) / _DURATION
        response, pieces = whitening.response(_DURATION, RATE // 2), []
        # No inspiral may wrap around.
        starts = np.maximum(bank.f_lower, np.where(bank.has_higher_modes, 150, 90) * bank.chirp_mass**-0.625)
        for waveform, f_low, f_high in zip(waveforms(bank), starts, final_frequencies(bank), strict=True):
            band = (frequencies >= f_low) & (frequencies <= max(f_high, f_low + 1))
            spectrum = np.zeros(_DURATION * RATE, np.complex64)
            spectrum[np.flatnonzero(band)] = waveform(frequencies[band]) * response[band]
            pieces.append(fft.ifft(spectrum)[np.arange(-self._before - self._lead, self._after + _SHIFT)])
        series = np.reshape(pieces, (len(bank), self._before + self._lead + self._after + _SHIFT))
        energy = np.cumsum(np.abs(series).astype(float) ** 2, axis=1)
        length = self._before + self._after
        norms = np.sqrt(energy[:, length:] - energy[:, :-length])
        # Far from its loudest, an inspiral is nearly a pure tone, as scattered light is.
        self._norms = np.where(norms > 0.3 * norms.max(axis=1, keepdims=True), norms, np.inf).astype(np.float32)
        self._spectra = fft.fft(series, fft.next_fast_len(series.shape[1]), axis=1)

    def best(self, whitened: NDArray[np.float64]) -> tuple[float, int, NDArray[np.float64]]:
        """The highest match, the samples from the peak to that waveform's merger, and its place."""
        if not len(self._spectra):
            return 0.0, 0, np.zeros(3)
        window = whitened[BEFORE_PEAK - self._before : BEFORE_PEAK + self._after]
        # No waveform explains the noise, whose variance is about 1.
        energy = float(window @ window)
        snr = np.sqrt(max(energy - len(window), (1 - _MOST_NOISE) * energy))
        data = fft.fft((window / snr).astype(np.float32), self._spectra.shape[1])
        matches = np.abs(fft.ifft(self._spectra * data.conj(), axis=1)[:, : self._norms.shape[1]]) / self._norms
        row, shift = np.unravel_index(matches.argmax(), matches.shape)
        return float(matches[row, shift] * np.sqrt(2)), self._lead - int(shift), self._places[row]


def _places(bank: Bank) -> NDArray[np.float64]:
    return np.stack([np.log(bank.chirp_mass), bank.effective_spin, bank.mass_ratio], axis=1)
