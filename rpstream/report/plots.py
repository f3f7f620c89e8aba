"""Plots of a whole run. Each draws on the axes that it is given."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rpstream.report.drawing import INK, colour, plain_log_ticks
from rpstream.report.summary import Summary

_MOST_LINES = 60  # More would hide the data.
_DOTS: dict[str, Any] = {
    "marker": "o",
    "markersize": 2.5,
    "markeredgewidth": 0,
    "linestyle": "",
    "alpha": 0.7,
    "rasterized": True,
}


def snr_by_time(axes: Axes, run: Summary) -> None:
    for ifo, detector in run.detectors.items():
        times, snrs = detector.snr_by_time.thinned()
        axes.plot(run.time_axis.places(times), snrs, color=colour(ifo), label=ifo, **_DOTS)
    if events := run.events.items:
        times = np.array([event.time for event in events])
        axes.scatter(
            run.time_axis.places(times), [event.snr for event in events], 60, "none", edgecolors=INK, label="event"
        )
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
        axes.plot(run.time_axis.places(times), values, ".", markersize=3, color=colour(ifo), label=ifo)
    axes.set(ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
    _mark_time(axes, run)


def injections(axes: Axes, run: Summary) -> None:
    for outcome, marker, shade in (("found", "o", "#3aa981"), ("missed", "x", "#e5533d")):
        times, snrs = run.injected[outcome].thinned()
        axes.plot(run.time_axis.places(times), snrs, marker, markersize=5, color=shade, label=outcome, rasterized=True)
    axes.set(ylabel="Optimal SNR", ylim=(0, 1.1 * axes.get_ylim()[1]))
    _mark_time(axes, run)


def _mark_time(axes: Axes, run: Summary) -> None:
    """Gaps are shaded, gates are triangles along the top, refreshes are dotted lines, and breaks are grey."""
    height = axes.get_xaxis_transform()
    limits = axes.get_ylim()
    for ifo, detector in run.detectors.items():
        gaps, gates, refreshes = (
            run.time_axis.places(np.reshape(spans.joined(), (-1, 2)))
            for spans in (detector.gaps, detector.gates, detector.refreshes)
        )
        style: dict[str, Any] = {"color": colour(ifo), "transform": height}
        if len(gaps):
            bars = [(start, stop - start) for start, stop in gaps]
            axes.broken_barh(bars, (0, 1), alpha=0.15, linewidth=0, label="gap", **style)
        if len(gates):
            axes.plot(gates[:, 0], np.ones(len(gates)), "v", clip_on=False, label="gate", **style)
        if 0 < len(refreshes) <= _MOST_LINES:
            axes.vlines(refreshes[:, 0], 0, 1, linestyles=":", linewidth=0.8, label="refresh", **style)
    if 0 < len(breaks := run.time_axis.breaks) <= _MOST_LINES:
        bars = [(start, stop - start) for start, stop in breaks]
        axes.broken_barh(bars, (0, 1), color=INK, alpha=0.2, linewidth=0, label="break", transform=height)
    axes.set(xlabel=run.time_axis.label, xlim=(0, run.time_axis.length), ylim=limits)
