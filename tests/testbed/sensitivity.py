"""The SNRs of injections, from the search and from PyCBC's matched filter."""

from collections.abc import Sequence

import numpy as np
from pycbc.filter import make_frequency_series, matched_filter
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.waveform import get_fd_waveform
from scipy import signal

from rpstream.factors.model import Factors
from rpstream.injections.signals import Merger
from rpstream.io.strain.archive import Archive
from rpstream.messages import merger_ns
from rpstream.noise.conditioning import RATE
from testbed.simulated_network import F_LOW, PINNED, detectors, isotropic, replayed

IFOS = ("H1", "L1")
THRESHOLDS = {"H1": 8.0, "L1": 8.0, "network": 10.0}
WINDOW = 0.1  # seconds
FARTHEST = 9000.0  # Mpc

_SEGMENT = 8  # seconds


def pycbc_peaks(factors: Factors, archive: Archive, mergers: Sequence[Merger]) -> np.ndarray:
    """(injection, template) the highest SNR within WINDOW."""
    bank, frequencies = factors.bank, np.arange(_SEGMENT * RATE // 2 + 1) / _SEGMENT
    scale = 1e21
    psd = FrequencySeries(factors.psd.at(frequencies) * scale**2, 1 / _SEGMENT)
    templates = []
    for row in range(len(bank)):
        source = {name: column[row].item() for name, column in bank.columns().items()}
        templates.append(get_fd_waveform(delta_f=1 / _SEGMENT, **source)[0] * scale)
        templates[-1].resize(len(psd))
    peaks, taper = np.empty((len(mergers), len(bank))), signal.windows.tukey(_SEGMENT * RATE, 0.25)
    near = slice(round((6 - WINDOW) * RATE), round((6 + WINDOW) * RATE))
    band = {"low_frequency_cutoff": F_LOW, "high_frequency_cutoff": factors.recipe.f_high}
    for number, merger in enumerate(mergers):
        start = merger.time_ns * RATE // 10**9 - 6 * RATE
        data = make_frequency_series(TimeSeries(archive.read(start, start + len(taper)) * taper * scale, 1 / RATE))
        peaks[number] = [np.abs(matched_filter(one, data, psd, **band).numpy()[near]).max() for one in templates]
    return peaks


def recovered(factors: Factors, count: int, masses: tuple[float, float]) -> tuple[list[float], dict, dict]:
    """The injections' distances, and their SNRs from rpstream and from PyCBC."""
    rng = np.random.default_rng(0)
    mergers = [isotropic(rng, n, *rng.uniform(*masses, 2), rng.uniform(0.03, 1) * FARTHEST) for n in range(count)]
    archives, times = detectors(IFOS, mergers, seed=0), np.array([merger.time_ns for merger in mergers])
    ours = {name: np.zeros(count) for name in THRESHOLDS}
    for message in replayed(factors, archives, PINNED):
        if message["type"] == "triggers":
            name, found_ns, snrs = message["ifo"], message["time_ns"], message["snr"]
        elif message["type"] == "candidate":
            name, found_ns, snrs = "network", np.array([merger_ns(message)]), np.array([message["snr"]])
        else:
            continue
        injection, trigger = np.nonzero(np.abs(times[:, None] - found_ns) <= WINDOW * 1e9)
        np.maximum.at(ours[name], injection, snrs[trigger])
    peaks = np.array([pycbc_peaks(factors, archive, mergers) for archive in archives])
    # PyCBC's peaks need only share a template and pass the trigger threshold; ours must agree in time too.
    network = np.linalg.norm(peaks * (peaks >= PINNED.reconstructor.snr_threshold), axis=0).max(axis=1)
    theirs = dict(zip(IFOS, peaks.max(axis=2), strict=True)) | {"network": network}
    return [merger.distance for merger in mergers], ours, theirs
