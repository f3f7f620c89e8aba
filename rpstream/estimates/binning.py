"""(d|h) and (h|h) of any waveform near a template, by relative binning (Zackay, Dai and Venumadhav 2018).

A waveform is h(f) = c(f) r(f). The carrier c has the template's phase and falls as f^(-7/6), so r is smooth, and is a
cubic spline through its values at a few nodes. Both products are then short sums over the nodes:

    (d|h)(t) = Σ conj(r) A(t),    (h|h) = Σ |r|² B.

Times are seconds from the candidate's. Whitened samples that are zero, in a gate or a gap, count in neither product.
"""

from functools import cache
from typing import NamedTuple

import lal
import numpy as np
from numpy.typing import NDArray
from scipy import fft, interpolate, sparse

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import chirp_times, final_frequencies, quick_stand_ins, waveforms
from rpstream.errors import RpstreamError
from rpstream.estimates.segments import Segment, Segments
from rpstream.estimates.waveform import LAST_FREQUENCY, face_on
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.times import NS_PER_SECOND

REACH = 0.06
"""Seconds on each side of the candidate's time in which a signal can arrive."""

_SECONDS = 8  # Once the carrier is taken out, the signal lies within so long a time.
_TAPS = 6  # on each side, to interpolate A(t)
_LAGS = np.arange(-round(REACH * RATE) - _TAPS, round(REACH * RATE) + _TAPS + 1)
_FEWEST_NODES, _NODES_PER_OCTAVE, _MOST_NODES = 56, 14, 192  # by octaves of the template's duration
_PROBE = 0.005  # Hz above the first node. The phase between the two tells a delay of up to 100 s.
_BULK = 0.03, 0.9  # The part of the template's power, by frequency, in which phases are compared.
_LEAST_POWER = 0.01  # A detector with data for less of the template than this is left out.
_LEAST_VARIANCE, _FEWEST_SECONDS = 0.8, 8  # of the noise's measured level, and of the data that measure it


class Summary(NamedTuple):
    """Of one detector."""

    d_h: NDArray[np.complex64]  # (lag, node) A
    h_h: NDArray[np.float32]  # (node,) B
    share_with_data: float  # of the template's power


