"""Recursive filters for a stream. They give what `scipy.signal.sosfilt` does, with less overhead for each call."""

import numpy as np
from numpy.typing import NDArray

from rpstream.kernels import _loops

SECTIONS_AT_ONCE = 4  # as in the C loop
_UNCHANGING = [1.0, 0, 0, 1, 0, 0]


class Cascade:
    """`sections` are (section, 6), as SciPy designs them. It starts at rest."""

    def __init__(self, sections: NDArray[np.float64]) -> None:
        self._sections = np.vstack([sections, *[_UNCHANGING] * (-len(sections) % SECTIONS_AT_ONCE)])
        self._states = np.zeros((len(self._sections), 2))

    def apply(self, samples: NDArray) -> NDArray[np.float64]:
        """These follow the samples of the last call."""
        filtered = np.array(samples, np.float64, order="C")
        _loops.filter_sections(self._sections, self._states, filtered)
        return filtered
