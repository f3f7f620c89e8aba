"""One detector's offline search from PyCBC's parts: gating, a median PSD, the power χ² and the sine-Gaussian χ²."""

from types import SimpleNamespace

import numpy as np
from pycbc import filter as filters
from pycbc import psd as psds
from pycbc import strain as strains
from pycbc.events.ranking import newsnr, newsnr_sgveto
from pycbc.io import WaveformArray
from pycbc.pnutils import get_freq
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.vetoes import power_chisq_at_points_from_precomputed, power_chisq_bins
from pycbc.vetoes.sgchisq import SingleDetSGChisq
from pycbc.waveform import get_fd_waveform
from scipy import fft, signal

from rpstream.bank.templates import Bank

RATE, DURATION, F_HIGH = 1024, 128, 480.0
SCALE = 2.0**69  # PyCBC works in single precision.

_THRESHOLD = 5.3
_SINE_GAUSSIANS = "mtotal>30:" + ",".join(f"20-{offset}" for offset in range(15, 121, 15))  # as in its O3 searches


def spectra(samples: np.ndarray, f_low: float) -> tuple[FrequencySeries, FrequencySeries]:
    """Of up to DURATION seconds at RATE: the scaled, gated strain and its PSD."""
    series = filters.highpass(TimeSeries(samples * SCALE, 1 / RATE), 0.7 * f_low)
    loud = strains.detect_loud_glitches(
        series, 4, 2, low_freq_cutoff=f_low, threshold=50, cluster_window=0.5, corrupt_time=2
    )
    series = strains.gate_data(series, [(float(time), 0.125, 0.25) for time in loud])
    psd = psds.interpolate(psds.welch(series[RATE:-RATE], 4 * RATE, 2 * RATE), 1 / DURATION)
    psd = psds.inverse_spectrum_truncation(psd, 4 * RATE, low_frequency_cutoff=f_low - 2, trunc_method="hann")
    faded = series.numpy() * signal.windows.tukey(len(series), 4 * RATE / len(series))
    return FrequencySeries(fft.rfft(faded, DURATION * RATE) / RATE, 1 / DURATION), psd


class Search:
    def __init__(self, bank: Bank, f_low: float) -> None:
        columns = {name: getattr(bank, name) for name in ("mass1", "mass2", "spin1z", "spin2z")}
        table = WaveformArray.from_kwargs(**columns, template_hash=np.arange(len(bank)))
        self._extra = SingleDetSGChisq(SimpleNamespace(table=table), "16", 4, [_SINE_GAUSSIANS])
        self._f_low, self._templates = f_low, []
        for row in table:
            source = {name: row[name] for name in columns}
            template = get_fd_waveform(
                approximant="IMRPhenomD", delta_f=1 / DURATION, f_lower=f_low, f_final=RATE / 2, **source
            )[0]
            template.resize(DURATION * RATE // 2 + 1)
            template = (template * SCALE).astype(np.complex64)
            template.params, template.f_lower = row, f_low
            template.bins = max(3, int(0.72 * get_freq("fSEOBNRv4Peak", *source.values()) ** 0.7))
            self._templates.append(template)

    def triggers(self, samples: np.ndarray) -> list[tuple[float, float]]:
        """Seconds and statistic of every trigger that could be the best within half a second."""
        strain, psd = spectra(samples, self._f_low)
        self._psd, self._weighted = psd.astype(np.float32), (strain / psd).astype(np.complex64)
        peaks, found, edges = [], [], {}
        for template in self._templates:
            norm = 4 / DURATION / filters.sigma(template, self._psd, self._f_low, F_HIGH)
            series = fft.ifft(self._product(template), norm="forward")
            if (snr := np.abs(series) * np.float32(norm)).max() > _THRESHOLD:
                tops = signal.find_peaks(snr, _THRESHOLD, distance=RATE // 4)[0]
                peaks += [(snr[top], top, series[top : top + 1].copy(), norm, template) for top in tops]
        best = np.zeros(DURATION * RATE, np.float32)  # the highest statistic so far near each sample
        for snr, top, value, norm, template in sorted(peaks, key=lambda peak: -peak[0]):
            if snr <= best[top]:
                continue
            if id(template) not in edges:
                edges[id(template)] = power_chisq_bins(template, template.bins, self._psd, self._f_low, F_HIGH)
            product, bins = FrequencySeries(self._product(template), 1 / DURATION, copy=False), edges[id(template)]
            chisq, freedom = (
                power_chisq_at_points_from_precomputed(product, value, norm, bins, np.array([top])),
                2 * template.bins - 2,
            )
            if newsnr(snr, chisq[0] / freedom) > max(5, best[top]):
                self._extra.cached_chisq_bins = lambda *_, bins=bins: bins
                extra = self._extra.values(
                    self._weighted, template, self._psd, value, norm, chisq, np.array([freedom]), [top]
                )
                found.append((top / RATE, float(newsnr_sgveto(snr, chisq[0] / freedom, extra[0]))))
                near = slice(max(0, top - RATE // 2), top + RATE // 2)
                best[near] = np.maximum(best[near], found[-1][1])
        return found

    def _product(self, template: FrequencySeries) -> np.ndarray:
        product, band = (
            np.zeros(DURATION * RATE, np.complex64),
            slice(round(self._f_low * DURATION), round(F_HIGH * DURATION)),
        )
        product[band] = template.numpy()[band].conj() * self._weighted.numpy()[band]
        return product
