"""Plots against false-alarm rate and rank: the foreground over its background, and the volume-time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from rpstream.report.drawing import INK, plain_log_ticks
from rpstream.report.messages import Background, Candidate, Sensitivity
from rpstream.times import SECONDS_PER_YEAR

_WITH, _WITHOUT = "#e5533d", "#2f95dc"
_MASS_COLOURS = ("#a569d6", "#2f95dc", "#3aa981", "#d99a00", "#e5533d", "#c2549d")
_MOST_MARKERS, _MOST_TICKS = 200, 6
_INTERVALS = {
    **{"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "month": 30 * 86_400, "year": SECONDS_PER_YEAR},
    **{f"{10**power:,} yr" if power < 5 else f"1e{power} yr": 10**power * SECONDS_PER_YEAR for power in range(1, 23)},
}
_STATISTIC_TICKS = [0, *(sign * step * 10**power for sign in (-1, 1) for power in range(1, 6) for step in (1, 3))]


def by_rate(axes: Axes, candidates: Sequence[Candidate], seconds: float) -> None:
    """The count of candidates beyond each inverse false-alarm rate, over what noise gives in `seconds`."""
    curves = {("foreground", _WITH): [one.far for one in candidates]}
    if any(one.removed for one in candidates):
        curves = {
            ("with loud events", _WITH): [one.far_inclusive or one.far for one in candidates],
            ("without", _WITHOUT): [one.far for one in candidates if not one.removed],
        }
    intervals = {style: 1 / np.clip(fars, 1e-30, None) for style, fars in curves.items() if fars}
    every, seconds = np.concatenate([*intervals.values()]), max(seconds, 1)
    grid = np.geomspace(min(every.min(), seconds) / 3, max(every.max(), seconds) * 3, 400)
    for sigmas in 3, 2, 1:
        low, high = (stats.poisson.ppf(stats.norm.cdf(side * sigmas), seconds / grid) for side in (-1, 1))
        axes.fill_between(grid, low, high, color=INK, alpha=0.08, linewidth=0, label="1, 2, 3σ")
    axes.plot(grid, seconds / grid, "--", color=INK, linewidth=0.9, label="background")
    for (label, shade), values in intervals.items():
        _counts(axes, values, label=label, color=shade)
    axes.set(xscale="log", yscale="log", ylabel="Cumulative number", xlim=grid[[0, -1]])
    axes.set(ylim=(0.1, 3 * max(len(candidates), seconds / every.min(), 2)))
    _interval_ticks(axes)
    plain_log_ticks(axes.yaxis)


def by_statistic(axes: Axes, candidates: Sequence[Candidate], background: Background) -> None:
    """The count of candidates at or above each rank, and what the slides give for the time searched."""
    statistic = np.array(background.statistic)
    expected = np.array([background.far_inclusive, background.far]) * background.seconds
    every = np.array([one.statistic for one in candidates])
    quiet = np.array([one.statistic for one in candidates if not one.removed])
    curves = [("", _WITH, expected[1], every)]
    if len(quiet) < len(every) or not np.array_equal(*expected):
        curves = [(", with loud events", _WITH, expected[0], every), (", without", _WITHOUT, expected[1], quiet)]
    for suffix, shade, numbers, ranks in curves:
        if len(ranks):
            _counts(axes, ranks, label=f"foreground{suffix}", color=shade)
        shown = numbers > 0
        style: dict[str, Any] = {"color": shade, "linewidth": 1, "rasterized": len(statistic) > _MOST_MARKERS}
        axes.plot(statistic[shown], numbers[shown], "--", label=f"background{suffix}", **style)
    axes.set(xlabel="Ranking statistic", ylabel="Cumulative number", yscale="log")
    # A loud signal ranks so far above the noise that a linear axis would squeeze the noise to a line.
    low, high = np.r_[statistic, every].min(), np.r_[statistic, every].max()
    if high > 10 * max(abs(low), 10):
        axes.set_xscale("asinh", linear_width=max(abs(low), 10))
        axes.xaxis.set(major_locator=FixedLocator(_STATISTIC_TICKS), minor_locator=NullLocator())
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set_xlim(low - 1, 1.3 * high)
    plain_log_ticks(axes.yaxis)


def volume_time(axes: Axes, sensitivity: Sensitivity) -> None:
    """Each bin of chirp mass, with its standard error."""
    bins = list(dict.fromkeys(row.chirp_mass for row in sensitivity.measured))
    for number, masses in enumerate(bins):
        rows = [row for row in sensitivity.measured if row.chirp_mass == masses]
        fars, values, errors = np.array([(row.far, row.volume_time, row.volume_time_error) for row in rows]).T
        shade = _MASS_COLOURS[(number - 1) % len(_MASS_COLOURS)] if masses else INK
        label = "{:g}–{:g} M☉".format(*masses) if masses else "all"
        axes.errorbar(1 / fars, values, errors, fmt="o-", color=shade, markersize=3, elinewidth=0.8, label=label)
    values = np.array([row.volume_time for row in sensitivity.measured])
    intervals = 1 / np.array([row.far for row in sensitivity.measured], float)
    axes.set(xscale="log", yscale="log", ylabel="Volume-time (Gpc³ yr)")
    axes.set(xlim=(intervals.min() / 3, intervals.max() * 3), ylim=(values.min() / 3, values.max() * 3))
    _interval_ticks(axes)
    plain_log_ticks(axes.yaxis)


def _counts(axes: Axes, values: ArrayLike, **style: Any) -> None:
    """How many lie at or above each."""
    falling: NDArray = np.sort(values)[::-1]
    marked = slice(_MOST_MARKERS)
    counts = np.arange(1, len(falling) + 1)
    axes.plot(falling, counts, "o-", drawstyle="steps-post", markersize=3.5, markevery=marked, **style)


def _interval_ticks(axes: Axes) -> None:
    """The axis is in seconds, and is labelled in the units that people use."""
    low, high = axes.get_xlim()
    ticks = {name: seconds for name, seconds in _INTERVALS.items() if low <= seconds <= high}
    if not ticks:
        ticks = {f"{seconds:,.0f} s": seconds for seconds in np.geomspace(low, high, 4)[1:3].round()}
    names = list(ticks)[:: -(-len(ticks) // _MOST_TICKS)]
    axes.set_xticks([float(ticks[name]) for name in names], names)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("Inverse false-alarm rate")
