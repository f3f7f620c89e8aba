"""A recursive low-pass filter of which only every so many samples are kept, computed by blocks.

The filter is linear. So a block's kept samples, and the state after it, are matrix products of its input and of the
state before it. That is several times faster than going sample by sample, and the same but for rounding.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

_BLOCK = 128  # input samples
_FORGOTTEN = 1e-24  # A smaller share of a state is lost in rounding.


class _Response(NamedTuple):
    """A state is flattened to a row."""

    input_to_kept: NDArray[np.float64]
    input_to_state: NDArray[np.float64]
    state_to_kept: NDArray[np.float64]
    state_to_state: list[NDArray[np.float64]]  # across 1, 2, 4 ... blocks, until it is forgotten


class Decimator:
    """`signal.sosfilt(sections, strain)[::factor]`, piece by piece. Each piece is a multiple of `factor` long."""

    def __init__(self, sections: NDArray[np.float64], factor: int) -> None:
        self._sections, self._factor = sections, factor
        self._state = np.zeros((len(sections), 2))

    def apply(self, strain: NDArray[np.float64]) -> NDArray[np.float64]:
        whole = 0 if _BLOCK % self._factor else len(strain) // _BLOCK * _BLOCK
        kept = self._by_blocks(strain[:whole].reshape(-1, _BLOCK)) if whole else np.empty(0)
        if whole == len(strain):
            return kept
        rest, self._state = signal.sosfilt(self._sections, strain[whole:], zi=self._state)
        return np.concatenate([kept, rest[:: self._factor]])

    def _by_blocks(self, blocks: NDArray[np.float64]) -> NDArray[np.float64]:
        response = _response(self._sections.tobytes(), self._factor)
        states = np.concatenate([self._state.reshape(1, -1), blocks @ response.input_to_state])
        # Each pass doubles the number of earlier blocks that a state has heard of.
        for doublings, carried in enumerate(response.state_to_state):
            states[2**doublings :] += states[: -(2**doublings)] @ carried
        self._state = states[-1].reshape(-1, 2)
        return (blocks @ response.input_to_kept + states[:-1] @ response.state_to_kept).ravel()


@lru_cache(16)
def _response(packed_sections: bytes, factor: int) -> _Response:
    """Measured by filtering one block for each input sample and each number of the state, with only that one set."""
    sections = np.frombuffer(packed_sections).reshape(-1, 6).copy()
    causes = np.eye(_BLOCK + 2 * len(sections))
    before = causes[:, _BLOCK:].reshape(len(causes), -1, 2).swapaxes(0, 1)
    output, after = signal.sosfilt(sections, causes[:, :_BLOCK], zi=before)
    kept, state = output[:, ::factor].copy(), after.swapaxes(0, 1).reshape(len(causes), -1)
    carried = [state[_BLOCK:]]
    while np.abs(further := carried[-1] @ carried[-1]).max() > _FORGOTTEN:
        carried.append(further)
    return _Response(kept[:_BLOCK], state[:_BLOCK], kept[_BLOCK:], carried)
