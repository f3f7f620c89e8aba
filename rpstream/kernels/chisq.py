"""Calibrate the autocorrelation χ² that the C loops give.

The loops sum |z(τ) - z(0) R(τ)|² over lags τ on both sides of a peak, and divide by Σ 2 (1 - |R|²). That is the
mean at a time chosen in advance, for a signal that is the filter itself (Messick et al. 2017, Phys. Rev. D 95, 042001).
"""

import numpy as np
from numpy.typing import NDArray


def chisq_terms(shapes: NDArray, timing: NDArray) -> NDArray[np.float32]:
    """(template, 3): the mean in noise, a part that grows with SNR² (none here), and the scale of a mismatch.

    `shapes` are the (template, lag) values of R. A peak has no slope, which takes one real degree of freedom, along
    `timing`, out of the residual; for a heavy template that is nearly half.
    """
    room = np.maximum(np.mean(1 - np.abs(shapes) ** 2, axis=1), 1e-3)
    mean = np.clip(1 - np.mean(np.abs(timing) ** 2, axis=1) / (2 * room), 0.5, 1)
    return np.stack([mean, 0 * mean, 1 / (room * mean)], axis=1).astype(np.float32)


def unit_mean_chisq(raw: NDArray[np.float32], snr: NDArray[np.float32], terms: NDArray[np.float32]) -> NDArray:
    return raw / (terms[:, 0] + terms[:, 1] * snr**2)
