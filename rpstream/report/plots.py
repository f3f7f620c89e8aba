"""Plots of a whole run. Each draws on the axes that it is given."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import stats

from rpstream.report.drawing import INK, colour, plain_log_ticks
from rpstream.report.summary import Summary

_DOTS: dict[str, Any] = {
    "marker": "o",
    "markersize": 2.5,
    "markeredgewidth": 0,
    "linestyle": "",
    "alpha": 0.7,
    "rasterized": True,
}


def foreground(axes: Axes, run: Summary, single: bool) -> None:
    """The count of candidates beyond each inverse false-alarm rate, over what noise gives in the time searched."""
    intervals = np.sort([1 / far for far, is_single in run.fars.values() if is_single == single and far > 0])[::-1]
    searched = [0.0, 0.0, *sorted(detector.searched for detector in run.detectors.values())]
    seconds = max(searched[-1 if single else -2], 1)
    grid = np.geomspace(min(intervals[-1], seconds) / 3, max(intervals[0], seconds) * 3, 400)
    for sigmas in 3, 2, 1:
        low, high = (stats.poisson.ppf(stats.norm.cdf(side * sigmas), seconds / grid) for side in (-1, 1))
        axes.fill_between(grid / 3600, low, high, color=INK, alpha=0.08, linewidth=0, label="1, 2, 3σ")
    axes.plot(grid / 3600, seconds / grid, "--", color=INK, linewidth=0.9, label="background")
    counts = np.arange(1, len(intervals) + 1)
    axes.plot(intervals / 3600, counts, "o-", drawstyle="steps-post", color="#e5533d", markersize=4, label="foreground")
    axes.set(xscale="log", yscale="log", xlabel="Inverse false-alarm rate (hours)", ylabel="Cumulative number")
    axes.set(xlim=grid[[0, -1]] / 3600, ylim=(0.1, 3 * max(len(intervals), seconds / intervals[-1], 2)))
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)


def snr_by_time(axes: Axes, run: Summary) -> None:
    for ifo, detector in run.detectors.items():
        times, snrs = detector.snr_by_time.thinned()
        axes.plot(_elapsed(run, times), snrs, color=colour(ifo), label=ifo, **_DOTS)
    if events := run.events.items:
        times = np.array([event.time for event in events])
        axes.scatter(_elapsed(run, times), [event.snr for event in events], 60, "none", edgecolors=INK, label="event")
    axes.set(ylabel="SNR", yscale="log")
    plain_log_ticks(axes.yaxis)
    _mark_time(axes, run)


def chisq_by_snr(axes: Axes, run: Summary) -> None:
    for ifo, detector in run.detectors.items():
        axes.plot(*detector.chisq_by_snr.thinned(), color=colour(ifo), label=ifo, **_DOTS)
    if events := [(event.snr, event.chisq) for event in run.events.items if event.chisq]:
        snrs, chisqs = np.transpose(events)
        axes.scatter(snrs, chisqs, 60, "none", edgecolors=INK, label="event")
    axes.axhline(1, color=INK, linewidth=0.6, linestyle="--")
    axes.set(xlabel="SNR", ylabel="Reduced χ²", xscale="log", yscale="log")
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)


def spectra(axes: Axes, run: Summary) -> None:
    for ifo, detector in run.detectors.items():
        for age, (_, curve) in enumerate(reversed(detector.spectra)):
            label = f"{ifo} at first" if age else ifo
            axes.loglog(*curve, color=colour(ifo), alpha=0.35 if age else 1, linewidth=1, label=label)
    axes.set(xlabel="Frequency (Hz)", ylabel="Strain / √Hz")
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)


def history(axes: Axes, run: Summary, quantity: str, label: str) -> None:
    for ifo, detector in run.detectors.items():
        times, values = getattr(detector, quantity).thinned()
        # Dots, as a line would bridge the gaps.
        axes.plot(_elapsed(run, times), values, ".", markersize=3, color=colour(ifo), label=ifo)
    axes.set(ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
    _mark_time(axes, run)


def injections(axes: Axes, run: Summary) -> None:
    for outcome, marker, shade in (("found", "o", "#3aa981"), ("missed", "x", "#e5533d")):
        times, snrs = run.injected[outcome].thinned()
        axes.plot(_elapsed(run, times), snrs, marker, markersize=5, color=shade, label=outcome, rasterized=True)
    axes.set(ylabel="Optimal SNR", ylim=(0, 1.1 * axes.get_ylim()[1]))
    _mark_time(axes, run)


def _unit(run: Summary) -> tuple[int, str]:
    length = run.stop - run.start
    return (3600, "Hours") if length > 3 * 3600 else (60, "Minutes") if length > 1200 else (1, "Seconds")


def _elapsed(run: Summary, times: NDArray) -> NDArray:
    return (times - run.start) / _unit(run)[0]


def _mark_time(axes: Axes, run: Summary) -> None:
    """Gaps are shaded, gates are triangles along the top, and refreshes are dotted lines."""
    height = axes.get_xaxis_transform()
    limits = axes.get_ylim()
    for ifo, detector in run.detectors.items():
        gaps, gates, refreshes = (
            _elapsed(run, np.reshape(spans.joined(), (-1, 2)))
            for spans in (detector.gaps, detector.gates, detector.refreshes)
        )
        style: dict[str, Any] = {"color": colour(ifo), "transform": height}
        if len(gaps):
            bars = [(start, stop - start) for start, stop in gaps]
            axes.broken_barh(bars, (0, 1), alpha=0.15, linewidth=0, label="gap", **style)
        if len(gates):
            axes.plot(gates[:, 0], np.ones(len(gates)), "v", clip_on=False, label="gate", **style)
        if len(refreshes):
            axes.vlines(refreshes[:, 0], 0, 1, linestyles=":", linewidth=0.8, label="refresh", **style)
    scale, unit = _unit(run)
    axes.set(xlabel=f"{unit} from GPS {run.start}", xlim=(0, max(run.stop - run.start, 1) / scale), ylim=limits)
