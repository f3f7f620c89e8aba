"""What a study gives back: a table with the papers' figures beside the measured ones, and a plot."""

import csv
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpstream.io.atomic import atomic_path


class Row(NamedTuple):
    quantity: str
    measured: float
    expected: float | None = None  # from theory
    papers: str = ""  # at the papers' size, which need not be that of the run


@dataclass
class Result:
    title: str
    rows: list[Row] = field(default_factory=list)
    figure: Figure = field(default_factory=lambda: Figure((9, 3.4), layout="constrained"))

    def add(self, quantity: str, measured: float, expected: float | None = None, papers: str = "") -> None:
        self.rows.append(Row(quantity, float(measured), None if expected is None else float(expected), papers))

    def panels(self, *labels: tuple[str, str]) -> list[Axes]:
        """Side by side, one for each pair of axis labels."""
        return [
            self.figure.add_subplot(1, len(labels), number + 1, xlabel=xlabel, ylabel=ylabel)
            for number, (xlabel, ylabel) in enumerate(labels)
        ]

    def write(self, table: Path, plot: Path) -> None:
        with atomic_path(table) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([Row._fields, *self.rows])
        self.figure.suptitle(self.title, fontsize="medium")
        for axes in self.figure.axes:
            axes.legend(fontsize="small")
        with atomic_path(plot) as partial:
            self.figure.savefig(partial, format="png", dpi=90)
