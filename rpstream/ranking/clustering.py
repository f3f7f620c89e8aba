"""The one clusterer: of events, of candidates at zero lag, and of the coincidences in every time slide."""

import numpy as np
from numpy.typing import NDArray


def cluster(times_ns: NDArray, statistic: NDArray, window_ns: int, slides: NDArray | None = None) -> NDArray[np.intp]:
    """The positions of the items that have no better one within `window_ns` in their own slide.

    An item loses to a better one even if that one loses too, so the result does not depend on where the data begin,
    and never on worse items. Of two with the same statistic the earlier is the better. The positions are in order of
    slide and time.

    >>> cluster(np.array([0, 900, 1100, 1990]), np.array([1, 5, 6, 7]), 1000).tolist()
    [3]
    """
    if not len(statistic):
        return np.empty(0, np.intp)
    order = np.argsort(times_ns, kind="stable") if slides is None else np.lexsort((times_ns, slides))
    values = statistic[order]
    # On this line no step is longer than is needed to part two clusters, so years of slides fit in 64 bits.
    steps = np.minimum(np.diff(times_ns[order]), window_ns + 1)
    if slides is not None:
        steps[np.diff(slides[order]) != 0] = window_ns + 1
    places = np.concatenate([[0], np.cumsum(steps)])

    # Only the best of a cell one window long can win, which leaves few to be compared with all their neighbours.
    cell_starts = np.flatnonzero(np.diff(places // (window_ns + 1), prepend=-1))
    tops = np.repeat(np.maximum.reduceat(values, cell_starts), np.diff(cell_starts, append=len(values)))
    best = np.flatnonzero(values == tops)
    firsts = np.searchsorted(places, places[best] - window_ns)
    stops = np.searchsorted(places, places[best] + window_ns, "right")
    padded = np.append(values, -np.inf)
    beats_earlier = (firsts == best) | (values[best] > _maxima(padded, firsts, best))
    return order[best[beats_earlier & (values[best] >= _maxima(padded, best, stops))]]


def _maxima(values: NDArray, starts: NDArray[np.intp], stops: NDArray[np.intp]) -> NDArray:
    """Of each values[start:stop], for rising starts. It means nothing where that is empty."""
    return np.maximum.reduceat(values, np.stack([starts, stops], axis=1).ravel())[::2]
