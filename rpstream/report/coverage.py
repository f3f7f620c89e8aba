"""A picture of a bank's fitting factors."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.io.atomic import atomic_path
from rpstream.report.drawing import plain_log_ticks


def plot_coverage(path: Path, sources: Bank, factors: NDArray[np.float64], minimal_match: float) -> None:
    figure = Figure((10, 4), layout="constrained")
    plane, shares = figure.subplots(1, 2)
    order, least = np.argsort(-factors), min(factors.min(), 2 * minimal_match - 1)
    points = plane.scatter(sources.mass1[order], sources.mass2[order], 10, factors[order], vmin=least, vmax=1)
    plane.set(xscale="log", yscale="log", xlabel="heavier mass, solar masses", ylabel="lighter mass")
    for axis in plane.xaxis, plane.yaxis:
        plain_log_ticks(axis)
    figure.colorbar(points, label="fitting factor")
    shares.ecdf(factors)
    shares.axvline(minimal_match, color="grey", linestyle=":")
    shares.set(xlabel="fitting factor", ylabel="share of sources below it", yscale="log", ylim=(0.7 / len(factors), 1))
    with atomic_path(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=100)
