"""Calibrate the autocorrelation χ² that the C loops give.

The loops sum |z(τ) - z(0) R(τ)|² over lags τ on both sides of a peak, and divide by Σ 2 (1 - |R|²). That is the
mean at a time chosen in advance, for a signal that is the filter itself (Messick et al. 2017, Phys. Rev. D 95, 042001).
"""

import numpy as np
from numpy.typing import NDArray

# What each adds to the χ² for a unit of SNR², about three times over. They are measured: see docs/ranking.md.
BANK_MISMATCH, _CUT = 0.003, 0.15


def chisq_terms(shapes: NDArray, timing: NDArray, cut: NDArray) -> NDArray[np.float32]:
    """For each template: its mean in noise, a part that grows with SNR² (none here), and the allowance for mismatch.

    `shapes` are the (template, lag) values of R. A peak has no slope, which takes one real degree of freedom, along
    `timing`, out of the residual; for a heavy template that is nearly half. `cut` is the share of each whitened
    template's energy that lies after its cut, which a signal has and the filter lacks.
    """
    room = np.maximum(np.mean(1 - np.abs(shapes) ** 2, axis=1), 1e-3)
    mean = np.clip(1 - np.mean(np.abs(timing) ** 2, axis=1) / (2 * room), 0.5, 1)
    return np.stack([mean, 0 * mean, (BANK_MISMATCH / room + _CUT * cut) / mean], axis=1).astype(np.float32)


def calibrated_chisq(
    raw: NDArray[np.float32], snr: NDArray[np.float32], terms: NDArray[np.float32]
) -> NDArray[np.float32]:
    """It has unit mean for noise and for signals, and is near 1 for a loud signal between templates.

    With A the allowance times SNR², a departure x from 1 becomes x |x| / (|x| + A) / (1 + A). The usual division by
    1 + A alone would put a loud, exact signal far below 1.

    >>> terms = np.array([[1, 0, 0.004]] * 3)
    >>> calibrated_chisq(np.array([1, 12, 900]), np.array([100, 100, 100]), terms).round(2).tolist()
    [1.0, 1.06, 21.99]
    """
    mean, growth, allowance = terms.T
    excess, allowed = raw / (mean + growth * snr**2) - 1, allowance * snr**2
    return 1 + excess * np.abs(excess) / ((np.abs(excess) + allowed) * (1 + allowed))
