"""Quick matches of waveforms whose harmonics beat, so that their phase is not smooth."""

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.space import F_HIGH
from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import aligned_stand_ins, final_frequencies, waveforms
from rpstream.noise.psd import Psd

_TEETH, _SHIFTS = 64, 128
_STEP = 0.05  # Hz
_PAIRS_AT_ONCE = 1_000_000

Samples = NDArray[np.complex64]
"""Whitened waveforms of unit norm, with the comb's frequencies along the last axis."""


class Comb:
    """Samples waveforms at a few hundred frequencies. That resolves the ratio of two which match, if not each of them.

    Most of the frequencies come in threes, a fixed distance apart. A shift in time turns the products within each three
    alike, so those products tell which pairs are worth a search over time.
    """

    def __init__(self, psd: Psd, typical: Bank) -> None:
        f_low, top = float(typical.f_lower[0]), min(F_HIGH, float(final_frequencies(typical)[0]))
        fine = np.arange(f_low, F_HIGH, _STEP, dtype=float)
        sensitivity = 1 / psd.at(fine)
        power = np.abs(next(waveforms(aligned_stand_ins(typical)))(fine)) ** 2 * sensitivity
        shares = np.cumsum(power) / power.sum()
        width = float(np.ptp(np.interp([0.16, 0.84], shares, fine))) / 2
        teeth = np.interp((np.arange(_TEETH) + 0.5) / _TEETH, shares, fine)
        threes = teeth + width * np.array([[0], [0.2], [0.9]])
        self.frequencies, places = np.unique([*threes.ravel(), *np.geomspace(f_low, top, 64)], return_inverse=True)
        self._threes = places[: threes.size].reshape(threes.shape)
        edges = np.concatenate([[f_low], (self.frequencies[1:] + self.frequencies[:-1]) / 2, self.frequencies[-1:]])
        cells = np.maximum(np.diff(np.interp(edges, fine, np.cumsum(sensitivity))), 1e-6 * sensitivity.min())
        self._whitening = np.sqrt(cells)
        # The teeth crowd where the power is, so each must count alike.
        evening = np.interp(threes, fine, sensitivity) / cells[self._threes] / np.interp(teeth, fine, power)
        self._evening = np.sqrt(evening / evening.mean()).astype(np.float32)
        shifts = (np.arange(_SHIFTS) - _SHIFTS / 2) / (16 * width)
        self._turns = np.exp(2j * np.pi * np.outer(self.frequencies, shifts)).astype(np.complex64)

    def whitened(self, bank: Bank) -> NDArray[np.complex128]:
        """(template, frequency)"""
        values = np.reshape(
            [waveform(self.frequencies) for waveform in waveforms(bank)], (len(bank), len(self.frequencies))
        )
        return values * self._whitening * (self.frequencies <= final_frequencies(bank)[:, None])

    def sampled(self, bank: Bank) -> Samples:
        return unit(self.whitened(bank))

    def products(self, samples: Samples) -> NDArray[np.complex64]:
        """(distance, template, tooth)"""
        threes = samples[:, self._threes] * self._evening
        return unit(threes[:, 1:] * threes[:, :1].conj()).transpose(1, 0, 2)

    def best_matches(self, sources: Samples, templates: Samples, tries: int) -> tuple[NDArray[np.intp], NDArray]:
        """Each source's best template among the likeliest `tries`, and their match, maximized over time and phase."""
        rows, matches = likeliest(self.products(sources), self.products(templates), tries), []
        for first in range(0, len(sources), step := 2048 // tries + 1):
            part = slice(first, first + step)
            matches.append(peaks(np.abs(self.overlaps(sources[part, None], templates[rows[part]]))))
        best = np.arange(len(sources)), np.concatenate(matches).argmax(axis=1)
        return rows[best], np.concatenate(matches)[best]

    def overlaps(self, sources: Samples, templates: Samples) -> NDArray[np.complex64]:
        """With time along the last axis. The two are broadcast against each other."""
        ratios = sources * templates.conj()
        return (ratios.reshape(-1, ratios.shape[-1]) @ self._turns).reshape(*ratios.shape[:-1], _SHIFTS)


def likeliest(sources: NDArray[np.complex64], templates: NDArray[np.complex64], count: int) -> NDArray[np.intp]:
    """The (source, up to `count`) templates whose `Comb.products` are most alike."""
    step, count, found = max(64, _PAIRS_AT_ONCE // templates.shape[1]), min(count, templates.shape[1]), []
    for first in range(0, sources.shape[1], step):
        likeness = np.abs(sources[:, first : first + step].conj() @ templates.transpose(0, 2, 1)).sum(axis=0)
        found.append(np.argpartition(likeness, -count, axis=1)[:, -count:].copy())
    return np.concatenate(found)


def peaks(sizes: NDArray[np.float32]) -> NDArray[np.float32]:
    """The highest along the last axis, by a parabola through three samples."""
    around = sizes[..., 1:-1].argmax(axis=-1)[..., None] + np.arange(3)
    before, peak, after = np.moveaxis(np.take_along_axis(sizes, around, axis=-1), -1, 0)
    return peak + (after - before) ** 2 / (8 * np.maximum(2 * peak - before - after, np.abs(after - before) + 1e-12))


def unit(vectors: NDArray) -> Samples:
    """Along the last axis. Zero stays zero."""
    return (vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)).astype(np.complex64)
