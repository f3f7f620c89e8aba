"""When the signal arrived in the detectors that saw it, and a quick likelihood that ignores their coherence."""

import numpy as np
from numpy.typing import NDArray

from rpstream.estimates import distance
from rpstream.estimates.binning import Binning
from rpstream.noise.conditioning import RATE
from rpstream.sites import light_travel_time

_LAGS = np.arange(-16, 17) / RATE  # within which a waveform's peak is sought
_SLACK = 0.002  # seconds that noise may add to a delay
_SEEN = 4.0  # A lower peak says little about the time.


class Arrivals:
    def __init__(self, binning: Binning) -> None:
        """The candidate's time is that of its loudest detector."""
        self._binning, ifos = binning, list(binning.summaries)
        template = binning.template_ratios()
        sigmas = dict(zip(ifos, np.sqrt(binning.h_h(template)[:, 0]), strict=True))

        def peak(ifo: str, times: NDArray) -> tuple[float, float]:
            snrs = np.abs(binning.d_h_weights(ifo, times) @ template[0].conj()) / sigmas[ifo]
            return snrs.max(), times[snrs.argmax()]

        loudest = max(ifos, key=lambda ifo: peak(ifo, _LAGS))
        self.ifos = [loudest, *(ifo for ifo in ifos if ifo != loudest)]
        _, start = peak(loudest, _LAGS)
        times = {loudest: start}
        for ifo in self.ifos[1:]:
            longest = light_travel_time(ifo, loudest) + _SLACK
            snr, time = peak(ifo, start + np.arange(-longest, longest, 0.25 / RATE))
            if snr >= _SEEN:
                times[ifo] = time
        self._rows = [ifos.index(ifo) for ifo in times]
        self._d_h = [binning.d_h_weights(ifo, time + _LAGS).conj().T for ifo, time in times.items()]
        self._start = start

    def align(self, ratios: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The waveforms, shifted so that each peaks at time 0; their SNRs in quadrature; and their log-likelihoods."""
        h_h = self._binning.h_h(ratios)[self._rows]
        power = np.sum([np.abs(ratios @ d_h) ** 2 / one[:, None] for d_h, one in zip(self._d_h, h_h, strict=True)], 0)
        best = power[:, 1:-1].argmax(axis=1) + 1
        before, middle, after = (power[np.arange(len(best)), best + step].astype(float) for step in (-1, 0, 1))
        offsets = np.clip((after - before) / np.maximum(2 * (2 * middle - before - after), 1e-9), -1, 1)
        snrs = np.sqrt(middle + offsets * (after - before) / 4)
        # An average source is about half as loud as one that is overhead and face on.
        volume = distance.log_prior(np.sqrt(h_h.sum(axis=0)) / 2 / np.maximum(snrs, distance.FAINTEST))
        shifted = self._binning.delayed(ratios, self._start + _LAGS[best] + offsets / RATE)
        return shifted, snrs, snrs**2 / 2 + volume