class Binning:
    def __init__(self, segments: Segments, template: Bank, merger_ns: int, f_high: float) -> None:
        """`template` has one row, and merges at about `merger_ns`."""
        self._binary = np.array([template.mass1, template.mass2, template.spin1z, template.spin2z])
        bands = [segment.whitening.conditioning for segment in segments.detectors.values()]
        last = LAST_FREQUENCY / ((template.mass1[0] + template.mass2[0]) * lal.MTSUN_SI)
        # The band's edges lie on both the fine grid of frequencies and the coarse one.
        f_low = int(np.ceil(max(template.f_lower[0], min(band.f_low for band in bands))))
        f_high = int(min(f_high, last, max(band.f_high for band in bands)))
        self._band = f_low, f_high
        self.nodes = _nodes(f_low, f_high, float(chirp_times(template)[0]))
        self._coarse = self._frequencies(_SECONDS)
        knots = interpolate.make_interp_spline(self.nodes, np.eye(len(self.nodes)))
        self._splines = interpolate.BSpline.design_matrix(self._coarse, knots.t, 3).T.tocsr().astype(np.float32)
        self._to_nodes = knots.c.astype(np.float32)  # (spline, node)

        responses = {ifo: _response(segment) for ifo, segment in segments.detectors.items()}
        weights = np.sum([np.abs(response[self._bins(_SECONDS)]) ** 2 for response in responses.values()], axis=0)
        power = np.abs(self._waveform(self._coarse)) ** 2 * weights
        self._delay = self._delay_of(template, weights)
        self._probed = np.insert(self.nodes, 1, f_low + _PROBE)
        self._carrier_at_nodes = self._carrier(self._probed)
        self.rms_frequency = float(np.sqrt(np.average(self._coarse**2, weights=power)))
        self._bulk = self._bulk_weights(power)

        fine = self._frequencies(segments.seconds)
        after_stop = (merger_ns - to_ns(segments.stop)) / NS_PER_SECOND
        carrier = self._carrier(fine) * np.exp(-2j * np.pi * after_stop * fine)
        summaries = {
            ifo: self._summarize(segment, responses[ifo], carrier, segments.seconds)
            for ifo, segment in segments.detectors.items()
        }
        self.summaries = {ifo: one for ifo, one in summaries.items() if one.share_with_data > _LEAST_POWER}
        if not self.summaries:
            raise RpstreamError("no detector has whitened strain at its time")
        self._h_h = np.array([summary.h_h for summary in self.summaries.values()])

    def ratios(self, binaries: NDArray) -> tuple[NDArray[np.complex64], NDArray]:
        """For (4, n) masses and spins: (n, node) r, and (n,) the variance of its phase, which is twice the mismatch.

        Each is shifted in time to fit the template best.
        """
        ratios = (face_on(binaries, self._probed) / self._carrier_at_nodes).astype(np.complex64)
        phases = _unwrapped(np.angle(ratios.T), self._probed)[1:]
        offsets = self.nodes - self._bulk @ self.nodes
        slopes = (self._bulk * offsets) @ phases / (self._bulk @ offsets**2)
        residuals = phases - self._bulk @ phases - offsets[:, None] * slopes
        return self.delayed(np.delete(ratios, 1, axis=1), slopes / (2 * np.pi)), self._bulk @ residuals**2

    def template_ratios(self) -> NDArray[np.complex64]:
        return self.ratios(self._binary)[0]

    def delayed(self, ratios: NDArray[np.complex64], seconds: NDArray) -> NDArray[np.complex64]:
        angles = np.outer(-2 * np.pi * seconds, self.nodes).astype(np.float32)
        return ratios * (np.cos(angles) + 1j * np.sin(angles))

    def h_h(self, ratios: NDArray[np.complex64]) -> NDArray[np.float32]:
        """(detector, n) at 1 Mpc, face on and overhead."""
        return np.maximum(self._h_h @ (ratios.real**2 + ratios.imag**2).T, 1e-12)

    def d_h_weights(self, ifo: str, times: NDArray) -> NDArray[np.complex64]:
        """(time, node) A, interpolated with a windowed sinc around the middle of the band."""
        places = np.clip(times, -REACH, REACH) * RATE - _LAGS[0]
        columns = np.floor(places).astype(np.int32)[:, None] + np.arange(1 - _TAPS, _TAPS + 1, dtype=np.int32)
        offsets = (places[:, None] - columns).astype(np.float32)
        turns = np.float32(np.pi * sum(self._band) / RATE) * offsets
        window = np.cos(np.float32(np.pi / 2 / (_TAPS + 1)) * offsets) ** 6
        taps = np.sinc(offsets) * window * (np.cos(turns) + 1j * np.sin(turns))
        starts = np.arange(len(times) + 1, dtype=np.int32) * 2 * _TAPS
        kernel = sparse.csr_array((taps.ravel(), columns.ravel(), starts), (len(times), len(_LAGS)))
        return kernel @ self.summaries[ifo].d_h

    def _bins(self, seconds: int) -> slice:
        return slice(self._band[0] * seconds, self._band[1] * seconds + 1)

    def _frequencies(self, seconds: int) -> NDArray:
        bins = self._bins(seconds)
        return np.arange(bins.start, bins.stop) / seconds

    def _waveform(self, frequencies: NDArray) -> NDArray[np.complex128]:
        return face_on(self._binary, frequencies)[0]

    def _carrier(self, frequencies: NDArray) -> NDArray[np.complex128]:
        """The frequencies start at the band's lowest, where LAL then fixes the phase."""
        waveform = self._waveform(frequencies)
        size = abs(waveform[0]) * (frequencies / frequencies[0]) ** (-7 / 6)
        return size * np.exp(1j * (np.angle(waveform) - 2 * np.pi * self._delay * frequencies))

    def _delay_of(self, template: Bank, weights: NDArray) -> float:
        """Seconds by which the template comes after our waveform of its masses. Models differ on when a merger is."""
        stand_in = quick_stand_ins(template)
        own = next(waveforms(stand_in))(self._coarse) * (self._coarse < final_frequencies(stand_in)[0])
        overlaps = np.abs(fft.ifft(own * self._waveform(self._coarse).conj() * weights, _SECONDS * RATE))
        return float(fft.fftfreq(_SECONDS * RATE, 1 / _SECONDS)[overlaps.argmax()])

    def _bulk_weights(self, power: NDArray) -> NDArray:
        """(node,) shares of the power. Where there is little, the phases of waveforms that match can be far apart."""
        edges = np.concatenate([self.nodes[:1], (self.nodes[1:] + self.nodes[:-1]) / 2, self.nodes[-1:]])
        shares = np.diff(np.interp(edges, self._coarse, np.cumsum(power) / power.sum()).clip(*_BULK))
        return shares / shares.sum()

    def _summarize(self, segment: Segment, response: NDArray, carrier: NDArray, seconds: int) -> Summary:
        length, bins, has_data = seconds * RATE, self._bins(seconds), segment.samples != 0
        whitened = (carrier * fft.rfft(fft.irfft(response), length)[bins]).astype(np.complex64)
        strain = fft.rfft(segment.samples)[bins]
        with_data = fft.fft(fft.ifft(self._spread(whitened, seconds)) * has_data)[bins]
        shape = np.abs(self._waveform(self._coarse) / self._carrier(self._coarse))
        template = whitened * np.interp(self._frequencies(seconds), self._coarse, shape).astype(np.float32)
        scale = 4 / _SECONDS / self._snr_variance(strain, template, has_data, seconds)

        products = self._coarsened(strain * whitened.conj(), seconds) * np.float32(scale / np.sqrt(2 * RATE))
        d_h = self._splines.multiply(products).tocsr() @ phasors()[self._bins(_SECONDS)]
        power = self._coarsened(with_data * whitened.conj(), seconds).real
        share = float(power @ shape**2 / _SECONDS / (np.vdot(template, template).real / seconds))
        h_h = np.float32(scale) * (self._splines @ power) @ self._to_nodes
        return Summary(np.ascontiguousarray(d_h.T @ self._to_nodes), h_h, share)

    def _spread(self, in_band: NDArray, seconds: int) -> NDArray[np.complex64]:
        spectrum = np.zeros(seconds * RATE, np.complex64)
        spectrum[self._bins(seconds)] = in_band
        return spectrum

    def _coarsened(self, in_band: NDArray, seconds: int) -> NDArray[np.complex64]:
        """The spectrum of the _SECONDS around time 0, on the coarse grid."""
        series, half = fft.ifft(self._spread(in_band, seconds)), _SECONDS * RATE // 2
        return fft.fft(np.concatenate([series[:half], series[-half:]]))[self._bins(_SECONDS)]

    def _snr_variance(self, strain: NDArray, template: NDArray, has_data: NDArray, seconds: int) -> float:
        """Of the template's SNR at other times, which is 1 unless the noise has drifted from the PSD."""
        if has_data.sum() < _FEWEST_SECONDS * RATE:
            return 1.0
        measured = np.abs(fft.ifft(self._spread(strain * template.conj(), seconds))) ** 2
        power = np.abs(fft.ifft(self._spread(template, seconds))) ** 2
        expected = fft.irfft(fft.rfft(has_data.astype(np.float32)) * fft.rfft(power).conj())
        usable = np.flatnonzero(expected > expected.max() / 2)[::4]
        return max(_LEAST_VARIANCE, float(np.median(measured[usable] / expected[usable]) / np.log(2)))


