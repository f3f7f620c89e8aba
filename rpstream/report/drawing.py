"""Matplotlib figures as inline SVG that takes its ink from the page, and so suits light and dark."""

import io
import math
from collections.abc import Callable, Collection
from itertools import accumulate
from typing import Any

import matplotlib.style
from markupsafe import Markup
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

INK = "#010203"  # Stands in for the page's text colour.
_COLOURS = {"H1": "#e5533d", "L1": "#2f95dc", "V1": "#a569d6", "K1": "#d99a00"}
_LEGEND_CHARACTERS, _HANDLE_CHARACTERS = 68, 5  # What a row of the legend holds, and what each entry's mark takes.
_STYLE = {
    **dict.fromkeys(["text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"], INK),
    **{"axes.grid": True, "grid.color": INK, "grid.alpha": 0.1, "axes.axisbelow": True, "axes.linewidth": 0.5},
    **{"axes.spines.top": False, "axes.spines.right": False, "axes.formatter.useoffset": False},
    **{"font.size": 10, "legend.frameon": False, "legend.fontsize": 9, "lines.linewidth": 1.3},
    **{"legend.columnspacing": 1.0, "legend.handlelength": 1.2, "legend.handletextpad": 0.4},
    **{"svg.fonttype": "none", "svg.hashsalt": "rpstream", "text.parse_math": False},
}


def colour(ifo: str) -> str:
    return _COLOURS.get(ifo, "#3aa981")


def drawn(plot: Callable[..., None], *arguments: Any) -> Markup:
    """Call `plot(axes, *arguments)`. The figure is small, so that its text can be read on a phone."""
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure((4.8, 3.1), layout="constrained")
        axes = figure.subplots()
        plot(axes, *arguments)
        handles, labels = axes.get_legend_handles_labels()
        if entries := dict(zip(labels, handles, strict=True)):
            figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=_columns(entries))
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text := io.StringIO(), format="svg", dpi=150, transparent=True, metadata=metadata)
    svg = text.getvalue()
    return Markup(svg[svg.index("<svg") :].replace(INK, "currentColor"))


def _columns(labels: Collection[str]) -> int:
    """As many as fit across the figure."""
    widths = sorted((len(label) + _HANDLE_CHARACTERS for label in labels), reverse=True)
    most = max(1, sum(total <= _LEGEND_CHARACTERS for total in accumulate(widths)))
    return math.ceil(len(labels) / math.ceil(len(labels) / most))


def plain_log_ticks(axis: Axis) -> None:
    """The usual labels of a logarithmic axis need mathtext, which is off so that text stays text."""
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(MaxNLocator(9, steps=[1, 2, 5, 10]) if high < 6 * low else LogLocator(subs=steps))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
