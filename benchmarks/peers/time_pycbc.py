"""Time PyCBC Live's batched filter, peak finder and χ² on whitened noise: time_pycbc.py BANK.hdf CHUNK"""

import json
import sys
import time
from functools import cache

import offline  # noqa: F401

# isort: split
import h5py
import numpy as np
import pycbc
from pycbc.fft.backend_support import get_backend
from pycbc.filter import LiveBatchMatchedFilter
from pycbc.psd import aLIGOZeroDetHighPower
from pycbc.types import FrequencySeries
from pycbc.waveform import LiveFilterBank, add_length_estimator
from pycbc.waveform.waveform import imrphenomd_length_in_time

RATE = 2048


class QuietStrain:
    """The part of PyCBC's StrainBuffer that the filter uses. Its data are made once, so they are not timed."""

    sample_rate, trim_padding, start_time = RATE, RATE // 2, 0.0

    def __init__(self, chunk: int) -> None:
        self.blocksize = chunk
        self.overwhitened_data = cache(self._spectrum)

    @staticmethod
    def _spectrum(delta_f: float) -> FrequencySeries:
        bins = round(RATE / 2 / delta_f) + 1
        psd = aLIGOZeroDetHighPower(bins, delta_f, 10).numpy() * pycbc.DYN_RANGE_FAC**2
        psd[psd == 0] = np.inf
        noise = np.random.default_rng(0).normal(size=2 * bins).view(complex) / np.sqrt(4 * delta_f * psd)
        spectrum = FrequencySeries(noise.astype(np.complex64), delta_f)
        spectrum.psd = FrequencySeries(psd.astype(np.float32), delta_f)
        return spectrum


class NoSineGaussianVeto:
    def values(self, *_: object) -> None:
        return None


def rate(bank: str, chunk: int, increment: int) -> float:
    with h5py.File(bank) as file:
        approximant = None if "inclination" in file else "IMRPhenomD"  # None is each row's own.
    templates = list(LiveFilterBank(bank, RATE, chunk + 1, approximant=approximant, increment=increment))
    search = LiveBatchMatchedFilter(templates, 4.5, "16", NoSineGaussianVeto(), 2**22, max_triggers_in_batch=30)
    strain = QuietStrain(chunk)
    search.process_data(strain)
    began, chunks = time.process_time(), 0
    while chunks < 2 or time.process_time() - began < 0.7:
        search.process_data(strain)
        chunks += 1
    return len(templates) * chunk * chunks / (time.process_time() - began)


if __name__ == "__main__":
    add_length_estimator("IMRPhenomXP", imrphenomd_length_in_time)  # PyCBC has none, and uses this for IMRPhenomPv2.
    # The increment sets the FFT lengths, and an awkward length halves the rate.
    rates = {increment: rate(sys.argv[1], int(sys.argv[2]), increment) for increment in (1, 2, 8, 16)}
    best = max(rates, key=rates.__getitem__)
    print(json.dumps({"rate": rates[best], "note": f"{get_backend().__name__}, increment {best}"}))