def _response(segment: Segment) -> NDArray[np.complex128]:
    """1 / ASD with its phase, on the coarse grid up to Nyquist's frequency."""
    return np.append(segment.whitening.response(_SECONDS, RATE // 2), 0)


def _nodes(f_low: float, f_high: float, duration: float) -> NDArray:
    """They are even in a sum of powers of f like those in which two waveforms' phases differ."""
    count = min(_MOST_NODES, round(_FEWEST_NODES + _NODES_PER_OCTAVE * np.log2(1 + duration)))
    grid = np.geomspace(f_low, f_high, 1000)
    measure = sum((term - term[0]) / (term[-1] - term[0]) for term in (grid ** (-5 / 3), np.log(grid), np.sqrt(grid)))
    return np.interp(np.linspace(0, 3, count), measure, grid)


def _unwrapped(phases: NDArray, frequencies: NDArray) -> NDArray:
    """(frequency, n). Each step is taken as the one nearest to what the slope of the step before predicts."""
    steps, widths = np.diff(phases, axis=0).astype(float) / (2 * np.pi), np.diff(frequencies)
    steps[0] -= np.rint(steps[0])
    for row in range(1, len(steps)):
        steps[row] -= np.rint(steps[row] - steps[row - 1] * (widths[row] / widths[row - 1]))
    return 2 * np.pi * np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])


@cache
def phasors() -> NDArray[np.complex64]:
    """(coarse frequency, lag) exp(2πi f t)."""
    length = _SECONDS * RATE
    roots = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return roots[np.outer(np.arange(length // 2), _LAGS) % length]
