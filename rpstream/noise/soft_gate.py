"""Recognize another tool's gate: strain that fades to zero, and soon fades in again. It needs no filling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import Span
from rpstream.noise.timeline import CONSTANT

_LONGEST = 2 * RATE
_EDGE, _FADED = 4, 1e-3  # So many samples beside the zeros are under that share of the strain's size.


@dataclass
class SoftGate:
    """It is shown each run that `classify` gives, in order."""

    _size: float = 0.0
    _faded_at: int | None = None  # the end of the last strain, if that had faded out
    _zero_until: int | None = None

    def is_abrupt_end(self, span: Span, strain: NDArray[np.float64]) -> bool:
        return not span.label and span.start == self._zero_until and not self._is_faded(strain[:_EDGE])

    def can_pass(self, span: Span, strain: NDArray[np.float64]) -> bool:
        """Whether the filters can run on through it."""
        if not span.label:
            self._size = max(self._size / 2, float(np.abs(strain[::16]).max()))
            self._faded_at = span.stop if self._is_faded(strain[-_EDGE:]) else None
            return True
        is_soft = self._faded_at is not None and span.start in (self._faded_at, self._zero_until)
        if is_soft and span.label == CONSTANT and span.stop - (self._faded_at or 0) <= _LONGEST:
            self._zero_until = span.stop if self._is_faded(strain) else None
        else:
            self._zero_until = None
        return self._zero_until is not None

    def _is_faded(self, samples: NDArray[np.float64]) -> bool:
        return bool(np.abs(samples).max() < _FADED * self._size)
