"""An axis of time for plots, which leaves out the long breaks of a run that is mostly breaks."""

import math

import numpy as np
from igwn_segments import segmentlist
from numpy.typing import ArrayLike, NDArray

_SHORTEST_BREAK = 60  # seconds
_BREAK_WIDTH, _ALL_BREAKS_WIDTH = 0.02, 0.15  # as shares of the time that is shown


def stretches(searched: segmentlist) -> segmentlist:
    """The spans searched, joined over gates and other short holes."""
    return segmentlist(searched).protract(_SHORTEST_BREAK / 2).contract(_SHORTEST_BREAK / 2)


class TimeAxis:
    """From the GPS seconds that were searched, and the first and last that the run reports on."""

    def __init__(self, searched: segmentlist, start: float, stop: float) -> None:
        shown = np.reshape(stretches(searched), (-1, 2))
        lengths = shown[:, 1] - shown[:, 0]
        if not len(shown) or stop - start <= 2 * lengths.sum() + _SHORTEST_BREAK:
            shown = np.array([[start, max(stop, start + 1)]])
        shown[0, 0] = math.floor(shown[0, 0])
        lengths, self._gps = shown[:, 1] - shown[:, 0], shown.ravel()
        width = lengths.sum() * min(_BREAK_WIDTH, _ALL_BREAKS_WIDTH / len(shown))
        starts = np.cumsum(lengths + width) - lengths - width
        seconds = np.column_stack([starts, starts + lengths]).ravel()
        scale, unit = _unit(seconds[-1])
        self._places = seconds / scale
        self.length = float(self._places[-1])
        self.breaks = self._places[1:-1].reshape(-1, 2)
        self.label = f"{unit} from GPS {self._gps[0]:.0f}"
        if count := len(self.breaks):
            self.label = f"{unit}, with {count:,} long break{'s' * (count > 1)} cut short"

    def places(self, times: ArrayLike) -> NDArray[np.float64]:
        """Where GPS seconds lie on the axis."""
        return np.interp(np.asarray(times, float), self._gps, self._places)


def _unit(seconds: float) -> tuple[int, str]:
    for least, length, name in (5 * 86_400, 86_400, "Days"), (3 * 3600, 3600, "Hours"), (1200, 60, "Minutes"):
        if seconds > least:
            return length, name
    return 1, "Seconds"
