"""Pictures of a posterior, as PNG."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.estimates.posterior import QUANTILES, Samples

_LABELS = {
    "chirp_mass": "chirp mass / M☉",
    "mass_ratio": "mass ratio",
    "chi_eff": "effective spin",
    "distance": "distance / Mpc",
    "inclination": "inclination / rad",
}
_LEVELS = 0.9, 0.5  # of the contours
_SHOWN = 0.002, 0.998  # the quantiles at the ends of each axis
_BINS = 30
_COLOUR, _SHADES = "#1f6fb2", ("#bcd9f0", "#5ba3dc")
_PICTURE_ORDER = 8  # Its pixels are finer than the picture's.


def corner_plot(samples: Samples) -> bytes:
    """Each parameter's histogram with its 5%, 50% and 95% points, and each pair's 50% and 90% regions."""
    columns, count = [samples[name] for name in _LABELS], len(_LABELS)
    edges = [np.histogram_bin_edges(column, _BINS, tuple(np.quantile(column, _SHOWN))) for column in columns]
    figure = Figure((7.5, 7.5))
    grid = figure.add_gridspec(count, count, left=0.11, right=0.97, bottom=0.11, top=0.95, wspace=0.08, hspace=0.08)
    labels = list(_LABELS.values())
    for row, column in zip(*np.tril_indices(count), strict=True):
        axes = figure.add_subplot(grid[row, column], xlim=edges[column][[0, -1]])
        if row == column:
            _histogram(axes, columns[row], edges[row])
        else:
            _regions(axes, columns[column], columns[row], [edges[column], edges[row]])
        is_bottom, is_left = row == count - 1, column == 0 and row > 0
        axes.xaxis.set_major_locator(MaxNLocator(4, prune="lower"))
        axes.ticklabel_format(useOffset=False)
        axes.tick_params(labelsize=8, labelbottom=is_bottom, labelleft=is_left)
        axes.tick_params("x", labelrotation=45)
        axes.set(xlabel=labels[column] if is_bottom else "", ylabel=labels[row] if is_left else "")
    figure.align_labels()
    return _png(figure)


def sky_picture(sky_map: Any) -> bytes:
    """Of a multi-order table of ligo.skymap's."""
    import ligo.skymap.plot  # noqa: F401 (adds the projection)
    from ligo.skymap import moc, postprocess

    flat = sky_map[["UNIQ", "PROBDENSITY"]]  # With its distances, `crossmatch` would take seconds.
    areas = postprocess.crossmatch(flat, contours=(0.5, 0.9)).contour_areas
    density = np.asarray(moc.rasterize(flat, order=_PICTURE_ORDER)["PROBDENSITY"])
    figure = Figure((7, 3.9), layout="constrained")
    axes: Any = figure.add_subplot(projection="astro hours mollweide")
    axes.grid(alpha=0.4)
    axes.imshow_hpx((density, "ICRS"), nested=True, cmap="cylon")
    distance = f"{sky_map.meta['distmean']:.0f} ± {sky_map.meta['diststd']:.0f} Mpc"
    axes.set_title(f"50% in {areas[0]:,.0f} deg², 90% in {areas[1]:,.0f} deg²; {distance}")
    return _png(figure)


def _histogram(axes: Axes, values: NDArray, edges: NDArray) -> None:
    axes.stairs(np.histogram(values, edges)[0], edges, color=_COLOUR)
    low, middle, high = np.quantile(values, QUANTILES)
    for point in low, middle, high:
        axes.axvline(point, color=_COLOUR, linewidth=0.7, linestyle="-" if point == middle else "--")
    digits = max(0, 1 - int(np.floor(np.log10(high - low or 1))))
    axes.set_title(f"${middle:.{digits}f}_{{-{middle - low:.{digits}f}}}^{{+{high - middle:.{digits}f}}}$", fontsize=10)
    axes.set_yticks([])


def _regions(axes: Axes, across: NDArray, up: NDArray, edges: list[NDArray]) -> None:
    density = ndimage.gaussian_filter(np.histogram2d(across, up, edges)[0], 1)
    falling = np.sort(density, axis=None)[::-1]
    heights = falling[np.searchsorted(np.cumsum(falling) / falling.sum(), _LEVELS)]
    centres = [np.linspace(one[0], one[-1], len(one) - 1) for one in edges]
    axes.contourf(*centres, density.T, np.unique([*heights, 2 * falling[0]]), colors=_SHADES)
    axes.yaxis.set_major_locator(MaxNLocator(4, prune="lower"))


def _png(figure: Figure) -> bytes:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    return picture.getvalue()
