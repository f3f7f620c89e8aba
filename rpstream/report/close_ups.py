"""Plots of one event or candidate."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from astropy.utils import iers
from matplotlib.axes import Axes
from numpy.typing import NDArray

from rpstream.noise.conditioning import RATE
from rpstream.report.drawing import colour, plain_log_ticks
from rpstream.report.messages import Candidate, Event
from rpstream.report.summary import Summary

_CONTEXT = 8  # Seconds either side, which set the scale of the energy.
_LEAST_DATA = 3 * RATE


@dataclass(frozen=True)
class QScan:
    times: NDArray  # seconds from the merger
    frequencies: NDArray
    energy: NDArray  # (time, frequency)


def q_scan(run: Summary, ifo: str, match: Event | Candidate) -> QScan | None:
    """None if too little whitened strain was kept around the merger."""
    start = match.end_time - _CONTEXT
    samples = run.whitened(ifo, start, match.end_time + _CONTEXT)
    known = np.abs(samples) < 1e12
    if np.count_nonzero(samples[known]) < _LEAST_DATA:
        return None
    # Heavier binaries chirp faster, and show best in tiles of lower Q.
    total_mass = match.mass1 + match.mass2
    before, q_range = (0.35, (4, 16)) if total_mass > 40 else (1.0, (12, 32)) if total_mass > 10 else (3.0, (40, 64))
    first, last = np.flatnonzero(known)[[0, -1]]
    samples = np.where(known, samples, 0)[first : last + 1]
    merger = match.time - start - first / RATE
    low, high = max(merger - before, 0), min(merger + before * 0.4, len(samples) / RATE)
    if high - low < before / 4:
        return None
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        from gwpy.timeseries import TimeSeries

        try:
            scan = TimeSeries(samples, sample_rate=RATE).q_transform(
                qrange=q_range,
                frange=(20, 512),
                outseg=(low, high),
                tres=before / 200,
                fres=120,
                logf=True,
                whiten=False,
            )
        except ValueError:  # Gates and gaps can leave no noise to normalize by.
            return None
    return QScan(scan.xindex.value - merger, scan.yindex.value, scan.value)


def energy(axes: Axes, scan: QScan) -> None:
    brightest = max(25, math.ceil(np.nan_to_num(scan.energy, posinf=0).max()))
    mesh = axes.pcolormesh(scan.times, scan.frequencies, scan.energy.T, vmin=0, vmax=brightest, rasterized=True)
    axes.figure.colorbar(mesh, label="Normalized energy", pad=0.02).outline.set_visible(False)
    axes.set(xlabel="Seconds from the merger", ylabel="Frequency (Hz)", yscale="log")
    axes.grid(False)
    plain_log_ticks(axes.yaxis)


def snr_series(axes: Axes, match: Event | Candidate) -> None:
    for ifo, sighting in match.detectors.items():
        if series := sighting.snr_series:
            snr = np.hypot(*np.array(series.values, float).reshape(-1, 2).T)
            times = series.start_ns / 1e9 - match.time + np.arange(len(snr)) / series.rate
            axes.plot(1000 * times, snr, color=colour(ifo), label=ifo)
    axes.set(xlabel="Milliseconds from the merger", ylabel="|SNR|", ylim=(0, None))
