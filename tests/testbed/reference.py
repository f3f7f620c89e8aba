"""A plain float64 matched filter on PyCBC's waveforms, against which the search is checked.

It shares only the whitening filter with the search: no factors, tiles, screen or interpolator.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pycbc.detector import overhead_antenna_pattern
from pycbc.waveform import get_fd_waveform
from scipy import fft, ndimage

from rpstream.bank.templates import Bank
from rpstream.factors.model import Factors
from rpstream.factors.nodes import NodeWeights
from rpstream.factors.tiling import TAIL
from rpstream.injections.signals import Chirp
from rpstream.io.strain.archive import Archive
from rpstream.noise.conditioning import RATE, Conditioning, FilterState
from rpstream.noise.psd import Psd
from rpstream.noise.timeline import SETTLING_LENGTH
from rpstream.noise.whitening import FILTER_LENGTH, WhiteningFilter

FINE_RATE = 4096
WINDOW = 1 / 32


def pycbc_waveform(template: Bank, delta_f: float) -> NDArray[np.complex128]:
    """Of a one-row bank, projected as pycbc_banksim does it."""
    source = {name: column[0].item() for name, column in template.columns().items()}
    plus, cross = get_fd_waveform(delta_f=delta_f, **{"f_final": 0} | source)
    f_plus, f_cross = overhead_antenna_pattern(0, np.pi / 2, source.get("polarization", 0))
    return -(f_plus * plus.numpy() + f_cross * cross.numpy())


class DirectFilter:
    def __init__(self, archive: Archive, psd: Psd, f_low: float, longest: float) -> None:
        """`longest` is the longest template, in seconds."""
        ((first, last),) = archive.segments
        self.start = first // archive.sample_rate
        self.seconds = (last - first) // archive.sample_rate
        self.whitening = WhiteningFilter(Conditioning(archive.sample_rate, f_low), psd)
        conditioned = FilterState(self.whitening.conditioning).apply(archive.read(first, last))
        whitened = self.whitening.apply(np.concatenate([np.zeros(FILTER_LENGTH), conditioned]))
        whitened[:SETTLING_LENGTH] = 0
        self._duration = fft.next_fast_len(int(self.seconds + longest) + 16)
        self._data = fft.fft(whitened, self._duration * RATE)
        self._response = self.whitening.response(self._duration, RATE // 2)

    def snr(self, template: Bank) -> NDArray[np.complex128]:
        """Of a one-row bank, at FINE_RATE from `start`."""
        waveform = pycbc_waveform(template, 1 / self._duration)
        kept = min(len(waveform), int(self.whitening.conditioning.f_high * self._duration))
        series = fft.ifft(waveform[:kept] * self._response[:kept], self._duration * RATE)
        series[round(TAIL * RATE) : 8 * RATE] = 0
        series *= np.sqrt(2) / np.linalg.norm(series)
        product = (self._data * fft.fft(series).conj())[: len(series) // 2]
        return fft.ifft(product, self._duration * FINE_RATE)[: self.seconds * FINE_RATE] * FINE_RATE / RATE

    def peaks(self, template: Bank, threshold: float) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The GPS nanoseconds and heights of the peaks that are the highest within WINDOW."""
        snr = np.abs(self.snr(template))
        highest = ndimage.maximum_filter1d(snr, 2 * round(WINDOW * FINE_RATE) + 1)
        samples = np.flatnonzero((snr == highest) & (snr > threshold))
        samples = samples[(samples > SETTLING_LENGTH * FINE_RATE // RATE + 8) & (samples < len(snr) - 8)]
        before, top, after = snr[samples - 1], snr[samples], snr[samples + 1]
        heights = top + (after - before) ** 2 / (8 * (2 * top - before - after))
        return self.start * 10**9 + samples * 10**9 // FINE_RATE, heights


@dataclass(frozen=True)
class Agreement:
    peaks: int
    found: int
    repeated: int
    rms_difference: float


def compare_peaks(direct: DirectFilter, bank: Bank, rows: list[int], triggers: dict, threshold: float) -> Agreement:
    """How many of the direct filter's peaks above `threshold` have a trigger within WINDOW."""
    counts, differences = [], []
    for row in rows:
        own = triggers["template_id"] == row
        times, snrs = triggers["time_ns"][own], triggers["snr"][own]
        for time, height in zip(*direct.peaks(bank[int(row)], threshold), strict=True):
            near = np.abs(times - time) <= WINDOW * 1e9
            counts.append((near.sum(), np.sum(np.abs(times - time) <= WINDOW * 1e9 / 2)))
            differences.extend(snrs[near][:1] - height)
    within, close = np.reshape(counts, (-1, 2)).T
    return Agreement(len(counts), int(np.sum(within > 0)), int(np.sum(close > 1)), float(np.std(differences)))


def snr_losses(direct: DirectFilter, bank: Bank, chirps: dict[int, Chirp], triggers: dict) -> NDArray[np.float64]:
    """For each row's own injection, the share of the direct SNR that its trigger lacks."""
    losses = []
    for row, chirp in chirps.items():
        times, heights = direct.peaks(bank[row], 8)
        near = (triggers["template_id"] == row) & (np.abs(triggers["time_ns"] - chirp.time_ns) < 10**7)
        losses.append(1 - triggers["snr"][near].max() / heights[np.abs(times - chirp.time_ns).argmin()])
    return np.array(losses)


def worst_rows(factors: Factors, count: int) -> list[int]:
    """The templates of which the factors keep the least."""
    weights, kept = NodeWeights(factors.psd, factors.recipe.f_high), np.empty(len(factors.bank))
    for group in factors.groups:
        kept[group.template_ids] = np.abs(group.coefficients @ group.surrogates) ** 2 @ weights.at(group.nodes)
    return np.argsort(kept)[:count].tolist()


def chirp_like(bank: Bank, row: int, time_ns: int, snr: float, psd: Psd, phase: float = 0.0) -> Chirp:
    source = (float(column[row]) for column in (bank.mass1, bank.mass2))
    spins = {"spin1z": float(bank.spin1z[row]), "spin2z": float(bank.spin2z[row])}
    if bank[row].is_generic[0]:
        extras = {name: float(column[row]) for name, column in bank.extras.items()}
        spins |= {"approximant": str(bank.approximant[row]), "extras": extras}
    return Chirp(time_ns, *source, snr, psd, float(bank.f_lower[row]), phase=phase, **spins)
