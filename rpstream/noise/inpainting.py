"""Take a glitch out of strain, so that the whitening filter does not ring with it.

Whatever the strain was within a short hole, it is replaced by what makes the whitened strain quietest (Zackay et al.
2021, Phys. Rev. D 104, 063034). The filter is causal, so a quarter of a second after the hole is enough to find that.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

_RIDGE = 1e-12  # of the filter's energy, for the frequencies that it stops


def glitch_in_hole(whitened: NDArray[np.float64], taps: NDArray[np.float64], length: int) -> NDArray[np.float64]:
    """The `length` samples g of conditioned strain that minimize ‖whitened - taps * g‖².

    `whitened` begins with the hole, and goes on after it.
    """
    scale = np.linalg.norm(taps)
    response = linalg.toeplitz(taps[: len(whitened)] / scale, np.zeros(length))  # (sample, sample of the hole)
    normal = response.T @ response + _RIDGE * np.eye(length)
    return linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), response.T @ whitened) / scale
