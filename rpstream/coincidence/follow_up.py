"""Any template's SNR in one detector, below threshold too, from the whitened strain that its chain publishes."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.bank.waveforms import final_frequencies, waveforms
from rpstream.factors.model import Factors
from rpstream.factors.tiling import TAIL
from rpstream.messages import Amplitudes, Spectrum, WhitenedStrain
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.psd import Psd
from rpstream.noise.spans import from_ns, to_ns
from rpstream.noise.whitening import WhiteningFilter
from rpstream.times import NS_PER_SECOND

HALF_LENGTH = 100
"""Samples of an SNR series on each side of its centre."""

OFF_SOURCE = 32
"""Seconds before a candidate that show what the detector's noise does."""

_AFTER = RATE // 8
_RINGING = 4  # Seconds allowed at each end of a whitened template.


@dataclass(frozen=True)
class FollowUpSeries:
    start: int  # in samples
    values: NDArray[np.complex64]  # at RATE
    has_data: NDArray[np.bool_]  # False in a gap or a gate
    sigmasq: float

    @property
    def times_ns(self) -> NDArray[np.int64]:
        return to_ns(self.start) + np.arange(len(self.values)) * NS_PER_SECOND // RATE

    def around(self, centre_ns: int) -> "FollowUpSeries":
        first = from_ns(centre_ns) - HALF_LENGTH
        kept = slice(first - self.start, first - self.start + 2 * HALF_LENGTH + 1)
        return FollowUpSeries(first, self.values[kept], self.has_data[kept], self.sigmasq)


class FollowUp:
    def __init__(self, factors: Factors) -> None:
        self.whitening: WhiteningFilter | None = None
        self.channel: str | None = None
        self._factors = factors
        self._pieces: deque[tuple[int, NDArray[np.float32]]] = deque()
        self._memory = round((float(factors.durations.max()) + 2 * _RINGING + OFF_SOURCE) * RATE)

    def take_psd(self, message: Spectrum) -> None:
        conditioning = Conditioning(message["input_rate"], message["f_low"])
        self.whitening = WhiteningFilter(conditioning, Psd(message["frequencies"], message["values"]))
        self.channel = message.get("channel")  # A daemon of the first release names none.

    def asd(self) -> Amplitudes | None:
        """Of the band searched. Each value gives its hertz the weight that the filter does, lines included."""
        if not self.whitening:
            return None
        psd = self.whitening.whitened_psd
        hertz = np.arange(int(psd.frequencies[0]) + 1, int(psd.frequencies[-1]))
        weights = np.mean(1 / psd.at(hertz[:, None] + np.arange(-4, 4) / 8), axis=1)
        return {"first": int(hertz[0]), "values": (weights**-0.5).astype(np.float32)}

    def take_whitened(self, message: WhitenedStrain) -> None:
        start = from_ns(message["start_ns"])
        while self._pieces and self._pieces[-1][0] >= start:
            self._pieces.pop()
        self._pieces.append((start, np.array(message["samples"], np.float32)))

    def forget_before(self, time_ns: int) -> None:
        """Drop what no template that ends after this time reaches back to."""
        while self._pieces and self._pieces[0][0] + len(self._pieces[0][1]) < from_ns(time_ns) - self._memory:
            self._pieces.popleft()

    def snr_series(self, row: int, time_ns: int) -> FollowUpSeries | None:
        """From OFF_SOURCE before a time at which the template ends to just after it. None until the PSD has come."""
        if not (self.whitening and self._pieces):
            return None
        seconds = fft.next_fast_len(int(self._factors.durations[row]) + 2 * _RINGING + OFF_SOURCE)
        template = self._whitened_template(row, seconds, self.whitening)
        norm = float(np.linalg.norm(template))
        first, stop = from_ns(time_ns) - OFF_SOURCE * RATE, from_ns(time_ns) + _AFTER
        start = stop + (_RINGING - 1 - seconds) * RATE
        samples, kept = self._samples(start, start + seconds * RATE), slice(first - start, stop - start)
        values = fft.ifft(fft.fft(samples) * fft.fft((template / norm).astype(np.complex64)).conj())[kept] * 2**0.5
        return FollowUpSeries(first, values, samples[kept] != 0, 4 * RATE * norm**2)

    def _whitened_template(self, row: int, seconds: int, whitening: WhiteningFilter) -> NDArray[np.complex128]:
        """Analytic, ending at sample 0 and wrapped around."""
        factors, template = self._factors, self._factors.bank[row]
        f_high = min(factors.recipe.f_high, whitening.conditioning.f_high, final_frequencies(template)[0])
        bins = np.arange(np.ceil(template.f_lower[0] * seconds), f_high * seconds).astype(int)
        frequencies = bins / seconds
        spectrum = np.zeros(seconds * RATE, complex)
        spectrum[bins] = next(waveforms(template))(frequencies) * np.exp(-2j * np.pi * frequencies * factors.leads[row])
        spectrum[bins] *= whitening.response(seconds, int(f_high) + 1)[bins]
        series = fft.ifft(spectrum)
        series[round(TAIL * RATE) : (_RINGING + 1) * RATE] = 0
        return series

    def _samples(self, start: int, stop: int) -> NDArray[np.float32]:
        samples = np.zeros(stop - start, np.float32)
        for first, piece in self._pieces:
            low, high = max(start, first), min(stop, first + len(piece))
            if low < high:
                samples[low - start : high - start] = piece[low - first : high - first]
        return samples
